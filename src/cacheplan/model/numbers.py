"""Numbers as people write them: `1500`, `1,500.5`, `1.500,5`, `1 500` or `1,5 GB`."""

from typing import NamedTuple

import polars as pl

from cacheplan.model.limits import BYTES_PER_UNIT

_SPACES = r"[\s'\u2019]"
_FIRST_GROUP = r"^[+-]?[1-9][0-9]{0,2}"
# `Mb` is megabits to a network engineer and megabytes to others, so it is no unit here.
_BITS = r"[KMGTP]b$"


class Reading(NamedTuple):
    values: pl.Series  # null where the text is no number
    ambiguous: pl.Series  # where the text is one number or another, and nothing says which


def read_numbers(text: pl.Series, decimal_mark: str = ".", *, units: bool = False) -> Reading:
    """`decimal_mark` is the one that is usual in this kind of file.

    `1.234` and `1,234` each have two readings. The rest of the column decides; failing that, the
    usual mark is a decimal mark, and the other is ambiguous.
    """
    plain = text.cast(pl.Float64, strict=False)
    if plain.null_count() == text.null_count() and (
        decimal_mark == "." or not text.str.contains(".", literal=True).any()
    ):
        return Reading(plain, pl.repeat(False, len(text), eager=True))
    text = text.str.strip_chars().str.replace("\u2212", "-", literal=True)
    if not units:
        return _read_marks(text, decimal_mark)
    parts = text.str.extract_groups(r"(?i)^(.*?)\s*([kmgtp]i?b|b)$").struct
    values, ambiguous = _read_marks(parts.field("1").fill_null(text), decimal_mark)
    unit = parts.field("2").str.to_lowercase()
    factor = unit.replace_strict(BYTES_PER_UNIT, default=None, return_dtype=pl.Float64)
    # Rounding undoes the binary error in a product such as 1.1 * 1000.
    scaled = (values * factor).round_sig_figs(15).fill_null(values)
    return Reading(scaled.set(text.str.contains(_BITS).fill_null(False), None), ambiguous)


def _read_marks(text: pl.Series, decimal_mark: str) -> Reading:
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
    return Reading(first.fill_null(second), ambiguous)


def _with_decimal_point(text: pl.Series) -> pl.Series:
    grouped = text.str.contains(rf"{_FIRST_GROUP}(,[0-9]{{3}})+(\.[0-9]*)?$").fill_null(False)
    bare = text.str.replace_all(",", "", literal=True).zip_with(grouped, text)
    return bare.cast(pl.Float64, strict=False)
