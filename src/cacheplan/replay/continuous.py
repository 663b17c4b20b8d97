"""Caches that refresh on request, under a TTL or the priced rule, in seconds of real time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats
from cacheplan.replay.kernels import continuous as kernels
from cacheplan.replay.workload import Workload, terms_table


class Totals(NamedTuple):
    origin_size: float
    origin_requests: int
    age: float  # each request's, times its weight
    weight: float

    @property
    def mean_age(self) -> float:
        return self.age / self.weight if self.weight else 0.0


def added(parts: Sequence[Totals]) -> Totals:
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
    ) -> None:
        """`weight` and `longest_age` are by URL rule. `capacity` is each cell's, under LRU."""
        self._workload, self._price, self._by_size, self._row = workload, price, by_size, 0
        self._terms = terms_table(weight, longest_age)
        self._copies, self._room = workload.empty_caches(capacity)
        self._ages = np.zeros((0, 2))

    def serve_until(self, row: int) -> Totals:
        """The totals since the last call."""
        first, self._row = self._row, row
        rule = self._terms, self._price, self._by_size
        state = self._copies, self._room, self._ages
        return Totals(*kernels.serve(self._workload.demand, first, row, *rule, *state))

    def start_watching(self) -> None:
        """Count each content's fetches, and the spread of ages, from here on."""
        self._copies["fetches"], self._ages = 0, np.zeros((kernels.BINS, 2))

    def age_percentile(self, share: float) -> float:
        """By weight. It is an age that was served, and at most 0.05% above the exact figure."""
        served = np.cumsum(self._ages[:, 0])
        if share == 1:
            return float(self._ages[:, 1].max())
        return float(self._ages[np.searchsorted(served, share * served[-1]), 1])

    def fetches_by_content(self) -> Floats:
        workload = self._workload
        fetches = np.bincount(workload.copy_content, self._copies["fetches"], len(workload.size))
        return np.asarray(fetches, np.float64)
