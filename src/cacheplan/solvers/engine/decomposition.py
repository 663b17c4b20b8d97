"""A tighter bound where a limit holds few contents: Lagrangian decomposition.

The plain bound lets a limit be filled with parts of contents. Here each pair pays a surcharge of
its own for each limit, and the limit collects the most that it can from whole contents that fit: a
knapsack. The schedules' costs less the knapsacks' profits are a lower bound at any surcharges.
"""

from collections.abc import Iterable

import numpy as np
import polars as pl

from cacheplan.base import Floats
from cacheplan.model import Problem
from cacheplan.solvers.capacity import common_divisor
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.subgradient import rounding_allowance
from cacheplan.solvers.engine.summary import Network

_FIRST_STEP, _LATER_STEP = 0.08, 0.04  # as shares of what a typical stay pays
_MULTIPLIER_STEP = 3.0  # times that
_OPENING_SWEEPS, _RISE, _FALL = 40, 1.15, 0.97


class Decomposition:
    """It has a shard of its own, so it can run beside the search."""

    def __init__(
        self, problem: Problem, network: Network, prices: Floats, multipliers: pl.DataFrame
    ) -> None:
        self._network, self._free = network, np.zeros_like(prices)
        self._shard = shard = Shard(problem)
        stay_price = network.price_scale(prices, np.ones(len(prices)))[:, 0, BACKHAUL]
        shard.prepare(None, multipliers, network.stay_price(prices))
        cell, size = shard.work.pairs["cell"], shard.work.pairs["size"]
        shard.work = shard.work._replace(surcharge=prices[cell] * size[:, None, None])
        divisor = common_divisor(size)
        self._knapsacks = kernels.knapsack.new_knapsacks(
            shard.work, network.capacity, prices, divisor
        )
        step = stay_price[cell] * np.sqrt(size * size.mean())
        for kind in (CACHE, BACKHAUL):
            self._knapsacks.scale[:, kind] = step * prices[:, :, kind].any()
        self._step_size = _FIRST_STEP
        self.bound = 0.0

    def ascend(self, progress: Iterable[float]) -> None:
        if self._step_size == _FIRST_STEP:
            self._lower_idle_surcharges()
        for done in progress:
            step_size = self._step_size * (1.01 - done) ** 2
            term = self._sweep(_MULTIPLIER_STEP * step_size)
            profit = kernels.knapsack.pack_limits(self._shard.work, self._knapsacks, step_size)
            allowance = rounding_allowance(self._network, abs(term) + profit)
            self.bound = max(self.bound, term - profit - allowance)
        self._step_size = _LATER_STEP

    def _sweep(self, multiplier_step: float) -> float:
        term, _ = self._shard.ascend(self._free, multiplier_step)
        kernels.knapsack.mark_wanted(self._shard.work, self._knapsacks)
        return term

    def _lower_idle_surcharges(self) -> None:
        """At the plain prices all items tie in a knapsack, and steps part them a few at a time.

        So each surcharge starts halfway down to where its pair would begin to want the limit.
        """
        surcharge = self._shard.work.surcharge
        plain = surcharge.copy()
        for _ in range(_OPENING_SWEEPS):
            self._sweep(0.0)
            factor = np.where(self._knapsacks.wanted, _RISE, _FALL)
            np.minimum(plain, surcharge * factor, out=surcharge)
        surcharge += (plain - surcharge) / 2
