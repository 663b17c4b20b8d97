"""Lagrangian decomposition, which gives a tighter bound where a limit holds few contents.

The Lagrangian relaxation lets a limit be filled with parts of contents. Here each pair pays a price
of its own for each limit, and the limit collects the most that it can from whole contents that fit,
which is a 0-1 knapsack. At any prices, the schedules' costs less the knapsacks' profits are a lower
bound.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from cacheplan.base import Floats
from cacheplan.model import KnapsackCertificate, Problem
from cacheplan.solvers.capacity import common_divisor
from cacheplan.solvers.duals import knapsack_price_frame, multiplier_frame
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.subgradient import rounding_allowance
from cacheplan.solvers.engine.summary import ProblemSummary

_FIRST_STEP, _LATER_STEP = 0.08, 0.04  # as shares of what a typical stay pays
_MULTIPLIER_STEP = 3.0  # times that
_INITIAL_SWEEPS, _RISE, _FALL = 40, 1.15, 0.97


class LagrangianDecomposition:
    """A subgradient ascent on the knapsack prices, with a shard and a thread of its own."""

    def __init__(
        self, problem: Problem, summary: ProblemSummary, prices: Floats, multipliers: pl.DataFrame
    ) -> None:
        self._summary, self._free = summary, np.zeros_like(prices)
        self._shard = shard = Shard(problem)
        stay_price = summary.price_scale(prices, np.ones(len(prices)))[:, 0, BACKHAUL]
        shard.prepare(None, multipliers, summary.stay_price(prices))
        cell, size = shard.work.pairs["cell"], shard.work.pairs["size"]
        shard.work = shard.work._replace(knapsack_price=prices[cell] * size[:, None, None])
        divisor = common_divisor(size)
        self._knapsacks = kernels.knapsack.new_knapsacks(
            shard.work, summary.capacity, prices, divisor
        )
        step = stay_price[cell] * np.sqrt(size * size.mean())
        for kind in (CACHE, BACKHAUL):
            self._knapsacks.scale[:, kind] = step * prices[:, :, kind].any()
        self._step_size = _FIRST_STEP
        self.bound = 0.0
        self._best_prices = np.zeros_like(shard.work.knapsack_price)
        self._best_multipliers = np.zeros(len(shard.work.groups))

    def ascend(self, progress: Iterable[float]) -> None:
        """Take a subgradient step for each value of `progress`, which runs from 0 to 1."""
        if self._step_size == _FIRST_STEP:
            self._lower_unused_prices()
        work = self._shard.work
        prices = np.empty_like(work.knapsack_price)
        for done in progress:
            step_size = self._step_size * (1.01 - done) ** 2
            term = self._sweep(_MULTIPLIER_STEP * step_size)
            np.copyto(prices, work.knapsack_price)  # Packing moves them on.
            profit = kernels.knapsack.pack_limits(work, self._knapsacks, step_size)
            allowance = rounding_allowance(self._summary, abs(term) + profit)
            if (bound := term - profit - allowance) > self.bound:
                self.bound, self._best_multipliers = bound, work.groups["multiplier"].copy()
                self._best_prices, prices = prices, self._best_prices
        self._step_size = _LATER_STEP

    def certificate(self) -> KnapsackCertificate:
        """The prices and multipliers that gave `bound`."""
        problem, work = self._shard.problem(), self._shard.work
        hold, fetch = self._best_prices[:, :, CACHE], self._best_prices[:, :, BACKHAUL]
        return KnapsackCertificate(
            knapsack_price_frame(problem, work.pairs["cell"], work.pairs["content"], hold, fetch),
            multiplier_frame(problem, work.groups["row"], self._best_multipliers),
        )

    def _sweep(self, multiplier_step: float) -> float:
        term, _ = self._shard.solve_subproblems(self._free, multiplier_step)
        kernels.knapsack.mark_wanted(self._shard.work, self._knapsacks)
        return term

    def _lower_unused_prices(self) -> None:
        """Lower each price halfway to where its pair would begin to use the limit.

        At the relaxation's prices all the items of a knapsack tie, and subgradient steps would
        separate them only a few at a time.
        """
        knapsack_price = self._shard.work.knapsack_price
        plain = knapsack_price.copy()
        for _ in range(_INITIAL_SWEEPS):
            self._sweep(0.0)
            factor = np.where(self._knapsacks.wanted, _RISE, _FALL)
            np.minimum(plain, knapsack_price * factor, out=knapsack_price)
        knapsack_price += (plain - knapsack_price) / 2
