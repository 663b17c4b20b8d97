"""A shard: some of the contents, with their demand, multipliers and schedules.

Given the prices, contents are independent. A shard receives prices and returns loads, so the same
code runs on a thread or on a cluster's worker.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, Longs, no_ints, spread
from cacheplan.model import (
    MULTIPLIER_COLUMNS,
    Evaluation,
    Problem,
    Stays,
    copy_key,
    evaluate_stays,
    initial_ages,
    stay_key,
    with_arrays,
)
from cacheplan.solvers.capacity import accepted_loads
from cacheplan.solvers.duals import multiplier_frame
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.kernels.records import (
    BACKHAUL,
    INITIAL,
    LIMIT,
    SMALLEST_SHARE,
    Records,
)

_LEAST_STEP = 0.1  # as a share of a group's first multiplier
_CLOSED = 1e300  # the price of a slot without backhaul; only keeping an initial copy beats it
_REQUEST = MULTIPLIER_COLUMNS[:-1]


class DemandTotals(NamedTuple):
    """Totals of a shard's demand, which add up over shards. The arrays are indexed by cell."""

    no_cache_cost: float
    contents: int
    pairs: int
    assignments: float  # about the ways in which a copy can serve an entry: the size of the ILP
    entries: Floats
    wanted_size: Floats  # of all its pairs
    entry_size: Floats
    entry_fees: Floats


def shard_problem(problem: Problem, number: int, shards: int) -> Problem:
    """The problem of one shard: the requests for every `shards`-th content."""
    if shards == 1:
        return problem
    return with_rows(problem, np.flatnonzero(problem.arrays.request_content % shards == number))


def with_rows(problem: Problem, rows: Ints | Longs) -> Problem:
    """A copy of `problem` that has only these request rows."""
    arrays = problem.arrays
    own = {name: column[rows] for name, column in vars(arrays).items() if "request_" in name}
    return with_arrays(problem, replace(arrays, **own))


class Shard:
    """The subproblems of some contents, and their part of the current plan.

    Its requests are the problem's `rows`, which spares a copy of them, or by default all.
    """

    def __init__(self, problem: Problem, rows: Ints | None = None) -> None:
        self._problem, self._rows = problem, rows
        demand, update_price = build_demand(self.problem()), problem.limits_and_prices.update_price
        if rows is not None:
            demand.layout.groups["row"] = rows[demand.layout.groups["row"]]
        self._fixed_cost = demand.fixed_cost
        self.work = work = kernels.workspace.new_workspace(demand.layout, update_price)
        self._limits = np.zeros((*update_price.shape, 2), LIMIT)
        self._limits["capacity"] = capacity = accepted_loads(problem)
        self._open_update_price = np.where(capacity[:, :, BACKHAUL] > 0, update_price, _CLOSED)
        self._by_block: dict[int, Ints] = {}  # the pairs to visit, by a block's first cell
        self._best_multipliers: Floats | None = None
        self._is_prepared = False
        self._contents = np.arange(len(work.contents), dtype=np.int32)

        pairs, first_pair = work.pairs, work.contents["start"]
        size, length = pairs["size"].copy(), pairs["stop"] - pairs["start"]
        span = pairs["end"] - pairs["begin"]
        requests = np.add.reduceat(work.entries["count"], pairs["start"])
        fetched = np.add.reduceat(np.maximum(1.0, span / pairs["useful_life"]) * size, first_pair)
        self._size_per_request = fetched / np.add.reduceat(requests, first_pair)
        self._by_demand = np.argsort(self._size_per_request / size[first_pair], kind="stable")
        kernels.lagrangian.bound_savings(work)

        waits = work.entries["deadline"] - work.entries["arrival"]
        ages = np.minimum(pairs["useful_life"] + np.maximum.reduceat(waits, pairs["start"]), span)
        counts = len(self._contents), len(pairs), float(np.sum(length * ages.astype(float)))
        by_cell = self._sums_by_cell(length, size, size * length, pairs["fee"] * requests)
        self._totals = DemandTotals(demand.no_cache_cost, *counts, *by_cell)

    def totals(self) -> DemandTotals:
        return self._totals

    def problem(self) -> Problem:
        """The problem with this shard's requests alone."""
        return self._problem if self._rows is None else with_rows(self._problem, self._rows)

    def prepare(self, plan: Stays | None, earlier: pl.DataFrame | None, stay_price: float) -> None:
        """Give each group a first multiplier: its `earlier` one, or else a guess.

        A `plan` narrows the guess down: a group's multiplier lies between the costs of its cheapest
        and its second cheapest cell.
        """
        if self._is_prepared:
            return
        work, groups, self._is_prepared = self.work, self.work.groups, True
        self.guess_multipliers(stay_price)
        if plan is not None:
            self._store(plan)
            kernels.sharing.update_values(work, math.inf, 0.0)
            service_cost, elsewhere = (
                work.service_costs[work.members],
                work.entries["value"][work.members],
            )
            best = np.minimum(service_cost, elsewhere)[groups["start"]]
            second = np.minimum.reduceat(np.maximum(service_cost, elsewhere), groups["start"])
            groups["multiplier"] = np.minimum(best + groups["multiplier"] / 2, second)
        if earlier is not None:
            own = multiplier_frame(self._problem, groups["row"], groups["multiplier"])
            own = own.update(earlier.unique(_REQUEST, keep="first"), on=_REQUEST)
            groups["multiplier"] = np.minimum(own["multiplier"].to_numpy(), groups["fee"])

    def guess_multipliers(self, stay_price: float) -> None:
        """Start each group at about its share of what its content's fetches cost."""
        groups, contents = self.work.groups, self.work.contents
        share = np.repeat(self._size_per_request, contents["stop_group"] - contents["first_group"])
        groups["multiplier"] = guess = np.minimum(groups["fee"], stay_price * share)
        groups["least_share"] = np.maximum(_LEAST_STEP * guess / groups["fee"], SMALLEST_SHARE)
        groups["momentum"], groups["served"] = 0.0, 1

    def solve_subproblems(
        self, prices: Floats, step_size: float, growth: float = 1.0, was_best: bool = False
    ) -> tuple[float, Floats]:
        """Take a subgradient step on the multipliers, and find each pair's cheapest schedule.

        Returns the shard's term of the bound, and the schedules' loads. `growth` is the factor by
        which the prices grew since the last sweep, and `was_best` says whether that sweep gave the
        best bound.
        """
        if was_best:
            self._best_multipliers = self.work.groups["multiplier"].copy()
        term = self._sweep(self._contents, prices, step_size, growth)
        return self._fixed_cost + term, self._limits["load"].copy()

    def serves_each_once(self) -> bool:
        """Whether the latest sweep served each group once, in a cell or in the cloud."""
        groups = self.work.groups
        by_cloud = (groups["served"] == 0) & (groups["multiplier"] == groups["fee"])
        return bool(np.all((groups["served"] == 1) | by_cloud))

    def sample_loads(self, prices: Floats, growth: float, every: int) -> Floats:
        """Estimate the loads at `prices` from one content in `every`, by rank of demand."""
        sample = np.sort(self._by_demand[every // 2 :: every]).astype(np.int32)
        self._sweep(sample, prices, 1.0, growth)
        load: Floats = every * self._limits["load"]
        return load

    def best_multipliers(self, was_best: bool) -> pl.DataFrame:
        """The multipliers of the best bound, which are the current ones if `was_best`."""
        groups, best = self.work.groups, self._best_multipliers
        value = groups["multiplier"].copy() if was_best or best is None else best
        return multiplier_frame(self._problem, groups["row"], value)

    def release(self, was_best: bool) -> pl.DataFrame:
        """Return `best_multipliers`, and free the shard's arrays. Only `evaluate` may follow."""
        multipliers = self.best_multipliers(was_best)
        del self.work, self._by_block, self._best_multipliers
        return multipliers

    def content_gaps(self, plan: Stays) -> tuple[Ints, Floats, Floats]:
        """The contents, their costs in `plan`, and their terms of the bound at zero prices."""
        contents = self.work.contents
        self._store(plan)
        self.recount()
        self._sweep(self._contents, np.zeros(self._limits.shape), 0.0)
        names = self.work.pairs["content"][contents["start"]].astype(np.int32)
        return names, contents["cost"].copy(), contents["term"].copy()

    def begin_search(self, plan: Stays | None) -> list[Floats]:
        """Start the local search from `plan`, or else from the subproblems' schedules.

        Returns the sum of the stays' sizes, and of their squares, by cell.
        """
        work = self.work
        work.groups["search_share"] = work.groups["multiplier"] / work.groups["fee"]
        if plan is not None:
            self._store(plan)
        kernels.sharing.update_values(work, math.inf, 0.0)
        size, used = work.pairs["size"], work.state["used"]
        return self._sums_by_cell(size * used, size * size * used)

    def select_candidates(self, prices: Floats, block_starts: Ints) -> None:
        """Choose the pairs that are worth a visit at `prices`, block by block."""
        promising = np.empty(len(self.work.pairs), np.bool_)
        stay_price = self._open_update_price + prices.sum(axis=2)
        kernels.best_response.mark_promising(
            self.work, stay_price, stay_price.min(axis=1), promising
        )
        chosen = np.flatnonzero(promising)
        block = np.searchsorted(block_starts, np.arange(len(prices)), side="right") - 1
        block = block.astype(np.uint16)[self.work.pairs["cell"][chosen]]
        in_blocks = chosen[np.argsort(block, kind="stable")].astype(np.int32)
        ends = np.cumsum(np.bincount(block, minlength=len(block_starts)))
        self._by_block = dict(
            zip(block_starts.tolist(), np.split(in_blocks, ends[:-1]), strict=True)
        )

    def update_values(self, radius: float, step_size: float) -> None:
        """Move the search's multipliers, and set each entry's value within `radius` of them."""
        kernels.sharing.update_values(self.work, radius, step_size)

    def sweep_responses(
        self, first_cell: int, limits: Records, seed: int, noise: float, radius: float
    ) -> tuple[int, Floats]:
        """Give each pair of a block its best response. Returns the count changed, and the loads."""
        work, chosen, limits = self.work, self._by_block.get(first_cell, no_ints()), limits.copy()
        work.random[0], runs = seed, np.empty_like(chosen)
        changed = kernels.best_response.sweep_responses(
            work, chosen, runs, limits, first_cell, noise, radius
        )
        return changed, limits["load"]

    def repack(
        self, first_cell: int, limits: Records, seed: int, sweeps: int, temperature: float
    ) -> tuple[int, Floats]:
        """Run a trial in each cell of a block. Returns how many it kept, and the new loads."""
        chosen, limits = self._by_block.get(first_cell, no_ints()), limits.copy()
        by_cell = chosen[np.argsort(self.work.pairs["cell"][chosen], kind="stable")]
        self.work.random[0] = seed
        if not len(self.work.saved_stays):
            self.work = self.work._replace(saved_stays=np.zeros_like(self.work.stays))
        kept = kernels.repacking.repack(self.work, by_cell, limits, first_cell, sweeps, temperature)
        return kept, limits["load"]

    def recount(self) -> tuple[float, Floats]:
        """Count the current plan's cost and loads afresh."""
        self._limits["load"] = 0.0
        cost = kernels.best_response.recount(self.work, self._limits)
        return self._fixed_cost + cost, self._limits["load"].copy()

    def stays(self) -> Stays:
        """The current plan."""
        pairs = self.work.pairs
        pair, place = spread(pairs["start"], pairs["start"] + self.work.state["used"])
        stays = self.work.stays[place]
        columns = pairs["cell"][pair], pairs["content"][pair], stays["fetch"], stays["last"]
        plan = Stays(*(column.astype(np.int32) for column in columns))
        kept = plan.fetch_slot == INITIAL
        plan.fetch_slot[kept] = -initial_ages(self._problem, *plan.take(kept)[:2])
        return plan

    def evaluate(self, stays: Stays) -> Evaluation:
        return evaluate_stays(self.problem(), stays)

    def _sweep(
        self, contents: Ints, prices: Floats, step_size: float, growth: float = 1.0
    ) -> float:
        self._limits["price"], self._limits["load"] = prices, 0.0
        cheapest_stay = (self._open_update_price + prices.sum(axis=2)).min(axis=1)
        cheapest_fetch = (self._open_update_price + prices[:, :, BACKHAUL]).min(axis=1)
        return kernels.lagrangian.solve_subproblems(
            self.work, contents, self._limits, cheapest_stay, cheapest_fetch, growth, step_size
        )

    def _sums_by_cell(self, *by_pair: np.ndarray[Any, Any]) -> list[Floats]:
        cell = self.work.pairs["cell"].astype(np.intp)
        return [np.bincount(cell, own, len(self._limits)).astype(np.float64) for own in by_pair]

    def _store(self, stays: Stays) -> None:
        """Replace the schedules with those of `stays` that serve an entry."""
        work, problem, start = self.work, self._problem, self.work.pairs["start"].astype(np.int64)
        work.state["used"] = 0
        if len(stays.cell):
            starts = stay_key(problem, stays.cell, stays.content, stays.fetch_slot)
            order = np.argsort(starts)
            stays, starts = stays.take(order), starts[order]
            pair = np.repeat(np.arange(len(start)), work.pairs["stop"] - start)
            copy = copy_key(problem, work.pairs["cell"], work.pairs["content"])
            origin = (copy * problem.slots)[pair]
            found = np.searchsorted(starts, origin + work.entries["deadline"], side="right") - 1
            fetch = stays.fetch_slot[found]
            serves = (found >= 0) & (starts[found] >= origin)
            serves &= stays.last_slot[found] >= work.entries["arrival"]
            serves &= (fetch >= work.pairs["release"][pair]) | (fetch < 0)
            useful, first_entry = np.unique(found[serves], return_index=True)
            pair = pair[serves][first_entry]
            work.state["used"] = used = np.bincount(pair, minlength=len(start))
            place = (start + np.cumsum(used) - 1)[pair] - np.arange(len(pair))
            work.stays["fetch"][place] = np.maximum(stays.fetch_slot[useful], INITIAL)
            work.stays["last"][place] = stays.last_slot[useful]
        kernels.sharing.rewrite_service_costs(work)
