"""The one reader of numbers, sizes, rates, prices, shares and durations as people write them.

The `read_` functions take a column of text. The `parse_` functions take one value, from an option
or a call, and read it by the same rules; their `name` is what an error calls it, such as `--cache`.
Polars is imported on first use, so that the command starts quickly.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

from cacheplan.base.errors import InputError, warn_of_input
from cacheplan.base.limits import MAX_NUMBER, MAX_SECONDS, UNLIMITED

if TYPE_CHECKING:
    import polars as pl

HOUR, DAY, WEEK = 3600, 86_400, 604_800
Duration = str | float | timedelta  # a number is seconds

_BYTES_PER_UNIT = {"b": 1.0} | {
    f"{prefix}{suffix}": float(base**power)
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
_SECONDS_PER_UNIT = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        WEEK: "w week weeks",
    }.items()
    for name in names.split()
}
_SHORTEST_SECONDS = 0.001
_NO_LIMIT = ("none", "never", "inf", "unlimited")

_SPACES = r"[\s'\u2019]"
# The typographic minus, and the full-width digits of East Asian keyboards.
_AS_ASCII = {"\u2212": "-", "\uff0e": "."} | {
    chr(0xFF10 + digit): str(digit) for digit in range(10)
}
_FIRST_GROUP = r"^[+-]?[1-9][0-9]{0,2}"
# `Mb` is megabits to a network engineer and megabytes to others, so it is no unit here.
_BITS = r"[KMGTP]b$"
_CURRENCY = r"[$€£¥₹]|USD|EUR|GBP|CHF|SEK|NOK|DKK|PLN|JPY|CNY|INR|CAD|AUD|BRL|kr"
_PRICE = rf"^(?:{_CURRENCY})?\s*(.*?)\s*(?:{_CURRENCY})?\s*(?:/|per\s)\s*((?i:[kmgtp]i?b|b))$"
_CODE_OF_SIGN = {"$": "USD", "€": "EUR", "£": "GBP", "₹": "INR"}
# The case of the `b` is all that tells bits from bytes, so `gb/s` and `GBPS` are no rates.
_RATE = (
    r"^(.*[0-9.])\s*"
    r"(?:([kKmMgGtT]?)(?:bps|bits?/s)|([kKMGT]?)b/s|((?:[kKMGT]i?)?B)(?:ps|/s))$"
)
_QUANTITY = re.compile(r"((?:\d+,\d+|\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([a-z%]*)\s*")
# `6:00:00` from a spreadsheet, and `1 day, 6:00:00` from Python or pandas.
_STOPWATCH = re.compile(r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
# A workbook holds a duration as a date and a time, counted from the last day of 1899.
_WORKBOOK_DURATION = re.compile(r"(1899-12-3[01]|190[0-9]-[01][0-9]-[0-3][0-9]) ([0-9:.]+)")


class ParsedNumbers(NamedTuple):
    """A column of text, read as numbers."""

    values: pl.Series  # null where the text is no number
    ambiguous: pl.Series  # where a mark may be a decimal mark or a thousands separator
    has_unit: pl.Series | None = None  # of prices and rates


def read_numbers(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Read `1,500.5`, `1.500,5` or `1 500`. `decimal_mark` is the usual one in this kind of file.

    `1.234` and `1,234` each have two readings. The rest of the column decides; failing that, the
    usual mark is a decimal mark, and the other is ambiguous.
    """
    return _read_plain(text, decimal_mark) or _read_marks(_trimmed(text), decimal_mark)


def read_counts(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Read numbers of whole things, among which an ambiguous `1,500` can only be 1500."""
    values, ambiguous, _ = read_numbers(text, decimal_mark)
    return ParsedNumbers(values, ambiguous & False)


def read_sizes(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Read `1500`, `1,5 GB` or `512MiB` as bytes."""
    if plain := _read_plain(text, decimal_mark):
        return plain
    text = _trimmed(text)
    parts = text.str.extract_groups(r"(?i)^(.*?)\s*([kmgtp]i?b|b)$").struct
    values, ambiguous, _ = _read_marks(parts.field("1").fill_null(text), decimal_mark)
    # Rounding undoes the binary error in a product such as 1.1 * 1000.
    scaled = (values * _bytes_in(parts.field("2"))).round_sig_figs(15).fill_null(values)
    return ParsedNumbers(scaled.set(text.str.contains(_BITS).fill_null(False), None), ambiguous)


def read_logged_sizes(text: pl.Series) -> pl.Series:
    """Read a log's sizes or counts, which are whole, so that no row depends on the others.

    The result is null where the text is no size, or an ambiguous one. No server measures an
    answer in bits, so `5Mb` is read as bytes here.
    """
    text = text.str.strip_chars().str.to_lowercase()
    grouped = text.str.contains(rf"^[0-9]{{1,3}}((?:[,.]|{_SPACES})[0-9]{{3}})+$")
    text = text.str.replace_all("[^0-9]", "").zip_with(grouped, text)
    values, ambiguous, _ = read_sizes(text.str.replace(r"^([0-9]+),([0-9]{1,2}(\D|$))", "$1.$2"))
    return values.set(ambiguous, None)


def read_sizes_or_rates(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Read sizes as bytes, and rates (`1Gbps`, `125MB/s`) as bytes a second, with `has_unit`."""
    parts = text.str.strip_chars().str.extract_groups(_RATE).struct
    number, bits = parts.field("1"), parts.field("2").fill_null(parts.field("3"))
    size = (number + parts.field("4").fill_null(bits + "B")).fill_null(text)
    values, ambiguous, _ = read_sizes(size, decimal_mark)
    return ParsedNumbers(
        (values / 8).zip_with(bits.is_not_null(), values), ambiguous, number.is_not_null()
    )


def read_prices(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Read prices per unit of size. `0.08/GB` and `€0.08/GB` give the price of a byte."""
    parts = text.str.strip_chars().str.extract_groups(_PRICE).struct
    values, ambiguous, _ = read_numbers(parts.field("1").fill_null(text), decimal_mark)
    unit = parts.field("2")
    quotient = values / _bytes_in(unit)
    # Going through decimals undoes the binary error in a quotient such as 0.05 / 1e9.
    distinct = quotient.drop_nulls().unique()
    tidy = [float(f"{price:.15g}") for price in distinct]
    scaled = quotient.replace(distinct, tidy).fill_null(values)
    is_bits = unit.str.contains(_BITS).fill_null(False)
    return ParsedNumbers(scaled.set(is_bits, None), ambiguous, unit.is_not_null())


def currencies_of(prices: pl.Series) -> pl.Series:
    """The currency that each price names, such as `EUR` for `€0.08/GB`; null if it names none."""
    return prices.str.extract(f"({_CURRENCY})").replace(_CODE_OF_SIGN)


class AmountKind(NamedTuple):
    """A kind of amount: how to read it, and what to show someone who wrote it wrong."""

    read: Callable[[pl.Series, str], ParsedNumbers]
    example: str


NUMBER = AmountKind(read_numbers, "a number")
COUNT = AmountKind(read_counts, "a number")
SIZE = AmountKind(read_sizes, "a size such as 1500, 1.5GB or 512MiB")
PRICE = AmountKind(read_prices, "a price such as 0.08/GB, or a bare number per unit of size")
SIZE_OR_RATE = AmountKind(
    read_sizes_or_rates, "a size such as 1.5GB, or a rate such as 1Gbps or 50MB/s"
)


def scaled_capacity(capacity: float, factor: float) -> float:
    """`capacity` times `factor`, except that an unlimited one stays as it is."""
    return capacity if capacity >= UNLIMITED else capacity * factor


def unreadable(name: str, given: object, kind: AmountKind) -> str:
    """The message for a value that is no amount of this kind."""
    doubt = ", which may mean bits" if re.search(_BITS, str(given).strip()) else ""
    return f"{name} is {given!r:.80}{doubt}; write {kind.example}"


def ambiguous_mark(name: str, text: str) -> str:
    """The message for a number such as `1,500`, which has two readings."""
    return (
        f"{name} {text!r} is ambiguous: its mark may be a decimal mark or a thousands separator; "
        "remove the separator, or add a 0 to the decimals"
    )


def parse_amount(given: object, kind: AmountKind, name: str) -> tuple[float, bool]:
    """One amount of any kind, and whether it is a price with a unit, or a rate."""
    import polars as pl

    text = str(given)
    values, ambiguous, has_unit = kind.read(pl.Series([text]), ".")
    if values[0] is None or not 0 <= values[0] <= MAX_NUMBER:
        raise InputError(unreadable(name, given, kind))
    if ambiguous[0]:
        raise InputError(ambiguous_mark(name, text))
    return values[0], has_unit is not None and has_unit[0]


def parse_size(given: str | float, name: str = "size") -> float:
    """Bytes, from `1500`, `1.5GB` or `512 MiB`."""
    return parse_amount(given, SIZE, name)[0]


def parse_share(given: str | float, name: str = "share") -> float:
    """A fraction, from `"0.1%"`, `"0.001"` or `0.001`.

    Above 1, a `%` has most likely been forgotten: bare text is refused, and a number is kept with
    a warning.
    """
    if not isinstance(given, str):
        if (share := checked_number(name, given)) > 1:
            warn_of_input(
                f"{name} is {share:g}, which means {share:,.0%}; "
                f'write "{share:g}%" or {share / 100:g} for {share:g}%'
            )
        return share
    share = _quantity(given, name, {"%": 0.01})
    if math.isnan(share):
        raise InputError(f"{name} is {given!r}; write a share such as 0.1% or 0.001")
    if share > 1 and "%" not in given:
        raise InputError(
            f"{name} is {given!r}; write {given}% for a percentage, or a fraction to 1"
        )
    return share


def parse_duration(
    given: Duration, name: str = "duration", *, positive: bool = False, unlimited: bool = False
) -> float:
    """Seconds, from a number, a `timedelta`, or text: `90`, `15m`, `1h30m`, `7d` or `1:30:00`.

    With `positive`, it must be from 1 ms to ten years. With `unlimited`, `none`, `never`,
    `unlimited` and `inf` give infinity.
    """
    text = str(given.total_seconds() if isinstance(given, timedelta) else given).strip()
    if unlimited and text.lower() in _NO_LIMIT:
        return math.inf
    if re.match(r"[^h]*[\d.]\s*M(?![A-Za-z])", text):  # after hours, it can only be minutes
        raise InputError(
            f"{name} is {text[:80]!r}, and M may mean months, as it does in nginx; "
            "write minutes as 1m, and a month as 30d"
        )
    if found := _STOPWATCH.fullmatch(text):
        days, hours, minutes, seconds = map(float, found.groups("0"))
        seconds += days * DAY + hours * HOUR + minutes * 60
    else:
        parts = re.split(r"(?<=[dhmsw])\s*(?=\d)", text) if text[-1:].isalpha() else [text]
        seconds = sum(_quantity(part, name, _SECONDS_PER_UNIT) for part in parts)
    if math.isnan(seconds):
        raise InputError(
            f"{name} is {text[:80]!r}; write seconds, or a duration such as 30s, 15m, 1h or 7d"
        )
    if positive and not _SHORTEST_SECONDS <= seconds <= MAX_SECONDS:
        raise InputError(f"{name} is {text!r}; give a duration from 1ms to 3650d")
    return seconds


def parse_table_duration(text: str, name: str, *, long: bool) -> float:
    """Seconds, from a duration as a spreadsheet may save it. `Table.durations` explains `long`."""
    if found := _WORKBOOK_DURATION.fullmatch(text):
        with suppress(ValueError):
            days = (date.fromisoformat(found[1]) - date(1899, 12, 31)).days
            # Spreadsheets count a 29 February 1900, which the calendar lacks.
            text = f"{max(days, 0) + (days >= 60)} days {found[2]}"
    elif long and re.fullmatch(r"[0-9]+:[0-5][0-9]", text):
        text += ":00"
    elif long and text.replace(".", "").isdigit():
        raise InputError(f"{name} is {text!r}; add a unit, as in {text}h or {text}m")
    return parse_duration(text, name, positive=long)


def checked_number(name: str, value: object) -> float:
    """`value` as a float, if it is a finite number and not negative."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} is {value!r}; write a number, without quotes")
    if value < 0 or not value <= MAX_NUMBER:
        raise InputError(f"{name} is {value}; use a finite number from 0 to {MAX_NUMBER:g}")
    return float(value)


def checked_whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value % 1 == 0):  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}; use a whole number from {least} to {most:,}")
    return int(value)  # type: ignore[call-overload,no-any-return]


def _quantity(text: str, name: str, units: Mapping[str, float]) -> float:
    """A number times its unit, if it has one; NaN for any other text."""
    found = _QUANTITY.fullmatch(text.strip().lower())
    if not found or (found[2] and found[2] not in units):
        return math.nan
    number = str(parse_amount(found[1], NUMBER, name)[0]) if "," in found[1] else found[1]
    # Decimal arithmetic keeps 1.1h at exactly 3960.
    value = float(Decimal(number) * Decimal(str(units.get(found[2], 1))))
    return value if value <= MAX_NUMBER else math.nan


def _read_plain(text: pl.Series, decimal_mark: str) -> ParsedNumbers | None:
    """The quick way, for a column of numbers as programs write them."""
    plain = text.cast(float, strict=False)
    if plain.null_count() > text.null_count():
        return None
    if decimal_mark != "." and text.str.contains(".", literal=True).any():
        return None
    return ParsedNumbers(plain, text.is_null() & False)


def _trimmed(text: pl.Series) -> pl.Series:
    return text.str.strip_chars().str.replace_many(_AS_ASCII)


def _bytes_in(unit: pl.Series) -> pl.Series:
    return unit.str.to_lowercase().replace_strict(_BYTES_PER_UNIT, default=None).cast(float)


def _read_marks(text: pl.Series, decimal_mark: str) -> ParsedNumbers:
    """Read each text with a decimal point and with a decimal comma, and let the column choose."""
    spaced = text.str.contains(rf"{_FIRST_GROUP}({_SPACES}[0-9]{{3}})+([.,][0-9]+)?$")
    text = text.str.replace_all(_SPACES, "").zip_with(spaced.fill_null(False), text)
    as_point = _with_decimal_point(text)
    as_comma = _with_decimal_point(text.str.replace_many([".", ","], [",", "."]))
    shows_point = (as_point.is_not_null() & as_comma.is_null()).any()
    shows_comma = (as_comma.is_not_null() & as_point.is_null()).any()

    ambiguous = (as_point != as_comma).fill_null(False)
    if shows_point != shows_comma:
        decimal_mark = "." if shows_point else ","
        ambiguous = ambiguous & False
    elif not shows_point:
        ambiguous = ambiguous & ~text.str.contains(decimal_mark, literal=True)
    first, second = (as_point, as_comma) if decimal_mark == "." else (as_comma, as_point)
    return ParsedNumbers(first.fill_null(second), ambiguous)


def _with_decimal_point(text: pl.Series) -> pl.Series:
    grouped = text.str.contains(rf"{_FIRST_GROUP}(,[0-9]{{3}})+(\.[0-9]*)?$").fill_null(False)
    bare = text.str.replace_all(",", "", literal=True).zip_with(grouped, text)
    return bare.cast(float, strict=False)
