"""Units in a column's heading, as in `timestamp (ms)`, `size [kB]` or `size_mb`."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import lru_cache
from unicodedata import normalize

import polars as pl

from cacheplan.base import PER_SECOND, InputError, parse_duration, parse_size
from cacheplan.tables import column_key

_TIMES = ("time", "age", "ttl", "remaining_ttl")
_SIZES = ("size", "object_size", "length")
# A remark cannot change the meaning of these, as `(thousands)` would that of a count.
_TEXTS = ("content", "status", "method", "client", "host", "query", "cell")
_REMARK = re.compile(r"(.*\w)\s*[(\[]([^()\[\]]*)[)\]]\s*|(.+)[_ ](s|[^\W\d_]{2,})")
_PLAIN_TIME = re.compile(r"(?i)\b(?:utc|gmt|unix|epoch|iso ?(?:8601)?)\b")
_SPELLINGS = {
    r"milli(?:s|secs?|seconds?)|msecs?|ms": "ms",
    r"\u03bcs|micro(?:s|secs?|seconds?)|usecs?": "us",
    r"nano(?:s|secs?|seconds?)|nsecs?": "ns",
    r"bytes?": "B",
    r"([kmgt])(?:ilo|ega|iga|era)?bytes?": r"\1B",
}
_EPOCH_SECONDS = 9e8, 2.2e9  # from 1998 to 2039


def key_before_remark(name: str, role: str, keys: Collection[str]) -> str:
    """Which of `keys` a heading is, but for a unit or remark that is understood, if any."""
    found = _REMARK.fullmatch(normalize("NFKC", name))
    if not found or (key := column_key(found[1] or found[3])) not in keys:
        return ""
    in_brackets = found[2] is not None
    harmless = role in _TEXTS or (role == "time" and _PLAIN_TIME.search(found[2] or ""))
    understood = (in_brackets and harmless) or unit_of(name, role)
    return key if understood else ""


@lru_cache(1 << 10)
def unit_of(name: str, role: str) -> tuple[str, float] | None:
    """The unit in a heading, and its seconds or bytes."""
    found = _REMARK.fullmatch(normalize("NFKC", name))
    if not found or role not in (*_TIMES, *_SIZES):
        return None
    remark = re.sub(r"(?i)\b([kmgt]i?)[ _-]+(b)", r"\1\2", found[2] or found[4] or "")
    for unit in re.findall(r"[^\W\d_]+", remark):
        for spelling, usual in _SPELLINGS.items():
            unit = re.sub(f"(?i)^(?:{spelling})$", usual, unit)
        if role in _TIMES and unit in PER_SECOND:
            return unit, 1 / PER_SECOND[unit]
        with suppress(InputError):
            return unit, (parse_duration if role in _TIMES else parse_size)(f"1 {unit}")
    return None


def units_of(
    headings: Mapping[str, str], first: pl.DataFrame, *, has_time_format: bool
) -> dict[str, tuple[str, float]]:
    """The unit of each role whose heading has one. `first` is the log's first rows."""
    named = {role: headings.get(role.removeprefix("remaining_"), "") for role in first.columns}
    units = {role: unit for role, name in named.items() if (unit := unit_of(name, role))}
    if "time" in units and (has_time_format or not _counts_from_zero(first["time"])):
        del units["time"]
    return {role: unit for role, unit in units.items() if role == "time" or unit[1] != 1}


def _counts_from_zero(time: pl.Series) -> bool:
    """Whether times are numbers whose size does not tell their unit, as it does since 1970."""
    numbers = _numbers(time).drop_nulls()
    middle = numbers.sort()[len(numbers) // 2] if len(numbers) * 2 > time.count() else None
    low, high = _EPOCH_SECONDS
    return middle is not None and not any(low < middle / per < high for per in PER_SECOND.values())


def _numbers(values: pl.Series) -> pl.Series:
    """Numbers that may have a decimal comma, or commas or spaces between their thousands."""
    text = values.cast(pl.String)
    grouped = text.str.contains(r"^[1-9][0-9]{0,2}(?:[,\s][0-9]{3})+(?:\.[0-9]+)?$")
    text = text.str.replace_all(r"[,\s]", "").zip_with(grouped, text.str.replace(",", "."))
    return text.cast(pl.Float64, strict=False)


def in_base_units(fields: pl.DataFrame, units: Mapping[str, tuple[str, float]]) -> pl.DataFrame:
    """The fields with their times in seconds and their sizes in bytes."""
    for role in units.keys() & fields.columns:
        unit, factor = units[role]
        if role in _TIMES:
            values = _numbers(fields[role])
            values = values / PER_SECOND[unit] if unit in PER_SECOND else values * factor
        else:
            # What is no plain number is left to the reader of sizes, with its unit.
            text = fields[role].cast(pl.String)
            whole = (text.cast(pl.Float64, strict=False) * factor).round().cast(pl.String)
            values = whole.fill_null(text.str.replace("([0-9])$", f"${{1}} {unit}"))
        fields = fields.with_columns(values.alias(role))
    return fields
