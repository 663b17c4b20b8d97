"""Logs that are not lines of text: data frames, Parquet, workbooks and libCacheSim's traces."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.parse.cache_roles import sample_of
from cacheplan.logs.parse.columns import Columns, known_names
from cacheplan.logs.source import Format, Job, Source
from cacheplan.tables import Alias, opened_parquet, series_of

ROWS_AT_ONCE = 1 << 17
_ROWS_TO_JUDGE_BY = 300

_START = [("time", "<u4"), ("id", "<u8")]
_ORACLE = np.dtype([*_START, ("size", "<u4"), ("next", "<i8")])
_MOST_REQUESTS = 1 << 40
_NEVER_AGAIN = np.iinfo(np.int64).max

_LCS_MAGIC = (0x123456789ABCDEF0).to_bytes(8, "little")
_LCS_HEADER_BYTES = 8192
_LCS = {
    1: _ORACLE,
    2: np.dtype([*_START, ("size", "<u4"), ("method", "u1"), ("rest", "V11")]),
    **{
        version: np.dtype([*_START, ("size", "<i8"), ("method", "u1"), ("rest", f"V{15 + 4 * n}")])
        for version, n in enumerate((0, 1, 2, 4, 8, 16), start=3)  # `n` features follow
    },
}
_READS = [0, 1, 2, 12, 255]  # none given, get, gets, read, and unknown


def is_frame(source: object) -> bool:
    return isinstance(source, pl.DataFrame | pl.LazyFrame) or (
        hasattr(source, "isna") and hasattr(source, "columns")
    )


def as_polars(frame: Any) -> pl.LazyFrame:
    """Convert a data frame without Arrow. A named index, or one of times, becomes columns."""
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
    values = list(leaves.values())
    head = scan.head(_ROWS_TO_JUDGE_BY).select(v.alias(str(n)) for n, v in enumerate(values))
    roles = columns.roles(list(leaves), sample_of(head.collect()))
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


def read_parquet(chunks: Chunks, data: Iterable[bytes], columns: Columns) -> Source:
    path = chunks.log.file

    def jobs() -> Iterator[Job]:
        in_place = path.is_file() and not chunks.compressed
        with opened_parquet(path if in_place else b"".join(data), columns.path) as scan:
            total = scan.select(pl.len()).collect().item() or 1
            for number, job in enumerate(frame_jobs(scan, columns), 1):
                chunks.bytes_read = int(path.stat().st_size * min(1, number * ROWS_AT_ONCE / total))
                yield job

    return Source(Format("parquet", columns), jobs())


def read_sheet(data: Iterable[bytes], columns: Columns) -> Source:
    from cacheplan.tables import read_workbook

    wanted = list(map(Alias, known_names(columns.chosen)))
    table = read_workbook(b"".join(data), columns.path, [], wanted)
    roles = columns.roles(table.frame.columns, sample_of(table.frame.head(_ROWS_TO_JUDGE_BY)))
    fields = {role: table.frame[:, at] for role, at in roles.items()}
    rows = [int(table.locate(row).split()[-1]) for row in range(len(table))]
    job = partial(pl.DataFrame, fields | {"line": pl.Series(rows)})
    return Source(Format("table", columns), iter([job]))


def is_oracle_general(head: bytes) -> bool:
    """Whether bytes are oracleGeneral records, whose last field is a small request number."""
    records = np.frombuffer(head, _ORACLE, min(4096, len(head) // _ORACLE.itemsize))
    records = records[(records["size"] > 0) | (records["id"] > 0)]
    following, time = records["next"], records["time"]
    likely = ((following >= -2) & (following < _MOST_REQUESTS)) | (following == _NEVER_AGAIN)
    backwards = np.count_nonzero(time[1:] < time[:-1])
    return bool(likely.sum() > 0.9 * len(records) and backwards <= 1 + len(records) // 4)


def is_lcs(head: bytes) -> bool:
    return head.startswith(_LCS_MAGIC)


def read_oracle_general(data: Iterable[bytes], columns: Columns) -> Source:
    return _read_records("oracle-general", data, _ORACLE, columns)


def read_lcs(data: Iterator[bytes], columns: Columns) -> Source:
    head = b""
    while len(head) < _LCS_HEADER_BYTES and (chunk := next(data, b"")):
        head += chunk
    version = int.from_bytes(head[8:16], "little")
    if head[_LCS_HEADER_BYTES - 8 : _LCS_HEADER_BYTES] != _LCS_MAGIC or version not in _LCS:
        raise InputError(
            f"{columns.path}: the header is damaged, or is not that of lcs 1 to {max(_LCS)}; "
            "copy the trace again, or convert it to oracleGeneral"
        )
    return _read_records("lcs", chain([head[_LCS_HEADER_BYTES:]], data), _LCS[version], columns)


def _read_records(
    name: str, data: Iterable[bytes], record: np.dtype[np.void], columns: Columns
) -> Source:
    names = [field for field in record.names or () if field not in ("next", "rest")]
    roles = columns.roles(names)

    def jobs() -> Iterator[Job]:
        number, rest = 1, b""
        for chunk in data:
            chunk = rest + chunk
            records = np.frombuffer(chunk, record, len(chunk) // record.itemsize)
            for start in range(0, len(records), ROWS_AT_ONCE):
                some = records[start : start + ROWS_AT_ONCE]
                fields = pl.DataFrame({role: some[names[at]] for role, at in roles.items()})
                if "method" in roles:
                    read = pl.col("method").is_in(_READS)
                    fields = fields.with_columns(method=pl.when(~read).then(pl.lit("write")))
                yield partial(numbered, fields, number + start)
            number, rest = number + len(records), chunk[records.nbytes :]
        if rest:
            yield partial(pl.DataFrame, {"line": [number], "text": ["a record that is cut short"]})

    return Source(Format(name, columns, time_format="s", of_http=False), jobs())
