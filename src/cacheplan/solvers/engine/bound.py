"""The lower bound: an ascent on the Lagrangian dual.

Both capacities get a price, and each multi-cell group's "served once" gets a value. At any prices
and values, the shards' terms less the priced capacities are at most the best possible cost.
"""

import numpy as np

from cacheplan.model.arrays import Floats
from cacheplan.solvers.engine.network import Network
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.team import Team, everyone
from cacheplan.solvers.engine.tuning import P

# Taken off the bound, relative to the sums in it, so that rounding cannot lift it past the optimum.
_ROUNDING = 2e-12


class _Trend:
    """Averages a noisy slope and divides by its typical size, as the Adam method does."""

    def __init__(self) -> None:
        self._mean: Floats | float = 0.0
        self._power: Floats | float = 0.0
        self._steps = 0

    def direction(self, slope: Floats) -> Floats:
        self._steps += 1
        self._mean += max(1 / self._steps, (1 - P.pm) * (self._steps/30)**-P.pk if self._steps>30 else 1-P.pm) * (slope - self._mean)
        self._power += (1 - P.b2) * (slope**2 - self._power)
        spread = np.sqrt(self._power / (1 - P.b2**self._steps))
        return self._mean / np.maximum(spread, 1e-300)


class Ascent:
    def __init__(self, network: Network, team: Team, prices: Floats | None) -> None:
        self._network, self._team = network, team
        self.bound = 0.0
        self.warm = prices is not None
        self.prices = np.zeros_like(network.capacity) if prices is None else prices
        self.best_prices = self.prices
        self._alone, self._by_kind, self._by_cell = _Trend(), _Trend(), _Trend()

    def begin(self) -> None:
        network = self._network
        if not self.warm:
            load = self._sweep(stride=0.0).mean(axis=1, keepdims=True)
            crowding = np.maximum(0.0, 1 - network.capacity / np.maximum(load, 1e-300))
            self.prices = network.entry_worth[:, None, None] * crowding**2 * [P.p0 * P.pc, P.p0]
        everyone(self._team, Shard.guess_values, float(network.stay_price(self.prices).mean()))

    def step(self, stride: float) -> None:
        """Move each price by about `stride` of itself, the way its overload has been pointing."""
        overload = self._sweep(stride * P.vr) - self._network.capacity
        overload[(self.prices <= 0) & (overload < 0)] = 0.0
        least = P.pf * self._network.stay_price(self.prices)[:, None, None] * [P.cw, 1.0]
        move = (self.prices + least) * np.expm1(stride * self._alone.direction(overload))
        self.prices = np.maximum(0.0, self.prices + move)

    def _sweep(self, stride: float) -> Floats:
        terms, loads = zip(*everyone(self._team, Shard.ascend, self.prices, stride), strict=True)
        priced = float(np.sum(self.prices * self._network.capacity))
        bound = sum(terms) - priced - _ROUNDING * (self._network.no_cache_cost + priced)
        if bound > self.bound:
            self.bound, self.best_prices = bound, self.prices
        total: Floats = sum(loads[1:], loads[0])
        return total
