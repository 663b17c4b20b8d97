"""Figures as people read them: sizes, durations, costs, prices and shares."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from cacheplan.base.units import DAY, HOUR

if TYPE_CHECKING:
    from cacheplan.base.arrays import Floats

_ROUNDING = 1e-12


def format_size(size: float) -> str:
    """Bytes to three significant figures: `1.5 GB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(size) < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{format_cost(size, 3)} PB"


def format_duration(seconds: float) -> str:
    """In the largest unit that reads well: `0.25 s`, `90 s`, `15 min`, `1 h`, `7 d`."""
    for unit, length in (("d", DAY), ("h", HOUR), ("min", 60)):
        if seconds >= 2 * length or seconds == length:
            return f"{format_cost(seconds / length, 3)} {unit}"
    return f"{format_cost(seconds, 3)} s"


def format_cost(cost: float, figures: int = 6) -> str:
    """`10,813.7`: all whole digits, and decimals up to `figures` significant ones."""
    if not 1e-4 <= abs(cost) < 1e15:
        return f"{cost + 0.0:.{figures}g}"
    decimals = max(0, figures - 1 - math.floor(math.log10(abs(cost))))
    text = f"{cost:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def is_price_of_a_byte(price: float) -> bool:
    """Whether a price per unit of size is small enough to be money, at under 1,000 a GB."""
    return 0 < price < 1e-6


def format_price(price: float) -> str:
    """`0.08/GB` for the price of a byte; any other price as the bare number."""
    return f"{format_cost(price * 1e9)}/GB" if is_price_of_a_byte(price) else format_cost(price)


def format_share(share: float | None, decimals: int = 1) -> str:
    """`12.5%`, or `-` where there is no figure. Nearly all is `>99.9%`, and never `100.0%`."""
    if share is None:
        return "-"
    step = 10.0 ** -(decimals + 2)
    if 1 - step / 2 <= share < 1 - _ROUNDING:
        return f">{1 - step:.{decimals}%}"
    return f"{share:.{decimals}%}"


def counted(count: float, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    text = format_cost(count, 3)
    return f"{text} {noun}{'' if text == '1' else 's'}"


def format_span(values: "Floats", written: Callable[[float], str]) -> str:
    """`2 GB`, or `2 GB to 5 GB` where the values differ."""
    ends = (values.min(), values.max()) if values.size else (0.0,)
    return " to ".join(dict.fromkeys(written(float(end)) for end in ends))
