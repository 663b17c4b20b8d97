"""A shard: some of the contents, with their demand, values and schedules.

Given the prices, contents are independent. A shard hears prices and answers with loads, so the
same code runs on a thread or on a cluster's worker.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cacheplan.model import rules
from cacheplan.model.arrays import Floats, Ints, no_ints
from cacheplan.model.evaluation import Evaluation, evaluate_stays
from cacheplan.model.problem import Problem, with_arrays
from cacheplan.model.stays import Stays
from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.kernels import ascent, search
from cacheplan.solvers.engine.kernels.records import INITIAL, LIMIT, Records
from cacheplan.solvers.engine.kernels.workspace import new_workspace
from cacheplan.solvers.engine.tuning import P


class Survey(NamedTuple):
    """Totals that set the scale of prices. Those of several shards add up. Arrays are by cell."""

    no_cache_cost: float
    entries: Floats
    wanted_size: Floats  # of all its pairs
    entry_size: Floats
    entry_fees: Floats


def share_of(problem: Problem, number: int, shards: int) -> Problem:
    """`problem` with the requests for every `shards`-th content, so each gets popular ones."""
    if shards == 1:
        return problem
    arrays = problem.arrays
    rows = np.flatnonzero(arrays.request_content % shards == number)
    own = {name: column[rows] for name, column in vars(arrays).items() if "request_" in name}
    return with_arrays(problem, replace(arrays, **own))


class Shard:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        demand = build_demand(problem)
        self._no_cache_cost, self._initial_age = demand.no_cache_cost, demand.initial_age
        self._work = work = new_workspace(
            demand.pairs, demand.entries, demand.excess, problem.update_price, problem.slots
        )
        self._cells = len(problem.arrays.cell_names)
        self._limits = np.zeros((self._cells, problem.slots, 2), LIMIT)
        self._start = work.pairs["start"].astype(np.int64)
        self._length = work.pairs["stop"] - self._start
        self._count = np.add.reduceat(work.entries["count"], self._start)
        self._parked_values: Floats | None = None
        self._blocks: dict[int, Ints] = {}
        ascent.rate_appeal(work)

    def survey(self) -> Survey:
        pairs = self._work.pairs
        size = pairs["size"]
        by_pair = self._length, size, size * self._length, pairs["fee"] * self._count
        return Survey(self._no_cache_cost, *map(self._by_cell, by_pair))

    def guess_values(self, stay_price: float) -> None:
        """Start each group at about its share of what its content's fetches cost."""
        pairs, entries = self._work.pairs, self._work.entries
        content = pairs["content"]
        fetches = np.maximum(1.0, (pairs["end"] - pairs["begin"]) / pairs["reach"])
        per_request = (
            np.bincount(content, fetches)[content] / np.bincount(content, self._count)[content]
        )
        guess = np.minimum(pairs["fee"], P.v0 * pairs["size"] * stay_price * per_request)
        self._work.state['least_step'] = P.vf * guess
        shared = entries["sibling"] != np.arange(len(entries))
        np.copyto(entries["value"], np.repeat(guess, self._length), where=shared)

    def ascend(self, prices: Floats, stride: float) -> tuple[float, Floats]:
        """The shard's term of the bound at `prices`, and the loads of its priced schedules."""
        if self._parked_values is not None:
            self._work.entries["value"], self._parked_values = self._parked_values, None
            self._work.state["used"] = 1  # makes the sweep rewrite every offer
        self._limits["price"], self._limits["load"] = prices, 0.0
        cheapest_stay = self._work.update_price + prices.sum(axis=2).min(axis=1)
        term = ascent.ascend(self._work, self._limits, cheapest_stay, stride, P.mom, P.vf)
        return self._no_cache_cost + term, self._limits["load"].copy()

    def begin_search(self, start: Stays | None) -> tuple[Floats, Floats]:
        """Search from `start`, or else from the last priced schedules.

        Returns the sum of the stays' sizes, and of their squares, by cell.
        """
        if self._parked_values is None:
            self._parked_values = self._work.entries["value"].copy()
        if start is not None:
            self._store(start)
        search.adopt_schedules(self._work)
        size, used = self._work.pairs["size"], self._work.state["used"]
        return self._by_cell(size * used), self._by_cell(size * size * used)

    def focus(self, least_appeal: Floats, block_starts: Ints) -> None:
        """Choose the pairs to visit, and sort them into blocks of cells."""
        cell, state = self._work.pairs["cell"], self._work.state
        chosen = np.flatnonzero((state["appeal"] > least_appeal[cell]) | (state["used"] > 0))
        block = np.searchsorted(block_starts, cell[chosen], side="right") - 1
        self._blocks = {
            int(first): chosen[block == number].astype(np.int32)
            for number, first in enumerate(block_starts)
        }

    def respond(
        self, first_cell: int, limits: Records, noise: float, longest_sleep: int, seed: int
    ) -> tuple[int, Floats]:
        """Visit one block's pairs. Returns how many changed, and the block's new loads."""
        order, limits = self._blocks.get(first_cell, no_ints()), limits.copy()
        changed = search.respond(self._work, order, limits, first_cell, noise, longest_sleep, seed)
        return changed, limits["load"]

    def tally(self) -> tuple[float, Floats]:
        """The current plan's cost and loads, counted afresh."""
        self._limits["load"] = 0.0
        cost = search.tally(self._work, self._limits)
        return self._no_cache_cost + cost, self._limits["load"].copy()

    def stays(self) -> Stays:
        pairs, used = self._work.pairs, self._work.state["used"].astype(np.int64)
        pair = np.repeat(np.arange(len(pairs)), used)
        stays = self._work.stays[
            np.arange(len(pair)) + (self._start - np.cumsum(used) + used)[pair]
        ]
        fetch = np.where(stays["fetch"] == INITIAL, -self._initial_age[pair], stays["fetch"])
        columns = pairs["cell"][pair], pairs["content"][pair], fetch, stays["last"]
        return Stays(*(column.astype(np.int32) for column in columns))

    def evaluate(self, stays: Stays) -> Evaluation:
        return evaluate_stays(self._problem, stays)

    def _by_cell(self, by_pair: np.ndarray[Any, Any]) -> Floats:
        return np.bincount(self._work.pairs["cell"], by_pair, self._cells).astype(np.float64)

    def _store(self, stays: Stays) -> None:
        """Replace the schedules with those of `stays` that serve an entry."""
        work, problem = self._work, self._problem
        work.state["used"] = 0
        if not len(stays.cell):
            return
        starts = rules.stay_key(problem, stays.cell, stays.content, stays.fetch_slot)
        order = np.argsort(starts)
        stays, starts = stays.take(order), starts[order]
        pair = np.repeat(np.arange(len(work.pairs)), self._length)
        origin = (
            rules.copy_key(problem, work.pairs["cell"], work.pairs["content"])[pair] * problem.slots
        )
        found = np.searchsorted(starts, origin + work.entries["deadline"], side="right") - 1
        serves = (found >= 0) & (starts[found] >= origin)
        serves &= stays.last_slot[found] >= work.entries["arrival"]
        serves &= work.pairs["fetchable"][pair] | (stays.fetch_slot[found] < 0)
        useful, first_entry = np.unique(found[serves], return_index=True)
        pair = pair[serves][first_entry]
        work.state["used"] = used = np.bincount(pair, minlength=len(work.pairs))
        place = (self._start + np.cumsum(used) - 1)[pair] - np.arange(len(pair))
        work.stays["fetch"][place] = np.maximum(stays.fetch_slot[useful], INITIAL)
        work.stays["last"][place] = stays.last_slot[useful]
