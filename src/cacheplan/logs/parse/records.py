"""libCacheSim's binary traces: oracleGeneral, and lcs in its versions 1 to 8."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.parse.columns import Columns
from cacheplan.logs.parse.frames import ROWS_AT_ONCE, numbered
from cacheplan.logs.source import Format, Job, Source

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


def is_oracle_general(head: bytes) -> bool:
    """Its last field is a small request number, which neither text nor noise looks like."""
    records = np.frombuffer(head, _ORACLE, min(4096, len(head) // _ORACLE.itemsize))
    records = records[(records["size"] > 0) | (records["id"] > 0)]
    following, time = records["next"], records["time"]
    likely = ((following >= -2) & (following < _MOST_REQUESTS)) | (following == _NEVER_AGAIN)
    backwards = np.count_nonzero(time[1:] < time[:-1])
    return bool(likely.sum() > 0.9 * len(records) and backwards <= 1 + len(records) // 4)


def is_lcs(head: bytes) -> bool:
    return head.startswith(_LCS_MAGIC)


def read_oracle_general(data: Iterable[bytes], columns: Columns) -> Source:
    return _read("oracle-general", data, _ORACLE, columns)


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
    return _read("lcs", chain([head[_LCS_HEADER_BYTES:]], data), _LCS[version], columns)


def _read(name: str, data: Iterable[bytes], record: np.dtype[np.void], columns: Columns) -> Source:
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
