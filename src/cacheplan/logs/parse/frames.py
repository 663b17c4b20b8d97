"""Logs whose columns already have types: data frames and Parquet."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import polars as pl

from cacheplan.logs.parse.columns import Columns
from cacheplan.logs.source import Job
from cacheplan.tables import series_of

ROWS_AT_ONCE = 1 << 17


def is_frame(source: object) -> bool:
    return isinstance(source, pl.DataFrame | pl.LazyFrame) or (
        hasattr(source, "isna") and hasattr(source, "columns")
    )


def as_polars(frame: Any) -> pl.LazyFrame:
    """Without Arrow, which pandas does not bring. A named or a time index counts as columns."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy()
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        names = [name or "timestamp" for name in frame.index.names]
        frame = frame.reset_index(names=names, drop=any(name in frame.columns for name in names))
    return pl.LazyFrame([_from_pandas(str(name), values) for name, values in frame.items()])


def _from_pandas(name: str, values: Any) -> pl.Series:
    if values.dtype.kind == "m":
        return series_of(name, values.dt.total_seconds())
    if values.dtype.kind != "M":
        return series_of(name, values)
    times = pl.Series(name, values.to_numpy("datetime64[us]"))
    return times.dt.replace_time_zone("UTC") if values.dt.tz else times


def frame_jobs(scan: pl.LazyFrame, columns: Columns) -> Iterator[Job]:
    leaves = dict(_leaves(scan.collect_schema()))
    values, roles = list(leaves.values()), columns.roles(list(leaves))
    wanted, done = scan.select(**{role: values[at] for role, at in roles.items()}), 0
    for fields in wanted.collect_batches(chunk_size=ROWS_AT_ONCE):
        yield partial(numbered, fields, done + 1)
        done += len(fields)


def _leaves(
    schema: Mapping[str, pl.DataType], parent: pl.Expr | None = None, prefix: str = ""
) -> Iterator[tuple[str, pl.Expr]]:
    """Each column or nested field, as a number, a time or text."""
    for name, dtype in schema.items():
        value = pl.col(name) if parent is None else parent.struct.field(name)
        if isinstance(dtype, pl.Struct):
            yield from _leaves(pl.Schema(dtype.to_schema()), value, f"{prefix}{name}.")
        elif isinstance(dtype, pl.List):
            yield prefix + name, value.cast(pl.List(pl.String)).list.join("|")
        elif isinstance(dtype, pl.Duration):
            yield prefix + name, value.dt.total_microseconds() / 1e6
        else:
            as_it_is = dtype.is_numeric() or dtype.is_temporal()
            yield prefix + name, value if as_it_is else value.cast(pl.String)


def numbered(fields: pl.DataFrame, first: int) -> pl.DataFrame:
    return fields.with_columns(line=pl.int_range(pl.len()) + first)
