"""The plan that knows the future. It cannot be run: it shows what a perfect forecast is worth."""

import numpy as np

from cacheplan.base import pair_keys, split_keys
from cacheplan.model import Problem, no_stays
from cacheplan.policies import empty_problem, limits_from, with_demand, with_limits
from cacheplan.replay import Caches, Orders, Policy, Site, SlottedTrace
from cacheplan.scenario import RequestRows
from cacheplan.solvers import solve_in_rounds

MOST_ROWS = 1_000_000  # of one solve; a longer log is planned a stretch at a time
_ROWS_FOR_ONE_ROUND = 200_000  # a second round takes longer than the first, and gains little


class Oracle(Policy):
    """Solves for the real requests of the slots to come, and carries that plan out."""

    eviction = None

    def __init__(self, site: Site, trace: SlottedTrace, most_rows: int = MOST_ROWS) -> None:
        self._site, self._trace, self._most_rows = site, trace, most_rows
        self._first = self._end = 0  # the slots of the stretch
        self.problem: Problem | None = None
        self.stays = no_stays()
        self._contents = np.zeros(0, np.int32)

    def decide(self, caches: Caches) -> Orders:
        if caches.slot >= self._end:
            self._plan_from(caches)
        stays, slot, held = self.stays, caches.slot - self._first, caches.held()
        kept = stays.take((stays.fetch_slot < slot) & (slot <= stays.last_slot))
        fetched = stays.take(stays.fetch_slot == slot)
        keys = pair_keys(self._contents[kept.content], kept.cell)
        unwanted = held.where(~np.isin(pair_keys(held.content, held.cell), keys))
        return Orders(np.column_stack([fetched.cell, self._contents[fetched.content]]), unwanted)

    def _plan_from(self, caches: Caches) -> None:
        site, parts, rows = self._site, [], 0
        self._first = self._end = caches.slot
        while self._end < site.config.slots and rows < self._most_rows:
            parts.append(self._requests(self._end))
            rows, self._end = rows + len(parts[-1].content), self._end + 1
        self.stays = no_stays()
        if rows:
            requests, slots = (
                RequestRows(*map(np.concatenate, zip(*parts, strict=True))),
                len(parts),
            )
            problem, self._contents = with_demand(
                empty_problem(site, slots), site, site.catalog.size, requests, caches.held()
            )
            self.problem = with_limits(problem, limits_from(site, self._first, slots))
            rounds = 2 if rows < _ROWS_FOR_ONE_ROUND else 1
            self.stays = solve_in_rounds(self.problem, rounds, gap=0.005)

    def _requests(self, slot: int) -> RequestRows:
        batch = self._trace.batch(slot)
        keys, count = np.unique(pair_keys(batch.content, batch.area), return_counts=True)
        busiest = np.sort(np.argsort(-count, kind="stable")[: self._most_rows])
        content, area = split_keys(keys[busiest])
        step = np.full(len(content), slot - self._first, np.int32)
        return RequestRows(content, step, area, count[busiest].astype(np.float64))
