"""Apostrophes that keep text intact in a CSV file.

A spreadsheet runs text that starts with `=`, `+`, `-` or `@`, and our reader trims spaces. So such
a start gains an apostrophe before it, and a final space gains one after it. Text that already
looks guarded gains one too, which makes `unescape_formulas` an exact inverse.
"""

import polars as pl

_RISKY_START = r"'*[=+\-@\s]"
_RISKY_END = r"\s'*"
_PLAIN_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


def escape_formulas(text: pl.Series) -> pl.Series:
    before = text.str.contains(f"^{_RISKY_START}") & ~text.str.contains(_PLAIN_NUMBER)
    after = text.str.contains(f"{_RISKY_END}$")
    if before.any():
        text = ("'" + text).zip_with(before, text).alias(text.name)
    return (text + "'").zip_with(after, text) if after.any() else text


def unescape_formulas(text: pl.Series) -> pl.Series:
    if text.str.starts_with("'").any():
        text = text.str.replace(f"^'({_RISKY_START})", "${1}")
    if text.str.ends_with("'").any():
        text = text.str.replace(f"({_RISKY_END})'$", "${1}")
    return text
