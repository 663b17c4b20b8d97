"""Tables as Python holds them: data frames, dicts of columns, and lists of dicts or tuples."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from cacheplan.base import MAX_ROWS, InputError
from cacheplan.tables.headings import match_columns, unmatched, warn_of_ignored
from cacheplan.tables.table import Table

# A data frame (Polars or pandas), a dict of columns, or a list of dicts or of tuples.
Rows = Any

_LEFT_OUT = object()  # a field that a row does not have, as against one that is None


def columns_of(rows: Any, source: str, columns: Sequence[str]) -> dict[str, Any]:
    """The columns of `rows` by heading. The fields of tuples are named by `columns`."""
    if isinstance(rows, pl.DataFrame):
        return rows.to_dict()
    if hasattr(rows, "isna") and hasattr(rows, "columns"):  # pandas
        if rows.columns.has_duplicates:
            raise InputError(f"{source}: two columns have the same name; remove or rename one")
        return {str(name): values for name, values in rows.items()}
    if isinstance(rows, Mapping) and all(_is_collection(values) for values in rows.values()):
        return {str(name): v if hasattr(v, "__len__") else list(v) for name, v in rows.items()}
    if isinstance(rows, Mapping) or not _is_collection(rows):
        raise InputError(
            f"{source}: give a data frame, a dict of columns, or a list of dicts or tuples, "
            f"with the columns {', '.join(columns)}"
        )
    records = []
    for number, row in enumerate(rows, start=1):
        if hasattr(row, "_asdict"):
            row = row._asdict()
        elif not isinstance(row, Mapping):
            if not isinstance(row, tuple | list | np.ndarray) or len(row) > len(columns):
                raise InputError(f"{source}, row {number}: give a tuple ({', '.join(columns)})")
            row = dict(zip(columns, row, strict=False))
        records.append(row)
    names = dict.fromkeys(name for record in records for name in record)
    return {str(name): [record.get(name, _LEFT_OUT) for record in records] for name in names}


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def series_of(name: str, values: Any) -> pl.Series:
    """One column of Python, NumPy or pandas values as a Polars series."""
    if hasattr(values, "isna"):  # pandas, which marks an empty field with NaN
        if values.hasnans:
            values = values.astype(object).where(values.notna(), None)
        values = values.to_numpy()
    if isinstance(values, pl.Series) and values.dtype != pl.Object:
        return values.alias(name)
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if values.dtype.kind in "iuf":
            return pl.Series(name, values)
        if values.dtype.kind == "m":
            return pl.Series(name, values.astype("timedelta64[us]"))
    # Going through text lets one column mix 1500 with "1.5GB", and "a|b" with ["a", "b"].
    text = [value if type(value) is str else _as_text(value) for value in values]
    return pl.Series(name, text, dtype=pl.String)


def _as_text(value: Any) -> str | None:
    if value is None or value is _LEFT_OUT:
        return None
    return "|".join(map(str, value)) if _is_collection(value) else str(value)


def as_table(
    rows: Rows, source: str, columns: Sequence[str], *, none_is_unlimited: Sequence[str] = ()
) -> Table:
    """`rows` as a table. Tuples follow the order of `columns`.

    In the columns `none_is_unlimited`, a None that the caller wrote means no limit. A gap in a data
    frame, or a field that a row leaves out, is more likely a slip, and stays empty.
    """
    if isinstance(rows, Table):
        return rows
    given = columns_of(rows.collect() if isinstance(rows, pl.LazyFrame) else rows, source, columns)
    lengths = {len(values) for values in given.values()}
    if len(lengths) > 1:
        raise InputError(f"{source}: the columns differ in length; give each one value a row")
    if max(lengths, default=0) > MAX_ROWS:
        raise InputError(f"{source}: {max(lengths):,} rows; the limit is {MAX_ROWS:,}")
    headings = list(given)
    found = match_columns(headings, (), columns, source)
    warn_of_ignored(source, unmatched(headings, found), [c for c in columns if c not in found])
    for name in found.keys() & none_is_unlimited:
        if isinstance(values := given[headings[found[name]]], list | tuple):
            given[headings[found[name]]] = ["inf" if value is None else value for value in values]
    names = {place: name for name, place in found.items()}
    # Other columns stay, empty, only so that an error can list them.
    series = [
        series_of(names[place], values)
        if place in names
        else pl.repeat(None, len(values), eager=True).alias(heading)
        for place, (heading, values) in enumerate(given.items())
    ]
    return Table(pl.DataFrame(series), source)
