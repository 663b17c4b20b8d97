"""One pass through a problem, slot by slot, in which requests are revealed as they arrive.

The episode makes any orders feasible, and records what was carried out as a plan.
"""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cacheplan.base import Flags, Floats, InputError, Ints, Longs, no_ints
from cacheplan.model import (
    CAPACITY_TOLERANCE,
    LimitsAndPrices,
    Problem,
    Stays,
    cloud_prices,
    copy_key,
    join_stays,
    pack_areas,
    staleness_cost,
    with_arrays,
)
from cacheplan.online.kernels.slot import EMPTY, NO_COPY, admit_fetches, find_youngest, mark_copies
from cacheplan.online.policy import Orders, checked_pairs
from cacheplan.online.view import NEVER, Catalog, Held, Requests, Site, View, joined

# Half of the evaluator's tolerance is left for the order in which it adds the sizes.
USABLE_SHARE = 1 + CAPACITY_TOLERANCE / 2


class Episode:
    """A slot is `begin_slot` and then `end_slot`. A policy is shown `view()`, never the episode."""

    def __init__(self, problem: Problem) -> None:
        self.slot = 0
        self.skipped_fetches = 0  # of those ordered
        self._problem, self._limits_by_slot = problem, problem.limits_and_prices
        self._arrivals = _Arrivals(problem)
        self.arrays = arrays = self._arrivals.arrays
        self._cells = len(arrays.cell_names)
        contents = np.arange(len(arrays.size), dtype=np.int32)
        self._fresh_cost = staleness_cost(problem, contents, np.zeros_like(contents))
        self.held = _new_copies(no_ints(), no_ints(), no_ints())
        self._add(_new_copies(arrays.initial_cell, arrays.initial_content, arrays.initial_age))
        self.waiting = self._arrivals.of_slot(-1)
        self._ended: list[Stays] = []
        self._backhaul = np.zeros(self._cells)  # what is left of it in this slot
        self._fetch_cost = 0.0

    def begin_slot(self) -> Requests:
        """Reveal the slot's requests, and drop the copies that are too old ever to serve."""
        self.limits = LimitsAndPrices._make([term[:, self.slot] for term in self._limits_by_slot])
        arrived = self._arrivals.of_slot(self.slot)
        self.waiting = joined(self.waiting, arrived)
        self._drop(np.isinf(staleness_cost(self._problem, self.held.content, self.held.age)))
        return arrived

    def view(self) -> View:
        """What a policy may know now. It shares no memory with the episode."""
        network = self._network
        names = network.arrays.cell_names, network.arrays.content_names
        return View(
            self.slot,
            network,
            LimitsAndPrices._make(term.copy() for term in self.limits),
            Site(Catalog(*names, network.arrays.size, self._arrivals.areas_until(self.slot))),
            Held._make(column.copy() for column in self.held),
            self.waiting.take(self.waiting.saving > 0),
        )

    def end_slot(self, orders: Orders, eviction: str | None = None) -> float:
        """Carry out what fits of `orders`, and serve the requests.

        Returns the cost of the slot's fetches, and of the requests that can get no cheaper.
        """
        if eviction not in (None, "lru"):
            raise InputError(f"eviction is {eviction!r}; on a problem, use 'lru' or None")
        fetch, expire = (checked_pairs(rows, self._cells, len(self.arrays.size)) for rows in orders)
        self._backhaul = self.limits.backhaul_capacity * USABLE_SHARE
        self._fetch_cost = 0.0
        self._drop(self._marked(*expire.T.copy()))
        if eviction is None:
            self._evict(self.held.age)
            self._obey(fetch, pinned=np.ones(len(self.held.age), np.bool_))
        else:
            self._obey(fetch, pinned=np.zeros(len(self.held.age), np.bool_))
            self._evict(self._idle_slots())
            self._serve()
            self._fetch_misses()
            self._evict(self._idle_slots())
        self._serve()

        waiting = self.waiting
        is_done = (waiting.deadline == self.slot) | (waiting.saving <= 0)
        cost = waiting.count * (self._fresh_cost[waiting.content] + waiting.saving)
        self.waiting = waiting.take(~is_done)
        self.held = self.held._replace(age=self.held.age + 1)
        self.slot += 1
        return self._fetch_cost + float(cost[is_done].sum())

    def stays(self) -> Stays:
        """The plan of the slots that have ended."""
        return join_stays([*self._ended, self._stays_of(slice(None))] if self.slot else [])

    @cached_property
    def _network(self) -> Problem:
        """The problem without its requests, or the areas that they name."""
        arrays = self._problem.arrays
        empty = {n: v[:0] for n, v in vars(arrays).items() if n.startswith("request_")}
        empty["area_start"], empty["area_cells"] = pack_areas([])
        return deepcopy(with_arrays(self._problem, replace(arrays, **empty)))

    def _obey(self, fetch: Ints, pinned: Flags) -> None:
        """Fetch in the order given, skipping what does not fit beside the `pinned` copies."""
        cell, content = fetch.T.copy()
        self.skipped_fetches += self._fetch(np.arange(len(cell)), cell, content, pinned)

    def _fetch_misses(self) -> None:
        """Fetch for each new request that no copy serves, as a reactive cache does."""
        waiting = self.waiting
        misses = np.flatnonzero((waiting.slot == self.slot) & (waiting.age == NEVER))
        # Shuffled, or the contents that are listed first would get all of a scarce backhaul.
        missed = waiting.take(np.random.default_rng(self.slot).permutation(misses))
        request, cell = self.arrays.candidates(missed.area)
        self._fetch(request, cell, missed.content[request], self._idle_slots() == 0)

    def _fetch(self, group: Longs, cell: Ints, content: Ints, pinned: Flags) -> int:
        """Fetch the first pair that fits of each group, and count the groups in which none did."""
        if not len(group):
            return 0
        held, size = self.held, self.arrays.size
        load = np.bincount(held.cell, size[held.content] * pinned, self._cells)
        room = self.limits.cache_capacity * USABLE_SHARE - load
        needed = np.where(self.arrays.released(content) <= self.slot, size[content], np.nan)
        table, fetched = np.full(2 * len(group) + 1, EMPTY), np.zeros(len(group), np.bool_)
        pairs = group, cell, content, needed
        skipped = admit_fetches(self._keys, pinned, *pairs, room, self._backhaul, table, fetched)
        cell, content = cell[fetched], content[fetched]
        self._fetch_cost += float((self.limits.update_price[cell] * needed[fetched]).sum())
        self._drop(self._marked(cell, content))
        self._add(_new_copies(cell, content, np.zeros(len(cell), np.int32)))
        return skipped

    def _evict(self, rank: Ints) -> None:
        """In each cell that is over its capacity, drop copies from the highest `rank` down."""
        cell, size = self.held.cell, self.arrays.size[self.held.content]
        capacity = self.limits.cache_capacity * USABLE_SHARE
        [overloaded] = (np.bincount(cell, size, self._cells) > capacity).nonzero()
        if not len(overloaded):
            return
        order = np.lexsort((rank, cell))
        starts = np.searchsorted(cell[order], np.arange(self._cells + 1))
        evicted = np.zeros(len(cell), np.bool_)
        for full in overloaded:
            own = order[starts[full] : starts[full + 1]]
            evicted[own] = np.cumsum(size[own]) > capacity[full]
        self._drop(evicted)

    def _serve(self) -> None:
        """Offer each waiting request the youngest copy in its cells."""
        waiting, held = self.waiting, self.held
        if not (len(waiting.area) and len(held.age)):
            return
        copy, age = np.zeros(len(waiting.area), np.int64), np.empty_like(waiting.area)
        areas = self.arrays.area_start, self.arrays.area_cells, waiting.area
        find_youngest(self._keys, held.age, self._cells, *areas, waiting.content, copy, age)
        cost = staleness_cost(self._problem, waiting.content, age)
        excess = cost - self._fresh_cost[waiting.content]
        is_younger = age < np.where(waiting.age == NEVER, NO_COPY, waiting.age)
        hit = is_younger & (excess <= waiting.saving)
        waiting.age[hit], waiting.saving[hit] = age[hit], excess[hit]
        np.add.at(held.hits, copy[hit], waiting.count[hit])
        held.last_hit[copy[hit]] = self.slot

    def _idle_slots(self) -> Ints:
        """For how long each copy has been neither fetched nor hit."""
        held = self.held
        return np.where(held.last_hit == NEVER, held.age, self.slot - held.last_hit)

    def _marked(self, cell: Ints, content: Ints) -> Flags:
        """Marks the copies of these pairs."""
        marked = np.zeros(len(self._keys), np.bool_)
        mark_copies(self._keys, self._cells, cell, content, marked)
        return marked

    def _add(self, copies: Held) -> None:
        held = joined(self.held, copies)
        keys = copy_key(self._problem, held.cell, held.content)
        order = keys.argsort()
        self.held, self._keys = held.take(order), keys[order]

    def _drop(self, chosen: Flags) -> None:
        if np.count_nonzero(chosen):
            if self.slot:  # An initial copy that is dropped in slot 0 was never held.
                self._ended.append(self._stays_of(chosen & (self.held.age > 0)))
            kept = ~chosen
            self.held, self._keys = self.held.take(kept), self._keys[kept]

    def _stays_of(self, chosen: Flags | slice) -> Stays:
        """The stays of some copies, if they end before this slot."""
        cell, content, age = (column[chosen] for column in self.held[:3])
        return Stays(cell, content, self.slot - age, np.full(len(age), self.slot - 1, np.int32))


class _Arrivals:
    """A problem's requests by slot, in an order and a numbering that later ones cannot sway."""

    def __init__(self, problem: Problem) -> None:
        arrays = problem.arrays
        rows = np.flatnonzero(arrays.request_count > 0)
        self._rows = rows[np.argsort(arrays.request_slot[rows], kind="stable")]
        slot = arrays.request_slot[self._rows]
        self._starts = slot.searchsorted(np.arange(-1, problem.slots + 1))
        self._fee = cloud_prices(problem) * arrays.size[arrays.request_content]

        cells = arrays.area_cells.tolist()
        areas = [tuple(cells[a:b]) for a, b in pairwise(arrays.area_start.tolist())]
        first_slot = np.full(len(areas), problem.slots, np.int32)
        np.minimum.at(first_slot, arrays.request_area[self._rows], slot)
        order = sorted(range(len(areas)), key=lambda area: (first_slot[area], areas[area]))
        self.areas, self._first_slot = [areas[area] for area in order], first_slot[order]
        area_start, area_cells = pack_areas(self.areas)
        area = np.argsort(order).astype(np.int32)[arrays.request_area]
        self.arrays = replace(
            arrays, area_start=area_start, area_cells=area_cells, request_area=area
        )

    def of_slot(self, slot: int) -> Requests:
        arrays, rows = self.arrays, self._rows[self._starts[slot + 1] : self._starts[slot + 2]]
        keys: Any = arrays.request_count, arrays.request_deadline, arrays.request_area
        rows = rows[np.lexsort([key[rows] for key in (*keys, arrays.request_content)])]
        return Requests(
            content=arrays.request_content[rows],
            area=arrays.request_area[rows],
            slot=arrays.request_slot[rows],
            deadline=arrays.request_deadline[rows],
            count=arrays.request_count[rows],
            age=np.full(len(rows), NEVER, np.int32),
            saving=self._fee[rows],
        )

    def areas_until(self, slot: int) -> tuple[tuple[int, ...], ...]:
        return tuple(self.areas[: self._first_slot.searchsorted(slot, side="right")])


def _new_copies(cell: Ints, content: Ints, age: Ints) -> Held:
    hits: Floats = np.zeros(len(cell))
    return Held(cell, content, age, hits, np.full(len(cell), NEVER, np.int32))
