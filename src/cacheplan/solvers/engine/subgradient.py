"""The lower bound: a subgradient ascent on the Lagrangian dual.

Both capacities get a price, and each shared group's "served once" gets a multiplier. Whatever they
are, the shards' terms less the priced capacities are at most the best possible cost.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from cacheplan.base import Floats
from cacheplan.model import CAPACITY_TOLERANCE, Stays
from cacheplan.solvers.engine.pool import Team, everyone
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.summary import Network, stay_length
from cacheplan.solvers.interface import Certificate

_LEAST_STEP = np.array([0.05, 0.1])  # by kind, as shares of the price scale: lets zero rise
# An overload's usual size is averaged over about the last sixth of the steps, and at most over 50.
# With more, the huge overloads of the first steps would slow all later ones.
_SPREAD_MEMORY, _LONGEST_SPREAD = 1 / 6, 50
_TREND_MEMORY = 1 / 15  # as a share of the steps so far: flat ridges need a long average
_SAMPLE_STEPS, _FIRST_SAMPLE_STEP = 10, 1.5
_ROUNDING = 2e-14


def rounding_allowance(network: Network, summed: float) -> float:
    """Rounding must never lift a bound past the optimum. The largest sums are of fees."""
    return _ROUNDING * network.totals.no_cache_cost + 2 * CAPACITY_TOLERANCE * summed


class Ascent:
    def __init__(self, network: Network, team: Team, prices: Floats | None) -> None:
        self._network, self._team = network, team
        can_bind = network.capacity < network.totals.wanted_size[:, None, None]
        self.prices = np.where(can_bind, 0.0 if prices is None else prices, 0.0)
        self.bound, self.best_prices = 0.0, self.prices
        self.allowance = 0.0  # what was taken off the bound for rounding
        self._was_best = False  # the latest sweep
        self._load: Floats | None = None  # of the latest sweep
        self._trend = np.zeros_like(network.capacity)
        self._power = np.zeros_like(network.capacity)
        self._steps = 0
        self._stay_price = 0.0

    def prepare(self, plan: Stays | None, multipliers: list[pl.DataFrame] | None) -> None:
        """Give first multipliers to the shards that have none. `multipliers` are by shard."""
        shards = self._team.size
        stay_price = self._stay_price = self._network.stay_price(self.prices)
        jobs = [
            (
                plan and plan.take(plan.content % shards == n),
                multipliers and multipliers[n],
                stay_price,
            )
            for n in range(shards)
        ]
        self._team.each(Shard.prepare, jobs)

    def estimate_prices(self, every: int, has_time: Callable[[], bool]) -> None:
        """Find each cell's level of prices from one content in `every`, which is quick."""
        growth = 1.0
        for done in np.linspace(0, 1, _SAMPLE_STEPS):
            if has_time():
                load = sum(everyone(self._team, Shard.sample_loads, self.prices, growth, every))
                level = np.sum(load * self._network.slot_weight, axis=1, keepdims=True)
                load = level * (self._network.capacity > 0)
                growth = self._move_prices(load, _FIRST_SAMPLE_STEP * (1.05 - done))
        self._steps = 0
        everyone(self._team, Shard.guess_multipliers, self._stay_price)

    def step(self, price_step: float, multiplier_step: float) -> None:
        """Move the prices and the multipliers, and work out the bound that they give."""
        growth = (
            1.0
            if self._load is None or not price_step
            else self._move_prices(self._load, price_step)
        )
        answers = everyone(
            self._team, Shard.ascend, self.prices, multiplier_step, growth, self._was_best
        )
        terms, loads = zip(*answers, strict=True)
        self._load = sum(loads[1:], loads[0])
        priced = float((self.prices * self._network.capacity).sum())
        allowance = rounding_allowance(self._network, priced + sum(map(abs, terms)))
        bound = sum(terms) - priced - allowance
        self._was_best = bound > self.bound
        if self._was_best:
            self.bound, self.best_prices, self.allowance = bound, self.prices, allowance

    def moved_from(self, prices: Floats) -> float:
        """How far the prices are from `prices`, as a share, weighted by the capacities."""
        distance = np.sum(np.abs(self.prices - prices) * self._network.capacity)
        level = np.sum((self.prices + prices) * self._network.capacity) / 2
        return float(distance / level) if level else 0.0

    def is_at_top(self) -> bool:
        """Whether the subgradient is zero: all fits at no price, and each group is served once."""
        if self._load is None or self.prices.any() or np.any(self._load > self._network.capacity):
            return False
        return all(everyone(self._team, Shard.serves_each_once))

    def forget_bound(self) -> None:
        """A shard has lost its multipliers, so the certificate must be found again."""
        self.bound, self._was_best = 0.0, False

    def certificate(self, is_final: bool = False) -> Certificate:
        method = Shard.retire if is_final else Shard.best_multipliers
        return Certificate(self.bound, pl.concat(everyone(self._team, method, self._was_best)))

    def _move_prices(self, load: Floats, step_size: float) -> float:
        """Scale each price by up to about `e^step_size`, the way its overload has been pointing.

        As in the Adam method, the overload is averaged and divided by its usual size. It is never
        clipped: with heavy-tailed sizes, the rare large overloads are what sets a price. Returns
        the factor by which a typical stay's price grew.
        """
        overload = load - self._network.capacity
        overload[(self.prices <= 0) & (overload < 0)] = 0.0
        self._steps += 1
        span = min(self._steps, max(1.5, _TREND_MEMORY * self._steps))
        self._trend += (overload - self._trend) / span
        span = min(_LONGEST_SPREAD, 1 + _SPREAD_MEMORY * (self._steps - 1))
        self._power += (overload**2 - self._power) / span
        spread = np.sqrt(self._power)
        direction = self._trend / np.maximum(np.maximum(spread, np.abs(self._trend) / 4), 1e-300)
        least = _LEAST_STEP * self._network.price_scale(self.prices, stay_length(load))
        moved = self.prices + (self.prices + least) * np.expm1(step_size * direction)
        self.prices = np.maximum(0.0, moved)
        before, self._stay_price = self._stay_price, self._network.stay_price(self.prices)
        return self._stay_price / before
