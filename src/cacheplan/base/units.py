"""Sizes, durations and shares as people write them, and figures as people read them."""

import math
import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING

from cacheplan.base.errors import InputError
from cacheplan.base.limits import BYTES_PER_UNIT, MAX_NUMBER

if TYPE_CHECKING:
    from cacheplan.base.arrays import Floats

_SECONDS_PER_UNIT = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86_400: "d day days",
        604_800: "w week weeks",
    }.items()
    for name in names.split()
}
_ROUNDING = 1e-12
_QUANTITY = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([a-z%]*)\s*")


def parse_size(text: str, name: str = "size") -> float:
    """`1500`, `1.5GB` or `512 MiB`. `name` is what an error calls the value, such as `--cache`."""
    if re.search(r"[KMGTP]b\s*$", text):
        raise InputError(f"{name} is {text!r}, which may mean bits; write bytes, as in 1.5GB")
    return _parse(text, name, BYTES_PER_UNIT, "a size such as 1500, 1.5GB or 512MiB")


def parse_duration(text: str, name: str = "duration") -> float:
    """Seconds, from `90`, `15m`, `1.5h`, `7d` or `1h30m`."""
    parts = re.split(r"(?<=[dhmsw])\s*(?=\d)", text)
    if len(parts) == 1 or not text.strip()[-1].isalpha():
        parts = [text]
    example = "seconds, or a duration such as 30s, 15m, 1h or 7d"
    return sum(_parse(part, name, _SECONDS_PER_UNIT, example) for part in parts)


def parse_share(text: str, name: str = "share") -> float:
    """A fraction, from `0.1%` or `0.001`. A bare number above 1 is taken for a forgotten `%`."""
    share = _parse(text, name, {"%": 0.01}, "a share such as 0.1% or 0.001")
    if share > 1 and "%" not in text:
        raise InputError(f"{name} is {text!r}; write {text}% for a percentage, or a fraction to 1")
    return share


def _parse(text: str, name: str, units: Mapping[str, float], example: str) -> float:
    match = _QUANTITY.fullmatch(text.strip().lower())
    if match and (match[2] in units or not match[2]):
        # Decimal arithmetic keeps 1.1kB at exactly 1100.
        value = float(Decimal(match[1]) * Decimal(str(units.get(match[2], 1))))
        if value <= MAX_NUMBER:
            return value
    raise InputError(f"{name} is {text!r}; write {example}")


def format_size(size: float) -> str:
    """Bytes to three significant figures: `1.5 GB`."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if abs(size) < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{format_cost(size, 3)} PB"


def format_duration(seconds: float) -> str:
    """In the largest unit that reads well: `0.25 s`, `90 s`, `15 min`, `1 h`, `7 d`."""
    for unit, length in (("d", 86_400), ("h", 3600), ("min", 60)):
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
