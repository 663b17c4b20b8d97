"""When each content's size became known, so that a forecast need not look ahead."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints
from cacheplan.logs.catalog import with_room


class SizeSteps(NamedTuple):
    """The rows, in time order, at which a content's largest size so far grows."""

    time: Floats
    content: Ints
    size: Floats


class StepFinder:
    """Takes rows in any order, and keeps only those that may be steps."""

    def __init__(self) -> None:
        self._found = [SizeSteps(np.zeros(0), np.zeros(0, np.int32), np.zeros(0))]
        self._waiting = 0
        self._largest, self._largest_since = np.zeros(0), np.zeros(0)

    def add(self, time: Floats, content: Ints, size: Floats) -> None:
        self._largest = with_room(self._largest, content)
        self._largest_since = with_room(self._largest_since, content)
        largest, since = self._largest, self._largest_since
        new = (size > largest[content]) | ((size > 0) & (time < since[content]))
        time, content, size = time[new], content[new], size[new]
        since[content[size > largest[content]]] = np.inf
        np.maximum.at(largest, content, size)
        is_largest = size == largest[content]
        np.minimum.at(since, content[is_largest], time[is_largest])
        early = time <= since[content]
        self._found.append(SizeSteps(time[early], content[early], size[early]))
        self._waiting += int(early.sum())
        if self._waiting > 2 * max(len(self._found[0].time), len(largest)):
            self._found, self._waiting = [_steps(*self._joined())], 0

    def steps(self, final: Ints, first: float, last: float) -> SizeSteps:
        """With the contents' `final` numbers. A wild row before `first` counts as at `first`."""
        time, content, size = self._joined()
        kept = (final[content] >= 0) & (time <= last)
        return _steps(np.maximum(time[kept], first), final[content[kept]], size[kept])

    def _joined(self) -> SizeSteps:
        return SizeSteps(*map(np.concatenate, zip(*self._found, strict=True)))


def _steps(time: Floats, content: Ints, size: Floats) -> SizeSteps:
    rows = pl.DataFrame({"time": time, "content": content, "size": size})
    rows = rows.sort("content", "time", "size", descending=[False, False, True])
    # One running maximum serves all contents, once each one's ranks lie above the last one's.
    rank = pl.col("content").cast(pl.Int64) * (len(rows) + 1) + pl.col("size").rank("dense")
    rows = rows.filter(rank > rank.cum_max().shift(fill_value=-1)).sort("time", "content")
    return SizeSteps(rows["time"].to_numpy(), rows["content"].to_numpy(), rows["size"].to_numpy())
