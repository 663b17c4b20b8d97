"""The online planner: in each slot, the orders that do best on average over sampled futures.

Each future may be planned differently from the next slot on, but all share this slot's orders.
Later capacities are replaced by prices, which follow the mean load over the futures. Cells take
turns to give their best response, and in the last sweeps each packs its true capacities.
"""

import numpy as np

from cacheplan.base import Flags, Floats, Longs, pair_keys
from cacheplan.model import LimitsAndPrices, compact, staleness_cost
from cacheplan.online.demand import DemandModel
from cacheplan.online.episode import USABLE_SHARE
from cacheplan.online.futures import Outlook, build_outlook
from cacheplan.online.kernels import knapsack, lookahead
from cacheplan.online.kernels.lookahead import CACHE, DROP, FETCH, KEEP
from cacheplan.online.policy import Orders, Policy
from cacheplan.online.view import Requests, View

_STEPS = 6  # the slots that it plans, the present one included
_PRICED_SWEEPS, _PACKING_SWEEPS = 10, 2
_FIRST_PRICE_STEP, _LAST_PRICE_STEP = 1.0, 0.3
_COLD_START = 2  # times the sweeps and their steps, while there are no prices to start from
_LEAST_PRICE = 0.05  # as a share of the mean saving: lets a price rise from 0
_KNAPSACK_STEPS = 20_000
_TIE = 1e-9  # a fetch that can wait at no loss does wait


class Planner(Policy):
    """The policy behind `solve(method="online")`. It serves one run through one problem."""

    eviction = None

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._prices: Floats | None = None  # of the capacities, by cell, step and kind

    def observe(self, requests: Requests, caches: View) -> None:
        if caches.slot == 0:
            arrays = caches.problem.arrays
            self._demand = DemandModel(arrays.released(np.arange(len(arrays.size))))
            self._limits = caches.problem.limits_and_prices
            self._highest_cloud_price = compact(self._limits.cloud_price).max(initial=0)
        self._demand.learn(requests, caches.slot)

    def decide(self, caches: View) -> Orders:
        steps = min(_STEPS, caches.problem.slots - caches.slot)
        outlook = build_outlook(caches, self._demand, steps, self._rng)
        ahead = slice(caches.slot, caches.slot + steps)
        search = _Search(outlook, LimitsAndPrices._make(term[:, ahead] for term in self._limits))
        if len(outlook.cell):
            prices = search.run(None if self._prices is None else self._prices[:, :steps])
            self._prices = np.concatenate([prices[:, 1:], prices[:, -1:]], axis=1)
        pairs = np.column_stack([outlook.cell, outlook.content])
        dropped = self._dropped(caches, pairs[search.actions != DROP])
        return Orders(pairs[search.actions == FETCH], caches.held().where(dropped))

    def _dropped(self, view: View, planned: Longs) -> Flags:
        """Marks the copies to drop. Room that the plan leaves goes to the youngest of the rest."""
        held, problem, size = view.held(), view.problem, view.site.catalog.size
        cell, content = planned.astype(np.int32).T
        dropped = ~np.isin(pair_keys(held.cell, held.content), pair_keys(cell, content))
        capacity = view.limits.cache_capacity
        room = capacity - np.bincount(cell, size[content], len(capacity))
        cloud = staleness_cost(problem, held.content, np.zeros_like(held.age))
        cloud += self._highest_cloud_price * size[held.content]
        spare = np.flatnonzero(dropped & (staleness_cost(problem, held.content, held.age) < cloud))
        for copy in spare[np.argsort(held.age[spare], kind="stable")]:
            if size[held.content[copy]] <= room[held.cell[copy]]:
                room[held.cell[copy]] -= size[held.content[copy]]
                dropped[copy] = False
        return dropped


class _Search:
    """The sweeps of one slot. `limits` are by cell and step."""

    def __init__(self, outlook: Outlook, limits: LimitsAndPrices) -> None:
        self._futures, self._number = outlook.futures, outlook.number
        # By cell, step and kind. It is finite, so that an overload is always a number.
        self._capacity = np.stack(limits[:2], axis=2).clip(max=1e300) * USABLE_SHARE
        self._update_price = limits.update_price
        self._first_pair = outlook.cell.searchsorted(np.arange(len(self._capacity) + 1))
        self._size = outlook.futures.pairs["size"].copy()
        self._can_fetch = outlook.futures.pairs["release"] <= 0
        self._can_fetch &= self._size <= self._capacity[:, 0].min(axis=1)[outlook.cell]
        self.actions = np.full(len(outlook.cell), DROP)

    def run(self, prices: Floats | None) -> Floats:
        """Set `actions` to feasible ones, and return the prices that the search ended with."""
        effort = _COLD_START if prices is None else 1
        prices = np.zeros_like(self._capacity) if prices is None else prices
        priced_sweeps, least = effort * _PRICED_SWEEPS, _LEAST_PRICE * self._mean_saving()
        sweeps = priced_sweeps + _PACKING_SWEEPS
        for sweep, step in enumerate(np.geomspace(_FIRST_PRICE_STEP, _LAST_PRICE_STEP, sweeps)):
            packs = sweep >= priced_sweeps
            load = self._sweep(prices, max(0.0, 1 - sweep / priced_sweeps), packs)
            overload = (load - self._capacity) / np.maximum(load, self._capacity).clip(1e-300)
            if packs:
                overload[:, 0] = 0
            prices = ((prices + least) * np.exp(effort * step * overload) - least).clip(0)
        return prices

    def _mean_saving(self) -> float:
        """What a fresh copy saves an entry, for each unit of size."""
        entries, run_start = self._futures.entries, self._futures.run_start
        by_pair = run_start[self._futures.pairs["end_run"]]
        size = (self._size * np.diff(by_pair, prepend=0)).sum()
        return float((entries["count"] * entries["saving"]).sum() / size) if size else 0.0

    def _sweep(self, prices: Floats, sharing: float, packs: bool) -> Floats:
        """Let each cell respond to the others, and return the mean load by cell, step and kind."""
        load, steps = np.zeros_like(prices), prices.shape[1]
        is_later = np.triu(np.ones((steps, steps)), 1)
        for cell in np.flatnonzero(np.diff(self._first_pair)):
            own, price = slice(*self._first_pair[cell : cell + 2]), prices[cell]
            size, capacity = self._size[own], self._capacity[cell]
            cell_prices = lookahead.CellPrices(
                fetch=self._update_price[cell] + price.sum(axis=1),
                hold=(is_later * price[:, CACHE]).cumsum(axis=1),
                largest=capacity.min(axis=1),
            )
            values = np.zeros((len(size), 3))
            lookahead.value_actions(self._futures, cell_prices, own.start, sharing, values)
            keep = (values[:, KEEP] - values[:, DROP]) / self._number
            fetch = (values[:, FETCH] * (1 - _TIE) - values[:, DROP]) / self._number
            fetch = np.where(self._can_fetch[own], fetch - self._update_price[cell, 0] * size, -1)
            if packs:
                actions = _packed_actions(keep, fetch, size, capacity[0], price[0, CACHE])
            else:
                net = 0 * size, keep - price[0, CACHE] * size, fetch - price[0].sum() * size
                actions = np.argmax(net, axis=0)
            self.actions[own] = actions
            lookahead.commit_actions(self._futures, own.start, actions, load[cell])
        return load / self._number


def _packed_actions(
    keep: Floats, fetch: Floats, size: Floats, capacity: Floats, cache_price: float
) -> Longs:
    """Fill the backhaul with the fetches that add most, and the rest of the cache with keeps."""
    is_fetched = _packed(fetch - np.maximum(keep, cache_price * size), size, capacity.min())
    room = max(0.0, capacity[CACHE] - size[is_fetched].sum())
    is_kept = _packed(np.where(is_fetched, 0, keep), size, room)
    # The price may have shut out a fetch for which there is room after all.
    rest = np.where(is_fetched | is_kept, 0, fetch)
    left = min(room - size[is_kept].sum(), capacity.min() - size[is_fetched].sum())
    is_fetched |= _packed(rest, size, max(0.0, left))
    return np.where(is_fetched, FETCH, np.where(is_kept, KEEP, DROP))


def _packed(value: Floats, size: Floats, room: float) -> Flags:
    """Marks a most valuable set of items that fits, or nearly so."""
    chosen = (value > 0) & (size <= room)
    if size[chosen].sum() > room:
        items = np.flatnonzero(chosen)
        items = items[np.argsort(-value[items] / size[items], kind="stable")]
        scratch, best = np.zeros((2, len(items)), np.bool_)
        knapsack.pack(value[items], size[items], room, _KNAPSACK_STEPS, scratch, best)
        chosen[items] = best
    return chosen
