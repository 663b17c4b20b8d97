"""Figures as people read them: sizes, durations, costs, prices and shares."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from cacheplan.base.limits import UNLIMITED
from cacheplan.base.units import DAY, HOUR

if TYPE_CHECKING:
    from cacheplan.base.arrays import Floats

_ROUNDING = 1e-12


def format_size(size: float) -> str:
    """Bytes to three significant figures: `1.5 GB`."""
    if size >= UNLIMITED:
        return "unlimited"
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(size) < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{format_cost(size, 3)} PB"


def format_amount(size: float, in_bytes: bool, noun: str = "content") -> str:
    """A size in bytes; or, for logs without sizes, a count of `noun`, which may be empty."""
    if in_bytes or size >= UNLIMITED:
        return format_size(size)
    return counted(size, noun) if noun else format_cost(size, 3)


def format_duration(seconds: float) -> str:
    """A duration in the largest unit that reads well: `0.25 s`, `90 s`, `15 min`, `1 h`, `7 d`."""
    for unit, length in (("d", DAY), ("h", HOUR), ("min", 60)):
        if seconds >= 2 * length or seconds == length:
            return f"{format_cost(seconds / length, 3)} {unit}"
    return f"{format_cost(seconds, 3)} s"


def format_cost(cost: float, figures: int = 6) -> str:
    """A number with all its whole digits, and decimals up to `figures` in all: `10,813.7`."""
    if not 1e-4 <= abs(cost) < 1e15:
        return f"{cost + 0.0:.{figures}g}"
    decimals = max(0, figures - 1 - math.floor(math.log10(abs(cost))))
    text = f"{cost:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def is_price_of_a_byte(price: float) -> bool:
    """Whether a price per unit of size is small enough to be money, at under 1,000 a GB."""
    return 0 < price < 1e-6


def format_price(price: float) -> str:
    """The price of a byte as `0.08/GB`, and any other price as the bare number."""
    return f"{format_cost(price * 1e9)}/GB" if is_price_of_a_byte(price) else format_cost(price)


def format_share(share: float | None, decimals: int = 1, *, figures: int | None = None) -> str:
    """A share as `12.5%`, or a mark that there is none. Nearly all is `>99.9%`.

    With `figures`, it has that many significant figures in place of fixed decimals, and a tiny
    share is never rounded to nothing: `62%`, `0.03%`, `<0.001%`.
    """
    if share is None:
        return "-" if figures is None else "n/a"
    step = 10.0 ** -(decimals + 2)
    if 1 - step / 2 <= share < 1 - _ROUNDING:
        return f">{1 - step:.{decimals}%}"
    if figures is None:
        return f"{share:.{decimals}%}"
    if 0 < share < 1e-5:
        return "<0.001%"
    if 0.99 < share < 1:
        figures = 3
    return f"{format_cost(100 * share, figures if share >= 0.1 else 2)}%"


def format_rounded(number: float) -> str:
    """A number to read at a glance: `9,512`, `419,581`, `28.94 million`."""
    for scale, word in ((1e6, "million"), (1e9, "billion"), (1e12, "trillion")):
        if scale <= abs(number) < 1000 * scale:
            return f"{format_cost(number / scale, 4)} {word}"
    return format_cost(number, 4)


def counted(count: float, noun: str) -> str:
    """A count with its noun: `1 row`, `1,200 rows`."""
    text = format_cost(count, 3)
    return f"{text} {noun}{'' if text == '1' else 's'}"


def format_span(values: "Floats", written: Callable[[float], str]) -> str:
    """The range of `values`: `2 GB to 5 GB`, or just `2 GB` if all are alike."""
    ends = (values.min(), values.max()) if values.size else (0.0,)
    return " to ".join(dict.fromkeys(written(float(end)) for end in ends))
