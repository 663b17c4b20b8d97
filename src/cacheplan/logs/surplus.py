"""Rows are accounted for, but requests are counted. This is the difference between the two."""

import numpy as np
import polars as pl

from cacheplan.base import Flags, Floats, Ints, Longs

_DAY = 86_400


class ExtraRequestCounts:
    """Requests less rows, by day and content: enough to tell those of wild or unsized rows."""

    def __init__(self) -> None:
        self._parts = [_tally(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int64))]

    def add(self, time: Floats, content: Ints, requests: Longs) -> None:
        odd = requests != 1
        self._parts.append(_tally(time[odd], content[odd], requests[odd] - 1))
        if sum(map(len, self._parts)) > 2 * len(self._parts[0]):
            self._parts = [_tally(*(column.to_numpy() for column in pl.concat(self._parts)))]

    def split(self, window: tuple[float, float], unsized: Flags) -> tuple[int, int]:
        """Of the rows outside `window`, and of the others whose content is `unsized`."""
        time, content, surplus = (column.to_numpy() for column in pl.concat(self._parts))
        wild = (time < window[0]) | (time > window[1])
        return int(surplus[wild].sum()), int(surplus[~wild & unsized[content]].sum())


def _tally(time: Floats, content: Ints, surplus: Longs) -> pl.DataFrame:
    rows = pl.DataFrame({"time": time, "content": content, "surplus": surplus})
    groups = rows.group_by("content", day=pl.col("time") // _DAY)
    return groups.agg(pl.col("time").min(), pl.col("surplus").sum()).select(rows.columns)
