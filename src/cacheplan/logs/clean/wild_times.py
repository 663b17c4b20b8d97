"""Find the stretch of time that a log is about, leaving out a few stamps from a wrong clock."""

import numpy as np
import polars as pl

from cacheplan.base import DAY, Floats

LEAST_GAP = 7 * DAY
_MOST_SHARE = 0.01
_MOST_IN_A_SMALL_LOG = 3


class DailyCounts:
    """The first time, last time and number of the requests of each day."""

    def __init__(self) -> None:
        self._days: dict[float, tuple[float, float, int]] = {}

    def add(self, times: Floats) -> None:
        time = pl.col("time")
        by_day = pl.DataFrame({"time": times}).group_by(day=time // DAY)
        for day, first, last, count in by_day.agg(a=time.min(), b=time.max(), n=pl.len()).rows():
            known = self._days.get(day, (first, last, 0))
            self._days[day] = min(first, known[0]), max(last, known[1]), count + known[2]

    def __bool__(self) -> bool:
        return bool(self._days)

    def span(self, trim_start: bool, trim_end: bool) -> tuple[float, float]:
        """The first and last time that are not wild.

        Wild requests are few, and lie over a week from the rest and over twice as far as the rest
        lasts.
        """
        first, last, count = np.array(sorted(self._days.values())).T
        total = count.sum()
        allowed = max(_MOST_SHARE * total, min(_MOST_IN_A_SMALL_LOG, (total - 1) // 2))
        running = np.cumsum(count)
        low = int(np.searchsorted(running, allowed, side="right")) if trim_start else 0
        high = int(np.searchsorted(running, total - allowed)) if trim_end else len(count) - 1
        while True:
            reach = max(LEAST_GAP, 2 * (last[high] - first[low]))
            if low > 0 and first[low] - last[low - 1] <= reach:
                low -= 1
            elif high < len(count) - 1 and first[high + 1] - last[high] <= reach:
                high += 1
            else:
                break
        if count[low : high + 1].sum() * 2 <= total:
            low, high = 0, len(count) - 1
        return float(first[low]), float(last[high])
