"""Find the setting at which a figure just meets a limit."""

import math
from collections.abc import Callable, Iterable

_CLOSE_ENOUGH = 1e-3  # of the figure, or else of the setting
_MOST_TRIES = 24
_STEP = 8.0


def rounded(setting: float) -> float:
    """Short enough to read in a policy file, which must hold exactly what was replayed."""
    return float(f"{setting:.4g}")


def furthest_within(
    figure: Callable[[float], float], limit: float, known: Iterable[float], *, rising: bool
) -> float:
    """The highest setting whose `figure` is within `limit` if it is `rising`, else the lowest.

    Settings run from 0 to infinity, and the figure is only roughly monotone in them. The search
    starts from the `known` ones, and goes on by false position on a logarithmic scale.
    """
    settings = sorted(known, reverse=not rising)
    good, bad = (0.0, math.inf) if rising else (math.inf, 0.0)
    for setting in settings:
        if figure(setting) <= limit:
            good, bad = setting, math.inf if rising else 0.0
        elif bad in (0, math.inf):
            bad = setting
    good_weight = bad_weight = 1.0
    for _ in range(_MOST_TRIES):
        low, high = sorted((good, bad))
        if low >= (1 - _CLOSE_ENOUGH) * high or (
            0 < good < math.inf and figure(good) >= (1 - _CLOSE_ENOUGH) * limit
        ):
            break
        if low == 0 or high == math.inf:
            setting = rounded(low * _STEP if low else high / _STEP)
        else:
            under, over = good_weight * (limit - figure(good)), bad_weight * (figure(bad) - limit)
            setting = rounded(good * (bad / good) ** min(max(under / (under + over), 0.02), 0.98))
            if setting in (good, bad):
                setting = rounded(math.sqrt(good * bad))
        if not low < setting < high:
            break
        # Halving the end that stays keeps it from holding the search back (the Illinois method).
        if figure(setting) <= limit:
            good, good_weight, bad_weight = setting, 1.0, bad_weight / 2
        else:
            bad, bad_weight, good_weight = setting, 1.0, good_weight / 2
    return good
