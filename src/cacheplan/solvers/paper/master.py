"""The restricted master LP, kept in one HiGHS instance so that each solve starts from the last.

It minimises the cost over that of an empty cache. Its variables are a weight for each column, and
a `serve` for each age at which some column offers a multi-cell group a copy. Rows and `serve`
variables come with the first column that needs them, and a pair's empty column is its row's slack.
"""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from cacheplan.base import Flags, Floats, Longs, spread
from cacheplan.model import Problem
from cacheplan.solvers.capacity import accepted_loads
from cacheplan.solvers.engine.demand import Demand
from cacheplan.solvers.engine.kernels.records import SINGLE_CELL
from cacheplan.solvers.exact.highs import check, new_highs
from cacheplan.solvers.interface import Clock, Prices
from cacheplan.solvers.paper.fixings import Fixings, Schedules, join_schedules

_COST_BITS = 22  # all that there is to save is scaled to about 2 ** this
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1

Terms = tuple[Longs, Longs, ArrayLike]  # variable, row, value


class Duals(NamedTuple):
    """The dual values of the master LP's rows."""

    prices: Prices
    served_once: Floats  # by group, 0 or more
    one_column: Floats  # by pair: the priced cost that a new column must beat


class _RowFamily:
    """A family of `<=` rows, each added when its key is first asked for."""

    def __init__(self, highs: Any, upper: float) -> None:
        self._highs, self._upper = highs, upper
        self.keys, self.rows = np.zeros((2, 0), np.int64)

    def find(self, keys: Longs) -> tuple[Longs, Longs]:
        """The row of each key, and for each new row the position of one of its keys."""
        distinct, position = np.unique(keys, return_index=True)
        place = np.searchsorted(self.keys, distinct)
        is_new = np.append(self.keys, -1)[place] != distinct
        rows = _add_rows(self._highs, np.full(np.count_nonzero(is_new), self._upper))
        self.keys = np.insert(self.keys, place[is_new], distinct[is_new])
        self.rows = np.insert(self.rows, place[is_new], rows)
        return self.rows[np.searchsorted(self.keys, keys)], position[is_new]

    def by_key(self, row_values: Floats, keys: int) -> Floats:
        values = np.zeros(keys)
        values[self.keys] = row_values[self.rows]
        return values


def _add_rows(highs: Any, upper: Floats) -> Longs:
    first, count, none = highs.getNumRow(), len(upper), np.zeros(len(upper), np.int32)
    check(highs.addRows(count, np.full(count, -np.inf), upper, 0, none, none, upper), "add rows")
    return np.arange(first, first + count)


class Master:
    """The restricted master LP of column generation."""

    def __init__(self, problem: Problem, demand: Demand, clock: Clock) -> None:
        self._problem, self._demand, self._clock = problem, demand, clock
        self._highs = highs = new_highs(presolve="off", solver="simplex")
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(clock.expired()))
        self._one_column, self._served_once = _RowFamily(highs, 1), _RowFamily(highs, 1)
        self._needs_copy, self._limits = _RowFamily(highs, 0), _RowFamily(highs, 1)
        self.capacity = np.moveaxis(accepted_loads(problem), 2, 0)  # by kind, cell and slot
        self._update_price = problem.limits_and_prices.update_price

        self.is_shared: Flags = demand.entries["group"] != SINGLE_CELL
        at_stake = float(demand.entries["count"] @ demand.entries["value"])
        self.unit = math.ldexp(1, max(math.frexp(at_stake)[1] - _COST_BITS, -1000))

        nothing = np.zeros((0, problem.slots), np.bool_)
        self._pool = Schedules(np.zeros(0, np.int64), nothing, nothing)
        self._variable = np.zeros(0, np.int64)
        self.columns, self.weights = self._pool, np.zeros(0)  # the last optimum
        self.cost = demand.no_cache_cost
        self._seen: set[bytes] = set()
        self._strategy = _PRIMAL_SIMPLEX

    def add(self, schedules: Schedules) -> int:
        """Add the columns that were never added before, and say how many they are."""
        schedules = schedules.take(self._unseen(schedules))
        pair, problem = schedules.pair, self._problem
        size, cell = self._demand.pairs["size"][pair], self._demand.pairs["cell"][pair]
        column, entry, age, saving = self._services(schedules)
        shared = self.is_shared[entry]
        cost = size * np.sum(self._update_price[cell] * schedules.fetch, axis=1)
        cost -= np.bincount(column[~shared], saving[~shared], len(pair))

        needs_copy, new = self._needs_copy.find((entry * (problem.slots + 1) + age)[shared])
        served_once, _ = self._served_once.find(self._demand.group[entry[shared][new]].astype(int))
        serve = np.arange(len(new))
        self._add_variables(
            -saving[shared][new], [(serve, needs_copy[new], 1), (serve, served_once, 1)]
        )
        one_column = np.arange(len(pair)), self._one_column.find(pair)[0], 1
        terms = [one_column, (column[shared], needs_copy, -1), self._capacity_terms(schedules)]
        self._variable = np.append(self._variable, self._add_variables(cost, terms))
        self._pool = join_schedules([self._pool, schedules])
        return len(pair)

    def restrict(self, fixings: Fixings) -> None:
        """Shut out the columns that break `fixings`, and add one for each pair that keeps them."""
        least = fixings.least_schedules()
        self.add(least)
        for row in self._one_column.find(least.pair)[0].tolist():
            self._highs.changeRowBounds(row, 1, 1)
        allowed = fixings.allow(self._pool)
        barred = self._variable[~allowed].astype(np.int32)
        self._highs.changeColsBounds(len(barred), barred, *np.zeros((2, len(barred))))
        self._pool, self._variable = self._pool.take(allowed), self._variable[allowed]
        self._strategy = _DUAL_SIMPLEX

    def solve(self) -> Duals | None:
        """Move to a new optimum and return its duals; None if time ran out or HiGHS gave up."""
        highs = self._highs
        if self._clock.expired():
            return None
        if not highs.getNumCol():
            return self._duals(np.zeros(0))
        highs.setOptionValue("simplex_strategy", self._strategy)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        self._strategy = _PRIMAL_SIMPLEX  # new columns leave the basis feasible
        solution = highs.getSolution()
        self.columns, self.weights = self._pool, np.asarray(solution.col_value)[self._variable]
        self.cost = self._demand.no_cache_cost + highs.getObjectiveValue() * self.unit
        return self._duals(np.asarray(solution.row_dual) * self.unit)

    def _duals(self, row_dual: Floats) -> Duals:
        demand, capacity = self._demand, self.capacity
        per_capacity = np.maximum(-self._limits.by_key(row_dual, capacity.size), 0)
        prices = per_capacity.reshape(capacity.shape) / np.where(capacity > 0, capacity, 1)
        served_once = -self._served_once.by_key(row_dual, demand.group.max(initial=-1) + 1)
        one_column = self._one_column.by_key(row_dual, len(demand.pairs))
        return Duals(Prices(*prices), np.maximum(served_once, 0), one_column)

    def _unseen(self, schedules: Schedules) -> Flags:
        packed = np.packbits(np.hstack([schedules.hold, schedules.fetch]), axis=1)
        keyed = np.hstack([schedules.pair[:, None].view(np.uint8), packed])
        keys = [row.tobytes() for row in keyed]
        unseen = np.array([key not in self._seen for key in keys], np.bool_)
        self._seen.update(keys)
        return unseen

    def _services(self, schedules: Schedules) -> tuple[Longs, Longs, Longs, Floats]:
        """List where a column beats the cloud, as the column, entry, best age and saving."""
        demand, slots = self._demand, self._problem.slots
        pairs = demand.pairs[schedules.pair]
        column, entry = spread(pairs["start"], pairs["stop"])
        entries = demand.entries[entry]
        latest_fetch = np.maximum.accumulate(np.where(schedules.fetch, np.arange(slots), -1), 1)
        fetch = latest_fetch[column, entries["deadline"]]
        slot = np.maximum(entries["arrival"], fetch)
        run = np.where(fetch < 0, pairs["initial_ageing"][column], pairs["ageing"][column] - fetch)
        gain = entries["value"] - demand.age_cost[run + slot]
        serves = schedules.hold[column, slot] & (gain > 0)
        # Ages that cost nothing are one age to the LP; `slots` stands for the initial copy's.
        age = np.where(fetch < 0, slots, slot - fetch) * (demand.age_cost[run + slot] > 0)
        return column[serves], entry[serves], age[serves], entries["count"][serves] * gain[serves]

    def _capacity_terms(self, schedules: Schedules) -> Terms:
        """The columns' loads as shares of capacity, so that any unit of size suits HiGHS."""
        kind, column, slot = np.nonzero([schedules.hold, schedules.fetch])
        pairs = self._demand.pairs[schedules.pair]
        cell, size = pairs["cell"][column], pairs["size"][column]
        place = (kind * self.capacity.shape[1] + cell) * self._problem.slots + slot
        return column, self._limits.find(place)[0], size / self.capacity[kind, cell, slot]

    def _add_variables(self, cost: Floats, terms: list[Terms]) -> Longs:
        variable = np.concatenate([variable for variable, _, _ in terms])
        row = np.concatenate([row for _, row, _ in terms])
        value = np.concatenate([np.full(len(row), value, np.float64) for _, row, value in terms])
        order, first, count = (
            np.argsort(variable, kind="stable"),
            self._highs.getNumCol(),
            len(cost),
        )
        status = self._highs.addCols(
            count,
            cost / self.unit,
            np.zeros(count),
            np.full(count, np.inf),
            len(order),
            np.searchsorted(variable[order], np.arange(count)).astype(np.int32),
            row[order].astype(np.int32),
            value[order],
        )
        check(status, "add columns")
        return np.arange(first, first + count)
