"""The failures that users are meant to see."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message says where it is and how to correct it."""


class InputWarning(UserWarning):
    """Input that was read, but may not mean what its author thinks."""


class InvalidPlan(ValueError):
    """A plan breaks rules of its problem. `violations` lists the first ones of `count`."""

    def __init__(self, violations: Sequence[str], count: int) -> None:
        super().__init__(violations, count)
        self.violations = list(violations)
        self.count = count

    def __str__(self) -> str:
        more = f" (and {self.count - 1:,} more)" if self.count > 1 else ""
        return f"{self.violations[0]}{more}"


class NoPlanFound(RuntimeError):
    """A method ended without a feasible plan."""


def warn_of_input(message: str) -> None:
    """Raise an `InputWarning` that points at the caller's own line, outside the library."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cacheplan."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A hint such as ` (did you mean 'north'?)`, or nothing if no name is close."""
    by_folded = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.65)
    return f" (did you mean {by_folded[close[0]]!r}?)" if close else ""
