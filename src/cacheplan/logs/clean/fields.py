"""A parser's fields as text or numbers, whether or not the log has them."""

import numpy as np
import polars as pl

from cacheplan.base import MAX_NUMBER, read_logged_sizes
from cacheplan.logs.parse.shapes import ADDRESS

BAD_NUMBER = -np.inf
_NO_VALUE = ["", "-", "na", "n/a", "#n/a", "nan", "null", "(null)", "none", "\\n"]


def column_of(fields: pl.DataFrame, role: str) -> pl.Series:
    if role in fields.columns:
        return fields[role]
    return pl.repeat(None, len(fields), dtype=pl.String, eager=True)


def text_of(fields: pl.DataFrame, role: str) -> pl.Series:
    given = column_of(fields, role)
    text = given.cast(pl.String)
    if (
        given.dtype.is_numeric()
        or text.null_count() == len(text)
        or not (text.str.len_bytes() < 2).any()
    ):
        return text
    return text.zip_with((text != "") & (text != "-"), text.clear(1))


def numbers_of(fields: pl.DataFrame, role: str) -> pl.Series:
    """Sizes or counts: null where there is none, and `BAD_NUMBER` where it cannot be read."""
    given = column_of(fields, role)
    given = given if given.dtype.is_numeric() else given.cast(pl.String)
    size = given.cast(pl.Float64, strict=False)
    if size.null_count() > given.null_count():
        odd = given.filter(size.is_null() & (given != "-") & (given != "")).unique()
        if len(odd):
            size = size.fill_null(given.replace_strict(odd, _spelled_numbers(odd), default=None))
    size = size.fill_nan(None)
    return size.set((size > MAX_NUMBER).fill_null(False), BAD_NUMBER)


def _spelled_numbers(written: pl.Series) -> pl.Series:
    has_no_value = written.str.strip_chars().str.to_lowercase().is_in(_NO_VALUE)
    return read_logged_sizes(written).fill_null(BAD_NUMBER).set(has_no_value, None)


def statuses_of(fields: pl.DataFrame) -> tuple[pl.Series, str | None]:
    """Also the first status that is no HTTP code."""
    given = column_of(fields, "status")
    status = given.cast(pl.Int32, strict=False)
    if status.null_count() == given.null_count():
        return status, None
    text = given.cast(pl.String)
    status = status.fill_null(text.str.extract(r"\b([0-9]{3})\b").cast(pl.Int32))
    odd = text.filter(status.is_null() & ~text.str.to_lowercase().is_in(_NO_VALUE))
    return status, odd[0] if len(odd) else None


def clients_of(fields: pl.DataFrame) -> pl.Series:
    """Without a port, and without the proxies that a forwarded list has after the client."""
    client = text_of(fields, "client")
    if "peer" in fields.columns:
        client = client.fill_null(text_of(fields, "peer"))
    if not client.str.contains("[:,]").any():
        return client
    first = client.str.extract(rf"^(?:unknown, ?)*({ADDRESS}) ?(?:,|$)")
    bare = first.str.replace(r"^(?:\[(.*)\](?::[0-9]+)?|([0-9.]+):[0-9]+)$", "${1}${2}")
    return bare.fill_null(client)
