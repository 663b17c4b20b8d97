"""Column generation: the paper's Algorithm 1.

Pricing needs no dual of the linking rows. Given the dual `s` of a group's "served once" row, the
least valid dual of its link at age a is `max(0, saving at a - s)`. That is just what the engine's
shortest path pays a schedule for an entry whose value is lowered by `s`.
"""

import numpy as np

from cacheplan.base import Flags, Floats, InputError, Ints, Longs, run_starts, spread
from cacheplan.model import Problem
from cacheplan.solvers.duals import multiplier_frame
from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.kernels.pricing import price_pairs
from cacheplan.solvers.engine.kernels.records import INITIAL, Records
from cacheplan.solvers.interface import Certificate, Options, PartOf, Prices, Solution, Status
from cacheplan.solvers.paper.fixings import TOLERANCE, Fixings, Schedules, join_schedules
from cacheplan.solvers.paper.master import Duals, Master
from cacheplan.solvers.paper.packing import first_fit

_MOST_PAIR_SLOTS = 200_000_000
_PAIR_SLOTS_AT_ONCE = 500_000
_NEW_ENTRIES_A_ROUND = 200_000  # so that no step on a large problem outlasts the clock
_LEAST_GAIN = 1e-6  # in the master's unit of cost: ten times the tolerance of HiGHS
_SUM_ROUNDING = 1e-14


class ColumnGeneration:
    """The master LP, its pricing step, and the best Lagrangian bound found at the root."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self.demand = demand = build_demand(problem)
        if (decisions := len(demand.pairs) * problem.slots) > _MOST_PAIR_SLOTS:
            raise InputError(
                f"column generation would round {decisions:,} decisions, and the limit is "
                f"{_MOST_PAIR_SLOTS:,}; solve this problem with the default method (--method auto)"
            )
        reserve = 2 * options.clock.elapsed()  # to make a plan and score it
        self.clock = PartOf(options.clock, options.clock.remaining() - reserve)
        self.fixings, self.master = Fixings(problem, demand), Master(problem, demand, self.clock)
        fees = np.zeros(demand.group.max(initial=-1) + 1)
        fees[demand.group] = demand.entries["count"] * demand.entries["value"]
        self.bound = max(0.0, demand.no_cache_cost * (1 - _SUM_ROUNDING) - float(fees.sum()))
        self._newest = self.master.columns
        self._best: Duals | None = None
        self._is_root = True

    def converge(self) -> bool:
        """Solve the LP under the fixings so far. Returns False if that was cut short."""
        if not self._is_root:
            self.master.restrict(self.fixings)
        while (duals := self.master.solve()) and (priced := self._price_all(duals)):
            cost, schedules = priced
            if self._is_root:
                self._raise_bound(duals, cost)
            self._newest = self._most_promising(schedules, cost - duals.one_column)
            if not self.master.add(self._newest):
                self._is_root = False
                return True
        return False

    def heaviest_columns(self) -> Schedules:
        """Each pair's column of most weight, heaviest first. Before any LP, the first columns."""
        columns, weights = self.master.columns, self.master.weights
        if not len(weights):
            return self._newest
        order = np.lexsort((-weights, columns.pair))
        order = order[run_starts(columns.pair[order]) & (weights[order] > TOLERANCE)]
        return columns.take(order[np.argsort(-weights[order], kind="stable")])

    def solution(self, schedules: Schedules, *, finished: bool) -> Solution:
        """The stays of `schedules` that fit, with the bound and prices of the root."""
        stopped = self._options.clock.status() if self.clock.expired() else Status.STALLED
        stays = first_fit(self._problem, schedules.stays(self.demand))
        solution = Solution(stays, Status.FINISHED if finished else stopped, self.bound)
        if self._best is None:
            return solution
        groups = self.demand.layout.groups
        paid = np.maximum(
            groups["fee"] - self._best.served_once[: len(groups)] / groups["count"], 0
        )
        certificate = Certificate(self.bound, multiplier_frame(self._problem, groups["row"], paid))
        return solution._replace(prices=self._best.prices, certificate=certificate)

    def _price_all(self, duals: Duals) -> tuple[Floats, Schedules] | None:
        """Every pair's least priced cost, and the schedules that would improve the master."""
        entries = self.demand.entries.copy()
        entries["value"] -= duals.served_once[self.demand.group] / entries["count"]
        entries["value"] = np.maximum(entries["value"], 0)
        cost, found = np.zeros(len(self.demand.pairs)), [self.master.columns.take(np.arange(0))]
        step = _PAIR_SLOTS_AT_ONCE // self._problem.slots
        for first in range(0, len(cost), step):
            if self.clock.expired():
                return None
            pair = np.arange(first, min(first + step, len(cost)))
            cost[pair], schedules = self._price(pair, entries, duals.prices)
            gain = duals.one_column[pair] - cost[pair]
            found.append(schedules.take(gain > _LEAST_GAIN * self.master.unit))
        return cost, join_schedules(found)

    def _price(self, pair: Longs, entries: Records, prices: Prices) -> tuple[Floats, Schedules]:
        """The cheapest schedule of each pair that keeps the fixings.

        What is fixed to zero costs infinity. What is fixed to one is paid for in advance, offered
        free, and added to the path if the path went without: more copies never serve worse.
        """
        pairs, fixings = self.demand.pairs[pair], self.fixings
        must_hold, must_fetch = fixings.must_hold[pair], fixings.must_fetch[pair]
        size, cell = pairs["size"][:, None], pairs["cell"]
        hold_price = size * prices.cache[cell]
        fetch_price = size * (
            prices.backhaul[cell] + self._problem.limits_and_prices.update_price[cell]
        )
        prepaid = np.sum(hold_price * must_hold + fetch_price * must_fetch, axis=1)
        no_hold, no_fetch = size > self.master.capacity[:, cell]
        hold_price[must_hold], hold_price[no_hold | fixings.no_hold[pair]] = 0, np.inf
        fetch_price[must_fetch], fetch_price[no_fetch | fixings.no_fetch[pair]] = 0, np.inf

        age_cost = self.demand.age_cost
        cost, stays, used = price_pairs(pairs, entries, age_cost, fetch_price, hold_price)
        hold, fetch = _slots_used(stays, used)
        return cost + prepaid, Schedules(pair, hold | must_hold, fetch | must_fetch)

    def _most_promising(self, schedules: Schedules, reduced_cost: Floats) -> Schedules:
        order = np.argsort(reduced_cost[schedules.pair], kind="stable")
        pairs = self.demand.pairs[schedules.pair[order]]
        entries = pairs["stop"].astype(np.int64) - pairs["start"]
        return schedules.take(order[np.cumsum(entries) - entries < _NEW_ENTRIES_A_ROUND])

    def _raise_bound(self, duals: Duals, priced_cost: Floats) -> None:
        """Keep the Lagrangian bound of `duals` if it is best. It converges to the LP's value."""
        prices = duals.prices
        charges = (
            np.sum(self.master.capacity * prices) + duals.served_once.sum() - priced_cost.sum()
        )
        bound = float(self.demand.no_cache_cost * (1 - _SUM_ROUNDING) - charges)
        if bound >= self.bound:
            self.bound, self._best = bound, duals
            self._options.report(None, bound)


def _slots_used(stays: Records, used: Ints) -> tuple[Flags, Flags]:
    """The slots in which the kernel's stays hold a copy, and those in which they fetch."""
    holds, fetches = np.zeros((2, *stays.shape), np.bool_)
    row, number = spread(0, used)
    fetch, last = stays["fetch"][row, number], stays["last"][row, number]
    fetches[row[fetch != INITIAL], fetch[fetch != INITIAL]] = True
    stay, slot = spread(np.maximum(fetch, 0), last + 1)
    holds[row[stay], slot] = True
    return holds, fetches
