"""Replay a workload in real time, under a TTL, a table of lifetimes or the priced rule."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats
from cacheplan.replay.kernels import continuous as kernels
from cacheplan.replay.kernels.continuous import Changes, Refreshing, Server
from cacheplan.replay.workload import Workload, url_settings

NO_CHANGES = Changes(np.zeros(0, np.int64), np.zeros(0))
PLAIN_SERVER = Server()


class Totals(NamedTuple):
    """What some requests drew from the origin, and what they were served."""

    origin_size: float = 0.0
    origin_requests: int = 0
    age: float = 0.0  # each request's, times its weight
    weight: float = 0.0
    waits: int = 0  # requests that waited for the origin
    outdated: int = 0  # answers whose content had changed since their copy was fetched

    @property
    def mean_age(self) -> float:
        return self.age / self.weight if self.weight else 0.0


def added(parts: Iterable[Totals]) -> Totals:
    return Totals(*map(sum, zip(*parts, strict=True)))


class Replay:
    """One setting, replayed from the start of a workload."""

    def __init__(
        self,
        workload: Workload,
        *,
        weight: Floats,
        longest_age: Floats,
        price: float = np.inf,
        by_size: bool = True,
        capacity: float = np.inf,
        server: Server = PLAIN_SERVER,
        changes: Changes = NO_CHANGES,
    ) -> None:
        """`weight` and `longest_age` are by URL rule. `capacity` is each cell's, under LRU."""
        self._workload, self._server, self._changes, self._row = workload, server, changes, 0
        self._rule = Refreshing(url_settings(weight, longest_age), price, by_size, np.zeros(0))
        self._copies, self._lru = workload.empty_caches(capacity)
        self.ages = np.zeros((0, 2))

    def set_lifetimes(self, lifetime: Floats) -> None:
        """Give the copies that are fetched from now on these lifetimes, by content."""
        self._rule = self._rule._replace(lifetime=lifetime)

    def serve_until(self, row: int) -> Totals:
        """Serve the requests before `row`, and return the totals since the last call."""
        first, self._row = self._row, row
        setting = self._rule, self._server, self._changes
        state = self._copies, self._lru, self.ages
        return Totals(*kernels.serve(self._workload.demand, first, row, *setting, *state))

    def start_watching(self) -> None:
        """From here on, count each content's fetches, and fill the histogram `ages`."""
        self._copies["fetches"], self.ages = 0, np.zeros((kernels.BINS, 2))

    def fetches_by_content(self) -> Floats:
        return self._by_content("fetches")

    def age_by_content(self) -> Floats:
        """The sum of the ages that each content's fresh hits have seen so far, unweighted."""
        return self._by_content("served_age")

    def _by_content(self, name: str) -> Floats:
        workload = self._workload
        sums = np.bincount(workload.copy_content, self._copies[name], len(workload.size))
        return np.asarray(sums, np.float64)


def age_percentile(histograms: Iterable[Floats], share: float) -> float:
    """A percentile, by weight, of the `ages` of some replays.

    It is an age that was served, and at most 0.05% above the exact figure.
    """
    bins = np.array(list(histograms))
    served, oldest = np.cumsum(bins[:, :, 0].sum(axis=0)), bins[:, :, 1].max(axis=0)
    return float(
        oldest.max() if share == 1 else oldest[np.searchsorted(served, share * served[-1])]
    )
