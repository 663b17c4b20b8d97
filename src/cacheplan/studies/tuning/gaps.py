"""Find the stretches that are missing from a log, which do not count as scored time."""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats, pieces

_NEIGHBOURS = 50  # requests on each side, whose pace a silence is held against
_TIMES_THE_PACE = 100
_LEAST_SHARE = 0.002  # of the whole log
_SHORTEST = 3.0  # seconds; many logs show only whole ones


class Gaps(NamedTuple):
    """Silences far longer than the requests on both sides make likely."""

    starts: Floats
    ends: Floats

    def logged_seconds(self, start: float, end: float) -> float:
        """The time from `start` to `end` that lies in no gap."""
        missing = self.ends.clip(start, end) - self.starts.clip(start, end)
        return end - start - float(missing.sum())

    def time_after(self, start: float, seconds: float) -> float:
        """The time at which so many logged seconds have passed since `start`."""
        time = start + seconds
        for first, last in zip(self.starts.tolist(), self.ends.tolist(), strict=True):
            time += last - first if start <= first < time else 0
        return time


def find_gaps(time: Floats) -> Gaps:
    """The gaps between requests at these times, which are in order."""
    shortest = max(_SHORTEST, _LEAST_SHARE * (time[-1] - time[0]))
    silences = (np.diff(time[at.start : at.stop + 1]) > shortest for at in pieces(len(time)))
    before = np.flatnonzero(np.concatenate(list(silences)))
    before = before[(before >= _NEIGHBOURS) & (before + 1 + _NEIGHBOURS < len(time))]
    starts, ends = time[before], time[before + 1]
    sides = starts - time[before - _NEIGHBOURS], time[before + 1 + _NEIGHBOURS] - ends
    is_gap = ends - starts > _TIMES_THE_PACE * np.maximum(*sides) / _NEIGHBOURS
    return Gaps(starts[is_gap], ends[is_gap])
