"""The lower bound: an ascent on the Lagrangian dual.

Both capacities get a price, and each multi-cell group's "served once" gets a value. At any prices
and values, the shards' terms less the priced capacities are at most the best possible cost.
"""

import numpy as np

from cacheplan.model.arrays import Floats
from cacheplan.model.rules import CAPACITY_TOLERANCE
from cacheplan.model.stays import Stays
from cacheplan.solvers.engine.kernels.records import BACKHAUL
from cacheplan.solvers.engine.network import Network, stay_length
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.team import Team, deal, everyone

_LEAST_STEP = np.array([0.05, 0.1])  # by kind, as shares of the price scale: lets zero rise
_SPREAD_MEMORY = 0.98
_TREND_MEMORY = 1 / 15  # as a share of the steps so far: flat ridges need a long average
_ROUNDING = 2e-14


class Ascent:
    def __init__(self, network: Network, team: Team, prices: Floats | None) -> None:
        self._network, self._team = network, team
        self.prices = np.zeros_like(network.capacity) if prices is None else prices
        self.bound, self.best_prices = 0.0, self.prices
        self.allowance = 0.0  # what was taken off the bound for rounding
        self._trend = np.zeros_like(network.capacity)
        self._power = np.zeros_like(network.capacity)
        self._steps = 0

    def prepare(self, plan: Stays | None) -> None:
        """Give first values to the shards that have none."""
        scale = self._network.price_scale(self.prices, np.ones(len(self.prices)))
        stay_price = float(scale[:, :, BACKHAUL].mean())
        deal(self._team, Shard.guess_values, plan, stay_price)

    def step(self, stride: float, value_stride: float) -> None:
        """Scale each price by up to about `e^stride`, the way its overload has been pointing.

        As in the Adam method, the overload is averaged and divided by its usual size. It is never
        clipped: with heavy-tailed sizes, the rare large overloads are what sets a price.
        """
        load = self._sweep(value_stride)
        overload = load - self._network.capacity
        overload[(self.prices <= 0) & (overload < 0)] = 0.0
        self._steps += 1
        span = min(self._steps, max(2.0, _TREND_MEMORY * self._steps))
        self._trend += (overload - self._trend) / span
        self._power += (1 - _SPREAD_MEMORY) * (overload**2 - self._power)
        spread = np.sqrt(self._power / (1 - _SPREAD_MEMORY**self._steps))
        direction = self._trend / np.maximum(np.maximum(spread, np.abs(self._trend) / 4), 1e-300)
        least = _LEAST_STEP * self._network.price_scale(self.prices, stay_length(load))
        moved = self.prices + (self.prices + least) * np.expm1(stride * direction)
        self.prices = np.maximum(0.0, moved)

    def settle(self) -> None:
        """Leave the shards with their cheapest schedules at today's prices, and move nothing."""
        self._sweep(0.0)

    def _sweep(self, stride: float) -> Floats:
        terms, loads = zip(*everyone(self._team, Shard.ascend, self.prices, stride), strict=True)
        priced = float(np.sum(self.prices * self._network.capacity))
        # Rounding must never lift the bound past the optimum. The largest sums are of fees.
        allowance = _ROUNDING * self._network.no_cache_cost
        allowance += 2 * CAPACITY_TOLERANCE * (priced + sum(map(abs, terms)))
        bound = sum(terms) - priced - allowance
        if bound > self.bound:
            self.bound, self.best_prices, self.allowance = bound, self.prices, allowance
        total: Floats = sum(loads[1:], loads[0])
        return total
