"""One pass through a problem, slot by slot, in which requests are revealed as they arrive.

The episode makes any orders feasible, and records what was carried out as a plan.
"""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from cacheplan.base import MAX_AGE, UNLIMITED, InputError, Ints, Longs, Records, pair_keys
from cacheplan.model import (
    CAPACITY_TOLERANCE,
    LimitsAndPrices,
    Problem,
    Stays,
    cloud_prices,
    join_stays,
    pack_areas,
    staleness_cost,
    with_arrays,
)
from cacheplan.online.kernels import slot as kernels
from cacheplan.online.kernels.slot import COPY, HELD, REQUEST
from cacheplan.online.view import NEVER, Catalog, Held, Requests, Site, View

# Half of the evaluator's tolerance is left for the order in which it adds the sizes.
USABLE_SHARE = 1 + CAPACITY_TOLERANCE / 2
_ALWAYS = -MAX_AGE  # a slot since which every copy has been used
_SPARE_COPIES = 1024


class Episode:
    """A slot is `begin_slot` and then `end_slot`. A policy is shown `view()`, never the episode."""

    def __init__(self, problem: Problem) -> None:
        self.slot = 0
        self.skipped_fetches = 0  # of those ordered
        self._problem, self._limits_by_slot = problem, problem.limits_and_prices
        self._areas, self._first_slot_of_area, area = _areas_by_first_request(problem)
        start, cells = pack_areas(self._areas)
        self.arrays = replace(problem.arrays, area_start=start, area_cells=cells, request_area=area)
        contents = np.arange(len(self.arrays.size), dtype=np.int32)
        self._fresh_cost = staleness_cost(problem, contents, np.zeros(len(contents), np.int32))
        self._release_slot = self.arrays.released(contents).copy()
        self._size = self.arrays.size.copy()  # The kernels take no read-only array.

        # Positions, and not views, so that a deep copy of an episode can go its own way.
        self._requests = _sorted_requests(problem, area)  # the finished, waiting and later ones
        self._first_waiting = self._end_waiting = 0
        self._arrived_by_slot = np.bincount(self._requests["slot"], None, problem.slots).cumsum()
        self._store = _initial_copies(problem)  # those dropped earlier, `copies`, and free rows
        self._first_copy, self._end_copy = 0, len(self._store)
        self._earlier_stays: list[Stays] = []

    @property
    def waiting(self) -> Records:
        """The requests that have arrived and are not finished, as `REQUEST` records."""
        return self._requests[self._first_waiting : self._end_waiting]

    @property
    def copies(self) -> Records:
        """The copies that are `HELD`, and those dropped since `begin_slot`, as `COPY` records."""
        return self._store[self._first_copy : self._end_copy]

    def begin_slot(self) -> None:
        """Reveal the slot's requests, and drop the copies that are too old ever to serve."""
        slot, copies, spare = self.slot, self.copies, np.empty(1, COPY)
        self.limits = LimitsAndPrices._make([term[:, slot] for term in self._limits_by_slot])
        self._end_waiting = int(self._arrived_by_slot[slot])
        cost = staleness_cost(self._problem, copies["content"], slot - copies["fetch_slot"])
        self._first_copy += kernels.age_copies(copies, cost, self._fresh_cost, slot, spare)

    def arrived(self) -> Requests:
        """The requests that are new in this slot. They share no memory with the episode."""
        return _shown(self.waiting[self.waiting["slot"] == self.slot])

    def view(self) -> View:
        """What a policy may know now. It shares no memory with the episode."""
        network, limits = self._network, self.limits
        names = network.arrays.cell_names, network.arrays.content_names
        areas = tuple(self._areas[: self._first_slot_of_area.searchsorted(self.slot, "right")])
        capacities = (np.where(limit < UNLIMITED, limit, np.inf) for limit in limits[:2])
        copies = self.copies.take(np.lexsort((self.copies["cell"], self.copies["content"])))
        held = {name: copies[name].copy() for name in Held._fields if name != "age"}
        return View(
            self.slot,
            network,
            LimitsAndPrices(*capacities, *(price.copy() for price in limits[2:])),
            Site(Catalog(*names, network.arrays.size, areas)),
            Held(age=self.slot - copies["fetch_slot"], **held),
            _shown(self.waiting[self.waiting["saving"] > 0]),
        )

    def keys(self, cell: Ints, content: Ints) -> Longs:
        """The numbers by which `end_slot` knows these pairs: `cell * contents + content`."""
        return cell.astype(np.int64) * len(self._size) + content

    def end_slot(self, fetch: Longs, drop: Longs, eviction: str | None = None) -> float:
        """Drop some `keys`, fetch in order those that fit, and serve the requests.

        Returns the cost of the slot's fetches, and of the requests that can get no cheaper.
        """
        if eviction not in (None, "lru"):
            raise InputError(f"eviction is {eviction!r}; on a problem, use 'lru' or None")
        self._cache = self.limits.cache_capacity * USABLE_SHARE
        self._backhaul = self.limits.backhaul_capacity * USABLE_SHARE
        self._backhaul_load = np.zeros(len(self._cache))
        self._make_room(len(fetch))
        kernels.drop_copies(self.copies, self._index, drop, self.slot)
        # A key is its own group, so it is fetched once however often it is ordered.
        if eviction is None:
            self._evict(earliest="fetch_slot")
            self.skipped_fetches += self._fetch(fetch, fetch, _ALWAYS)
        else:
            self.skipped_fetches += self._fetch(fetch, fetch, self.slot)
            self._evict(earliest="last_use")
            self._serve()
            self._fetch_misses()
            self._evict(earliest="last_use")
        self._serve()

        finished, cost = kernels.finish_requests(self.waiting, self._fresh_cost, self.slot)
        self._first_waiting += finished
        self.slot += 1
        return cost + float(self.limits.update_price.dot(self._backhaul_load))

    def stays(self) -> Stays:
        """The plan of the slots that have ended."""
        return join_stays([*self._earlier_stays, self._stays_of(self._store[: self._end_copy])])

    @cached_property
    def _network(self) -> Problem:
        """The problem without its requests, or the areas that they name."""
        arrays = self._problem.arrays
        empty = {n: v[:0] for n, v in vars(arrays).items() if n.startswith("request_")}
        empty["area_start"], empty["area_cells"] = pack_areas([])
        return deepcopy(with_arrays(self._problem, replace(arrays, **empty)))

    def _make_room(self, fetches: int) -> None:
        """Let the store and the index take this many more copies."""
        count = self._end_copy - self._first_copy
        if self._end_copy + fetches > len(self._store):
            self._earlier_stays.append(self._stays_of(self._store[: self._first_copy]))
            store = np.empty(2 * (count + fetches) + _SPARE_COPIES, COPY)
            store[:count] = self.copies
            self._store, self._first_copy, self._end_copy = store, 0, count
        self._index = np.empty(2 << (count + fetches).bit_length(), np.int64)
        kernels.index_copies(self.copies, self._index)

    def _fetch_misses(self) -> None:
        """Fetch for each new request that no copy serves, as a reactive cache does."""
        waiting = self.waiting
        misses = np.flatnonzero((waiting["slot"] == self.slot) & (waiting["age"] == NEVER))
        # Shuffled, or the contents that are listed first would get all of a scarce backhaul.
        missed = waiting.take(np.random.default_rng(self.slot).permutation(misses))
        request, cell = self.arrays.candidates(missed["area"])
        self._make_room(len(missed))
        self._fetch(request, self.keys(cell, missed["content"][request]), self.slot)

    def _fetch(self, group: Longs, keys: Longs, pinned_since: int) -> int:
        """Fetch the first key that fits of each group, and count the groups in which none did.

        It must fit beside the copies that have been used since `pinned_since`.
        """
        copies, load = self.copies, np.zeros(len(self._cache))
        kernels.add_loads(copies, pinned_since, load)
        store = self._store[self._first_copy :], len(copies), self._index
        orders = group, keys, self.slot, pinned_since, self._size, self._release_slot
        limits = load, self._cache, self._backhaul_load, self._backhaul
        count, skipped = kernels.admit_fetches(*(store + orders + limits))
        self._end_copy = self._first_copy + count
        return skipped

    def _evict(self, earliest: str) -> None:
        """In each cell that is over its capacity, drop the copies with the earliest such slot."""
        copies, load = self.copies, np.zeros(len(self._cache))
        kernels.add_loads(copies, _ALWAYS, load)
        [overloaded] = (load > self._cache).nonzero()
        if not len(overloaded):
            return
        order = np.lexsort((copies["content"], -copies[earliest], copies["cell"]))
        order = order[copies["last_slot"][order] == HELD]
        starts = np.searchsorted(copies["cell"][order], np.arange(len(load) + 1))
        for cell in overloaded:
            own = order[starts[cell] : starts[cell + 1]]
            evicted = own[np.cumsum(copies["size"][own]) > self._cache[cell]]
            copies["last_slot"][evicted] = self.slot - 1

    def _serve(self) -> None:
        areas = self.arrays.area_start, self.arrays.area_cells
        kernels.serve_requests(
            self.copies, self._index, self.waiting, *areas, len(self._size), self.slot
        )

    def _stays_of(self, copies: Records) -> Stays:
        """The stays of these copies so far. One that was dropped at once was never held."""
        last_slot = np.minimum(copies["last_slot"], self.slot - 1)
        stays = Stays(copies["cell"], copies["content"], copies["fetch_slot"], last_slot)
        return stays.take(last_slot >= np.maximum(stays.fetch_slot, 0))


def _areas_by_first_request(problem: Problem) -> tuple[list[tuple[int, ...]], Ints, Ints]:
    """Number the areas so that later requests cannot sway the numbers of those seen so far.

    Returns each area's cells and first slot, and each request's area.
    """
    arrays, cells = problem.arrays, problem.arrays.area_cells.tolist()
    areas = [tuple(cells[a:b]) for a, b in pairwise(arrays.area_start.tolist())]
    first_slot, is_real = np.full(len(areas), problem.slots, np.int32), arrays.request_count > 0
    np.minimum.at(first_slot, arrays.request_area[is_real], arrays.request_slot[is_real])
    order = sorted(range(len(areas)), key=lambda area: (first_slot[area], areas[area]))
    number = np.argsort(order).astype(np.int32)
    return [areas[area] for area in order], first_slot[order], number[arrays.request_area]


def _sorted_requests(problem: Problem, area: Ints) -> Records:
    """The requests by slot, and then by all else, so that the order of the table tells nothing."""
    arrays = problem.arrays
    content, slot, deadline = arrays.request_content, arrays.request_slot, arrays.request_deadline
    count = arrays.request_count
    rows = np.lexsort((count, pair_keys(area, deadline), pair_keys(slot, content)))
    rows = rows[count[rows] > 0]
    requests = np.empty(len(rows), REQUEST)
    requests["content"], requests["area"] = content[rows], area[rows]
    requests["slot"], requests["deadline"] = slot[rows], deadline[rows]
    requests["count"] = count[rows]
    requests["saving"] = cloud_prices(problem, rows) * arrays.size[requests["content"]]
    requests["age"] = NEVER
    return requests


def _initial_copies(problem: Problem) -> Records:
    arrays = problem.arrays
    cell, content = arrays.initial_cell, arrays.initial_content
    copies = np.zeros(len(cell), COPY)
    copies["key"] = cell.astype(np.int64) * len(arrays.size) + content
    copies["cell"], copies["content"], copies["size"] = cell, content, arrays.size[content]
    copies["fetch_slot"] = copies["last_use"] = -arrays.initial_age
    copies["last_slot"], copies["last_hit"] = HELD, NEVER
    return copies


def _shown(requests: Records) -> Requests:
    return Requests._make([requests[name].copy() for name in Requests._fields])
