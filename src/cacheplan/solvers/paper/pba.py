"""PBA, the popularity baseline.

Each cell ranks contents by the requests that it could serve over the horizon, and in every slot
goes down that ranking. It fetches a content for which a request is waiting, unless it holds a copy
whose age costs less than half a download. It keeps a copy that may still serve a request. What
does not fit is skipped.
"""

import numpy as np

from cacheplan.base import Flags, Floats, Ints, Longs, run_starts, spread
from cacheplan.model import Problem, Stays, join_stays, no_stays
from cacheplan.solvers.engine.demand import Demand, build_demand
from cacheplan.solvers.interface import Options, Solution, Status
from cacheplan.solvers.paper.packing import DROP, FETCH, KEEP, fill_slot, usable_capacities

_NO_COPY = np.iinfo(np.int32).max


def run(problem: Problem, options: Options) -> Solution:
    """Plan slot by slot, by popularity. If time runs out, later slots stay empty."""
    clock = options.clock
    if clock.expired():
        return Solution(no_stays(), clock.status())
    caches = _PopularityCaches(problem, build_demand(problem))
    # Scoring the plan takes about as long as the preparation did.
    reserve = clock.elapsed()
    for slot in range(problem.slots):
        if clock.remaining() <= reserve:
            return Solution(caches.stays_before(slot), clock.status())
        caches.advance(slot)
    return Solution(caches.stays_before(problem.slots), Status.FINISHED)


class _PopularityCaches:
    """The state of every cell's cache. Pairs are numbered by cell, then by falling popularity."""

    def __init__(self, problem: Problem, demand: Demand) -> None:
        entries = demand.entries
        owner, _ = spread(demand.pairs["start"], demand.pairs["stop"])
        popularity = np.bincount(owner, entries["count"], len(demand.pairs))
        ranking = np.lexsort((-popularity, demand.pairs["cell"]))
        rank = np.empty(len(ranking), np.int32)
        rank[ranking] = np.arange(len(ranking))
        by_arrival = np.argsort(entries["arrival"], kind="stable")

        self._asking, self._deadline = rank[owner[by_arrival]], entries["deadline"][by_arrival]
        self._first_arrival = np.searchsorted(
            entries["arrival"][by_arrival], np.arange(problem.slots + 1)
        )
        self._pairs, self._age_cost = demand.pairs.take(ranking), demand.age_cost
        self._cache, self._backhaul = usable_capacities(problem)
        self._update_price = problem.limits_and_prices.update_price
        self._at_stake = popularity[ranking] * self._pairs["fee"]

        initial_age = demand.initial_age[ranking]
        self._fetch_slot = np.where(initial_age > 0, -initial_age, _NO_COPY).astype(np.int32)
        self._waiting_until = np.full(len(ranking), -1, np.int32)
        self._active = np.flatnonzero(initial_age)  # the pairs with a copy or a waiting request
        self._ended: list[Stays] = []

    def advance(self, slot: int) -> None:
        arriving = slice(*self._first_arrival[slot : slot + 2])
        np.maximum.at(
            self._waiting_until, self._asking[arriving], self._deadline[arriving].astype(np.int32)
        )
        active = np.sort(np.concatenate([self._active, self._asking[arriving]]))
        active = active[run_starts(active)]
        pairs, staleness = self._pairs.take(active), self._staleness(active, slot)
        is_due = staleness >= pairs["fee"] / 2
        is_waiting = self._waiting_until[active] >= slot
        price = self._update_price[pairs["cell"], slot] * pairs["size"]
        can_fetch = (slot >= pairs["release"]) & (self._at_stake[active] > price)

        action: Ints = np.empty(len(active), np.int32)
        fill_slot(
            pairs["cell"].astype(np.int32),
            pairs["size"].copy(),
            self._cache[:, slot].copy(),
            self._backhaul[:, slot].copy(),
            is_waiting & is_due & can_fetch,
            (staleness < pairs["fee"]) & (slot < pairs["end"]),
            action,
        )
        self._end_stays(active[action != KEEP], slot)
        self._fetch_slot[active[action == FETCH]] = slot
        is_served: Flags = (action == FETCH) | ((action == KEEP) & ~is_due)
        self._waiting_until[active[is_served]] = -1
        self._active = active[(action != DROP) | is_waiting]

    def stays_before(self, slot: int) -> Stays:
        self._end_stays(self._active, slot)
        return join_stays(self._ended)

    def _staleness(self, active: Longs, slot: int) -> Floats:
        """What each copy's age costs, over a fresh one; infinite without a copy."""
        fetched = self._fetch_slot[active].astype(np.int64)
        has_copy = fetched != _NO_COPY
        place = np.where(
            fetched < 0,
            self._pairs["initial_ageing"][active],
            self._pairs["ageing"][active] - fetched,
        )
        return np.where(has_copy, self._age_cost[(place + slot) * has_copy], np.inf)

    def _end_stays(self, ending: Longs, slot: int) -> None:
        ending = ending[self._fetch_slot[ending] != _NO_COPY]
        if slot:
            cell, content = (
                self._pairs[name][ending].astype(np.int32) for name in ("cell", "content")
            )
            last = np.full(len(ending), slot - 1, np.int32)
            self._ended.append(Stays(cell, content, self._fetch_slot[ending], last))
        self._fetch_slot[ending] = _NO_COPY
