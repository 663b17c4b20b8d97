"""The decisions that rounding has fixed, by pair and slot."""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Longs
from cacheplan.model import Problem, Stays
from cacheplan.solvers.engine.demand import Demand
from cacheplan.solvers.paper.packing import usable_capacities

TOLERANCE = 1e-6  # an LP value this near to 0 or 1 counts as whole


class Schedules(NamedTuple):
    """The paper's columns: whether each one holds, and fetches, its pair's content in each slot."""

    pair: Longs
    hold: Flags
    fetch: Flags

    def take(self, rows: Flags | Longs) -> "Schedules":
        return Schedules(self.pair[rows], self.hold[rows], self.fetch[rows])

    def stays(self, demand: Demand) -> Stays:
        """The schedules' stays, in order. A hold that no fetch began keeps the initial copy."""
        begins, ends = self.fetch.copy(), self.hold.copy()
        begins[:, 0] = self.hold[:, 0]
        ends[:, :-1] &= self.fetch[:, 1:] | ~self.hold[:, 1:]
        (row, first), (_, last) = np.nonzero(begins), np.nonzero(ends)
        pair = self.pair[row]
        fetch_slot = np.where(self.fetch[row, first], first, -demand.initial_age[pair])
        columns = demand.pairs["cell"][pair], demand.pairs["content"][pair], fetch_slot, last
        return Stays(*(column.astype(np.int32) for column in columns))


def join_schedules(parts: list[Schedules]) -> Schedules:
    return Schedules(*map(np.concatenate, zip(*parts, strict=True)))


class Fixings:
    """The holds and fetches that rounding has fixed to one or to zero.

    What is fixed to one is itself a feasible plan, so rounding cannot get stuck. That is because a
    hold is only ever fixed along with the holds and the fetch before it, and only if they all fit.
    """

    def __init__(self, problem: Problem, demand: Demand) -> None:
        self.cell, self._size = demand.pairs["cell"].astype(np.int64), demand.pairs["size"].copy()
        self.must_hold, self.must_fetch, self.no_hold, self.no_fetch = np.zeros(
            (4, len(self.cell), problem.slots), np.bool_
        )
        self._has_initial = demand.initial_age > 0
        self._cache, self._backhaul = usable_capacities(problem)
        self._held, self._fetched = np.zeros((2, len(self._cache), problem.slots))

    def require(self, pair: int, hold: Flags, fetch: Flags) -> bool:
        """Fix these slots of `pair` to one, if that can be done. Returns whether it was."""
        if np.any(hold & self.no_hold[pair]):
            return False
        if hold[0] and not (fetch[0] or self.must_fetch[pair, 0] or self._has_initial[pair]):
            return False
        cell, size = self.cell[pair], self._size[pair]
        held = self._held[cell] + size * (hold & ~self.must_hold[pair])
        fetched = self._fetched[cell] + size * (fetch & ~self.must_fetch[pair])
        if np.any(held > self._cache[cell]) or np.any(fetched > self._backhaul[cell]):
            return False
        self._held[cell], self._fetched[cell] = held, fetched
        self.must_hold[pair] |= hold
        self.must_fetch[pair] |= fetch
        return True

    def forbid_what_cannot_fit(self) -> None:
        def too_large(load: Floats, capacity: Floats) -> Flags:
            return np.asarray(load[self.cell] + self._size[:, None] > capacity[self.cell])

        self.no_hold |= too_large(self._held, self._cache) & ~self.must_hold
        self.no_fetch |= too_large(self._fetched, self._backhaul) & ~self.must_fetch

    def allow(self, schedules: Schedules) -> Flags:
        """Whether each schedule agrees with the fixings."""
        pair, hold, fetch = schedules
        wrong_hold = np.where(hold, self.no_hold[pair], self.must_hold[pair])
        wrong_fetch = np.where(fetch, self.no_fetch[pair], self.must_fetch[pair])
        return np.asarray(~np.any(wrong_hold | wrong_fetch, axis=1))

    def least_schedules(self) -> Schedules:
        """For each pair with something fixed to one, the schedule that does only that."""
        pair = np.flatnonzero(self.must_hold.any(axis=1))
        return Schedules(pair, self.must_hold[pair], self.must_fetch[pair])
