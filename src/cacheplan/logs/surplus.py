"""Rows are accounted for, but requests are counted. This is the difference between the two."""

import numpy as np
import polars as pl

from cacheplan.base import DAY, Flags, Floats, Ints, Longs


class ExtraRequestCounts:
    """Requests less rows, by day and content: enough to tell those of wild or unsized rows."""

    def __init__(self) -> None:
        self._parts = [_tally(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int64))]

    def add(self, time: Floats, content: Ints, requests: Longs) -> None:
        odd = requests != 1
        self._parts.append(_tally(time[odd], content[odd], requests[odd] - 1))
        if sum(map(len, self._parts)) > 2 * len(self._parts[0]):
            self._parts = [_tally(*(column.to_numpy() for column in pl.concat(self._parts)))]

    def outside(self, window: tuple[float, float]) -> int:
        """The extra requests of the rows outside `window`."""
        rows = pl.concat(self._parts)
        return int(rows.filter(~pl.col("time").is_between(*window))["surplus"].sum())

    def within(self, window: tuple[float, float], contents: Flags) -> int:
        """The extra requests of the rows within `window` that ask for the marked `contents`."""
        rows = pl.concat(self._parts).filter(pl.col("time").is_between(*window))
        return int(rows["surplus"].to_numpy()[contents[rows["content"].to_numpy()]].sum())


def _tally(time: Floats, content: Ints, surplus: Longs) -> pl.DataFrame:
    rows = pl.DataFrame({"time": time, "content": content, "surplus": surplus})
    groups = rows.group_by("content", day=pl.col("time") // DAY)
    return groups.agg(pl.col("time").min(), pl.col("surplus").sum()).select(rows.columns)
