"""Logs in memory, request by request: 16 bytes each, up to 9 for a cache log, and 4 to sort."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.base import (
    ITEMS_AT_ONCE,
    Flags,
    Floats,
    InputError,
    Ints,
    Longs,
    Progress,
    occurrences,
    pieces,
    silent,
    spread,
)
from cacheplan.logs.accounting import Accounting
from cacheplan.logs.cache_log import CacheLog, CacheRecorder
from cacheplan.logs.catalog import Catalog, Extent, SizeSteps, StepFinder
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.stream import LogStream

MOST_REQUESTS = 120_000_000
_REQUESTS_TO_FORESEE_BY = 2_000_000
_TIMES_SAMPLED_A_RUN = 64
_LATER_RANGE = 128  # marks a range that is not the first of its viewing
# The type of each column, and its value where a log does not have it.
_COLUMN_TYPES: dict[str, tuple[type[np.generic], float]] = {
    "time": (np.float64, 0),
    "content": (np.int32, 0),
    "area": (np.int32, 0),
    "status": (np.uint8, 0),
    "size": (np.float32, np.nan),
    "age": (np.float32, np.nan),
}

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Trace:
    """The requests of some logs in time order. Those with equal times keep the logs' order."""

    time: Floats  # epoch seconds
    content: Ints  # position in `catalog.content_names` and `catalog.size`
    area: Ints  # position in `catalog.areas`
    size_steps: SizeSteps  # none for a content that only has the default size
    catalog: Catalog
    extent: Extent
    accounting: Accounting
    cache_log: CacheLog | None = None


def read_trace(
    options: ReadOptions, progress: Progress = silent, with_cache_log: bool = False
) -> Trace:
    """Read logs into memory. `with_cache_log` adds what the cache did, if they show that."""
    recorder = CacheRecorder() if with_cache_log else None
    stream, finder = LogStream(options, progress, recorder), StepFinder()
    columns = _gathered(stream, finder, recorder, options)
    if recorder and not stream.statuses.is_usable(stream.accounting):
        recorder, columns = None, _without_cache_columns(columns, stream)
    first, last = span = stream.span()
    time = columns["time"]
    if any((np.diff(time[at.start : at.stop + 1]) < 0).any() for at in pieces(len(time))):
        _sort(*columns.values())
    in_span = slice(np.searchsorted(time, first), np.searchsorted(time, last, side="right"))
    columns = {name: values[in_span] for name, values in columns.items()}
    far_off = len(time) - len(columns["time"])
    catalog, final = stream.catalog(occurrences(columns["content"]), far_off, span)
    if recorder:
        _finish_cache_columns(columns, final, stream, recorder)
    for piece in pieces(len(columns["time"])):
        columns["content"][piece] = final[columns["content"][piece]]
    columns = _kept(columns, lambda piece: columns["content"][piece] >= 0)
    time, content, area = columns["time"], columns["content"], columns["area"]
    steps, extent = finder.steps(final, first, last), stream.extent(catalog, content, area)
    cache_log = recorder.cache_log(columns, catalog, final, span) if recorder else None
    return Trace(time, content, area, steps, catalog, extent, stream.accounting, cache_log)


class _GrowingColumn:
    """A column that takes no memory while it holds only its `default`."""

    def __init__(self, dtype: type[np.generic], default: float) -> None:
        self._default = np.array([default], dtype)
        # A bytearray grows without being copied, where joining batches would hold them twice.
        self._bytes = bytearray()

    def put(self, start: int, values: NDArray[Any]) -> None:
        """Append `values`, which begin at row `start`."""
        if self._bytes or (values != self._default).any():
            self._fill(start)
            self._bytes += np.ascontiguousarray(values, self._default.dtype).data

    def array(self, length: int) -> NDArray[Any]:
        if not self._bytes and self._default == 0:
            return np.zeros(length, self._default.dtype)  # its pages are free until written
        self._fill(length)
        return np.frombuffer(self._bytes, self._default.dtype)

    def _fill(self, length: int) -> None:
        while (missing := length - len(self._bytes) // self._default.itemsize) > 0:
            self._bytes += self._default.repeat(min(missing, ITEMS_AT_ONCE)).data


def _gathered(
    stream: LogStream, finder: StepFinder, recorder: CacheRecorder | None, options: ReadOptions
) -> Columns:
    """The `time`, `content` and `area` of each request, and then any columns of a cache log."""
    columns = {name: _GrowingColumn(*_COLUMN_TYPES[name]) for name in ("time", "content", "area")}
    length = 0
    whole = options.since is None and options.until is None
    for batch in stream.batches():
        start = length
        length += len(batch.time) if batch.weight is None else int(batch.weight.sum())
        requests = length + (recorder.other_requests if recorder else 0)
        foreseen = requests / (stream.share_read or 1)
        if requests > MOST_REQUESTS or (
            whole and requests > _REQUESTS_TO_FORESEE_BY and foreseen > 2 * MOST_REQUESTS
        ):
            raise _too_many(foreseen, options.sample)
        finder.add(batch.time, batch.content, batch.size)
        parts: Columns = {"time": batch.time, "content": batch.content, "area": batch.area}
        if batch.rows is not None:
            parts |= _cache_columns(batch.rows)
        for name, values in parts.items():
            column = columns.setdefault(name, _GrowingColumn(*_COLUMN_TYPES[name]))
            column.put(start, values if batch.weight is None else values.repeat(batch.weight))
    return {name: column.array(length) for name, column in columns.items()}


def _cache_columns(rows: pl.DataFrame) -> Columns:
    """The columns of a `CacheLog`, which hold two more things until the end, to save memory.

    A status has the bit `_LATER_RANGE`, and the size of a range is minus the bytes that it sent.
    """
    columns = rows.select(
        pl.col("^age$"),
        status=pl.col("cache_status") + pl.col("later_range").cast(pl.UInt8) * _LATER_RANGE,
        size=pl.when("ranged").then(-pl.col("body_sent")).otherwise("whole_body"),
    )
    return {column.name: column.to_numpy() for column in columns}


def _without_cache_columns(columns: Columns, stream: LogStream) -> Columns:
    """The requests as they are read without a cache log, with a viewing's ranges merged."""
    plain = {name: columns[name] for name in ("time", "content", "area")}
    later = columns["status"] >= _LATER_RANGE if "status" in columns else np.zeros(0, np.bool_)
    rows = np.flatnonzero(later)
    stream.without_cache_log(plain["time"][rows], plain["content"][rows])
    return _kept(plain, lambda piece: ~later[piece]) if len(rows) else plain


def _finish_cache_columns(
    columns: Columns, final: Ints, stream: LogStream, recorder: CacheRecorder
) -> None:
    """Undo the marks of `_cache_columns`, and record the requests for contents without a size."""
    for piece in pieces(len(columns["time"])):
        rows = {name: values[piece] for name, values in columns.items()}
        rows["status"] %= _LATER_RANGE
        if (unsized := final[rows["content"]] < 0).any():
            leaving = pl.DataFrame({name: values[unsized] for name, values in rows.items()})
            names = stream.names(rows["content"][unsized])
            recorder.add_unsized(leaving.with_columns(pl.col("size").abs(), name=names))
        rows["size"][rows["size"] <= 0] = np.nan


def _too_many(requests: float, sample: float) -> InputError:
    percent = 100 * sample * MOST_REQUESTS / requests / 2
    step = 10 ** math.floor(math.log10(percent))
    return InputError(
        f"the logs hold about {requests:,.0f} requests, and up to {MOST_REQUESTS:,} can be "
        f"replayed; use --sample {percent // step * step:g}%, or narrow --since and --until"
    )


def _sort(time: Floats, *others: NDArray[Any]) -> None:
    """A stable merge sort in place. NumPy's would need 12 more bytes a request."""
    varying = [column for column in others if not _is_constant(column)]
    for run in pieces(len(time)):
        order = np.argsort(time[run], kind="stable")
        time[run] = time[run][order]
        for column in varying:
            column[run] = column[run][order]
    for column in varying:
        merged, end = np.empty_like(column), 0
        for rows in _merge_order(time):
            merged[end : (end := end + len(rows))] = column[rows]
        column[:] = merged
        del merged
    time.sort()


def _merge_order(time: Floats) -> Iterator[Longs]:
    """The rows of the sorted runs in time order, about a run's length at a time."""
    runs = list(pieces(len(time)))
    sample = np.sort(time[:: max(1, runs[0].stop // _TIMES_SAMPLED_A_RUN)])
    cuts = np.append(np.unique(sample[::_TIMES_SAMPLED_A_RUN]), np.inf)
    cuts[0] = -np.inf
    bounds = np.array([run.start + np.searchsorted(time[run], cuts) for run in runs])
    for starts, ends in pairwise(bounds.T):
        rows = spread(starts, ends)[1]
        yield rows[np.argsort(time[rows], kind="stable")]


def _kept(columns: Columns, keep: Callable[[slice], Flags]) -> Columns:
    """Drop rows in place. `keep` marks those of each piece that stay."""
    end = 0
    varying = [values for values in columns.values() if not _is_constant(values)]
    for piece in pieces(len(columns["time"])):
        kept = keep(piece)
        rows = slice(end, end := end + int(np.count_nonzero(kept)))
        if rows.start < piece.start or not kept.all():
            for values in varying:
                values[rows] = values[piece][kept]
    return {name: values[:end] for name, values in columns.items()}


def _is_constant(values: NDArray[Any]) -> bool:
    return not len(values) or bool(values.min() == values.max())
