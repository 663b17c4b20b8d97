"""Numbers as people write them: `1,500.5`, `1.500,5`, `1 500`, `1,5 GB`, `0.08/GB` or `1Gbps`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import polars as pl

from cacheplan.base import BYTES_PER_UNIT, MAX_NUMBER, InputError

_SPACES = r"[\s'\u2019]"
_FIRST_GROUP = r"^[+-]?[1-9][0-9]{0,2}"
# `Mb` is megabits to a network engineer and megabytes to others, so it is no unit here.
_BITS = r"[KMGTP]b$"
_PRICE = r"^\$?\s*(.*?)\s*(?:\$|USD)?\s*(?:/|per\s)\s*((?i:[kmgtp]i?b|b))$"
# The case of the `b` is all that tells bits from bytes, so `gb/s` and `GBPS` are no rates.
_RATE = (
    r"^(.*[0-9.])\s*"
    r"(?:([kKmMgGtT]?)(?:bps|bits?/s)|([kKMGT]?)b/s|((?:[kKMGT]i?)?B)(?:ps|/s))$"
)


class ParsedNumbers(NamedTuple):
    values: pl.Series  # null where the text is no number
    ambiguous: pl.Series  # where the text is one number or another, and nothing says which
    has_unit: pl.Series | None = None  # of prices and rates


def read_numbers(text: pl.Series, decimal_mark: str = ".", *, units: bool = False) -> ParsedNumbers:
    """`decimal_mark` is the one that is usual in this kind of file.

    `1.234` and `1,234` each have two readings. The rest of the column decides; failing that, the
    usual mark is a decimal mark, and the other is ambiguous.
    """
    plain = text.cast(pl.Float64, strict=False)
    if plain.null_count() == text.null_count() and (
        decimal_mark == "." or not text.str.contains(".", literal=True).any()
    ):
        return ParsedNumbers(plain, pl.repeat(False, len(text), eager=True))
    text = text.str.strip_chars().str.replace("\u2212", "-", literal=True)
    if not units:
        return _read_marks(text, decimal_mark)
    parts = text.str.extract_groups(r"(?i)^(.*?)\s*([kmgtp]i?b|b)$").struct
    values, ambiguous, _ = _read_marks(parts.field("1").fill_null(text), decimal_mark)
    # Rounding undoes the binary error in a product such as 1.1 * 1000.
    scaled = (values * _bytes_in(parts.field("2"))).round_sig_figs(15).fill_null(values)
    return ParsedNumbers(scaled.set(text.str.contains(_BITS).fill_null(False), None), ambiguous)


def read_prices(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Prices per unit of size. `0.08/GB`, with or without a `$`, gives the price of a byte."""
    parts = text.str.strip_chars().str.extract_groups(_PRICE).struct
    values, ambiguous, _ = read_numbers(parts.field("1").fill_null(text), decimal_mark)
    unit = parts.field("2")
    quotient = values / _bytes_in(unit)
    # Going through decimals undoes the binary error in a quotient such as 0.05 / 1e9.
    distinct = quotient.drop_nulls().unique()
    tidy = pl.Series([float(f"{price:.15g}") for price in distinct], dtype=pl.Float64)
    scaled = quotient.replace(distinct, tidy).fill_null(values)
    is_bits = unit.str.contains(_BITS).fill_null(False)
    return ParsedNumbers(scaled.set(is_bits, None), ambiguous, unit.is_not_null())


def read_sizes_or_rates(text: pl.Series, decimal_mark: str = ".") -> ParsedNumbers:
    """Sizes; but `1Gbps`, `100 Mbit/s` and `125MB/s` give bytes a second, and `has_unit`."""
    parts = text.str.strip_chars().str.extract_groups(_RATE).struct
    number, bits = parts.field("1"), parts.field("2").fill_null(parts.field("3"))
    size = (number + parts.field("4").fill_null(bits + "B")).fill_null(text)
    values, ambiguous, _ = read_numbers(size, decimal_mark, units=True)
    return ParsedNumbers(
        (values / 8).zip_with(bits.is_not_null(), values), ambiguous, number.is_not_null()
    )


def _bytes_in(unit: pl.Series) -> pl.Series:
    lower = unit.str.to_lowercase()
    return lower.replace_strict(BYTES_PER_UNIT, default=None, return_dtype=pl.Float64)


def _read_marks(text: pl.Series, decimal_mark: str) -> ParsedNumbers:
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
    return bare.cast(pl.Float64, strict=False)


class Kind(NamedTuple):
    """A kind of amount: how to read it, and what to show someone who wrote it wrong."""

    read: Callable[[pl.Series, str], ParsedNumbers]
    example: str


NUMBER = Kind(read_numbers, "a number")
SIZE = Kind(partial(read_numbers, units=True), "a number such as 1500, 1.5GB or 512 MiB")
PRICE = Kind(read_prices, "a price such as 0.08/GB, or a bare number per unit of size")
SIZE_OR_RATE = Kind(read_sizes_or_rates, "a size such as 1.5GB, or a rate such as 1Gbps or 50MB/s")


def read_amount(given: object, kind: Kind, name: str) -> tuple[float, bool]:
    """One amount from a setting, and whether it is a price with a unit, or a rate."""
    values, ambiguous, has_unit = kind.read(pl.Series([str(given)]), ".")
    if values[0] is None or ambiguous[0] or not 0 <= values[0] <= MAX_NUMBER:
        raise InputError(f"{name} is {given!r}; write {kind.example}")
    return values[0], has_unit is not None and has_unit[0]
