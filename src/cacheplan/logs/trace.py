"""Logs in memory, request by request: 16 bytes each, and 20 while they are sorted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cacheplan.base import Floats, InputError, Ints, Longs, occurrences, pieces, spread
from cacheplan.logs.accounting import Accounting
from cacheplan.logs.catalog import Catalog, Extent
from cacheplan.logs.options import Progress, ReadOptions
from cacheplan.logs.size_steps import SizeSteps, StepFinder
from cacheplan.logs.stream import LogStream

MOST_REQUESTS = 120_000_000
_REQUESTS_TO_FORESEE_BY = 2_000_000
_TIMES_SAMPLED_A_RUN = 64


@dataclass(frozen=True, eq=False)
class Trace:
    """One item a request, in time order; requests with equal times keep the order of the logs."""

    time: Floats  # epoch seconds
    content: Ints  # position in `catalog.content_names` and `catalog.size`
    area: Ints  # position in `catalog.areas`
    size_steps: SizeSteps  # none for a content that only has the default size
    catalog: Catalog
    extent: Extent
    accounting: Accounting


def read_trace(reading: ReadOptions, progress: Progress | None = None) -> Trace:
    stream, finder = LogStream(reading, progress), StepFinder()
    time, content, area = _gathered(stream, finder, reading)
    first, last = stream.span()
    if any((np.diff(time[at.start : at.stop + 1]) < 0).any() for at in pieces(len(time))):
        _sort(time, content, area)
    tame = slice(np.searchsorted(time, first), np.searchsorted(time, last, side="right"))
    wild = len(time) - len(time[tame])
    catalog, final = stream.catalog(occurrences(content[tame]), wild, (first, last))
    time, content, area = _renumbered(time[tame], content[tame], area[tame], final)
    steps, extent = finder.steps(final, first, last), stream.extent(catalog, content, area)
    return Trace(time, content, area, steps, catalog, extent, stream.accounting)


def _gathered(
    stream: LogStream, finder: StepFinder, reading: ReadOptions
) -> tuple[Floats, Ints, Ints]:
    # A bytearray grows without being copied, where joining batches would hold them twice.
    times, contents, areas = columns = bytearray(), bytearray(), bytearray()
    requests = 0
    whole = reading.since is None and reading.until is None
    for batch in stream.batches():
        requests += len(batch.time) if batch.weight is None else int(batch.weight.sum())
        foreseen = requests / (stream.share_read or 1)
        if requests > MOST_REQUESTS or (
            whole and requests > _REQUESTS_TO_FORESEE_BY and foreseen > 2 * MOST_REQUESTS
        ):
            raise _too_many(foreseen, reading.sample)
        finder.add(batch.time, batch.content, batch.size)
        parts: list[NDArray[Any]] = [batch.time, batch.content, batch.area]
        for column, values in zip(columns, parts, strict=True):
            column += (values if batch.weight is None else values.repeat(batch.weight)).data
    return np.frombuffer(times), np.frombuffer(contents, np.int32), np.frombuffer(areas, np.int32)


def _too_many(requests: float, sample: float) -> InputError:
    percent = 100 * sample * MOST_REQUESTS / requests / 2
    step = 10 ** math.floor(math.log10(percent))
    return InputError(
        f"the logs hold about {requests:,.0f} requests, and up to {MOST_REQUESTS:,} can be "
        f"replayed; use --sample {percent // step * step:g}%, or narrow --since and --until"
    )


def _sort(time: Floats, *others: Ints) -> None:
    """A stable merge sort in place. NumPy's would need 12 more bytes a request."""
    for run in pieces(len(time)):
        order = np.argsort(time[run], kind="stable")
        time[run] = time[run][order]
        for column in others:
            column[run] = column[run][order]
    for column in others:
        if column.min() < column.max():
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


def _renumbered(time: Floats, content: Ints, area: Ints, final: Ints) -> tuple[Floats, Ints, Ints]:
    """In place, and without the requests for contents that were left out."""
    end = 0
    for piece in pieces(len(time)):
        numbers = final[content[piece]]
        kept = numbers >= 0
        rows = slice(end, end := end + int(np.count_nonzero(kept)))
        time[rows], content[rows], area[rows] = time[piece][kept], numbers[kept], area[piece][kept]
    return time[:end], content[:end], area[:end]
