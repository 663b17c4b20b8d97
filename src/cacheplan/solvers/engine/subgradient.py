"""The lower bound: a subgradient ascent on the Lagrangian dual.

Each capacity has a price, and each shared group has a multiplier for its "served once" constraint.
For any such values, the sum of the shards' terms, less the priced capacities, is at most the
optimal cost.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from cacheplan.base import Floats
from cacheplan.model import CAPACITY_TOLERANCE, Stays
from cacheplan.solvers.engine.pool import ShardPool, broadcast
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.summary import ProblemSummary, stay_length
from cacheplan.solvers.interface import Certificate

_LEAST_STEP = np.array([0.05, 0.1])  # by kind, as shares of the price scale: lets zero rise
# An overload's square is averaged over about the last sixth of the steps, and at most over 50.
# With more, the huge overloads of the first steps would slow all later ones.
_SQUARE_MEMORY, _LONGEST_SQUARE_MEMORY = 1 / 6, 50
_MEAN_MEMORY = 1 / 15  # as a share of the steps so far: flat ridges need a long average
_SAMPLE_STEPS, _FIRST_SAMPLE_STEP = 10, 1.5
_ROUNDING = 2e-14


def rounding_allowance(summary: ProblemSummary, summed: float) -> float:
    """The amount to take off a bound, so that rounding cannot lift it above the optimum."""
    return _ROUNDING * summary.totals.no_cache_cost + 2 * CAPACITY_TOLERANCE * summed


class SubgradientAscent:
    """The master of the Lagrangian relaxation: it sets the prices, and keeps the best bound.

    The shards solve the subproblems, and update their own multipliers.
    """

    def __init__(self, summary: ProblemSummary, pool: ShardPool, prices: Floats | None) -> None:
        self._summary, self._pool = summary, pool
        can_bind = summary.capacity < summary.totals.wanted_size[:, None, None]
        self.prices = np.where(can_bind, 0.0 if prices is None else prices, 0.0)
        self.bound, self.best_prices = 0.0, self.prices
        self.allowance = 0.0  # what was taken off the bound for rounding
        self._was_best = False  # whether the latest sweep gave the best bound
        self._load: Floats | None = None  # of the latest sweep
        self._mean_overload = np.zeros_like(summary.capacity)
        self._mean_square = np.zeros_like(summary.capacity)
        self._steps = 0
        self._stay_price = 0.0

    def prepare(self, plan: Stays | None, multipliers: list[pl.DataFrame] | None) -> None:
        """Give first multipliers to the shards that have none. `multipliers` are by shard."""
        shards = self._pool.size
        stay_price = self._stay_price = self._summary.stay_price(self.prices)
        jobs = [
            (
                plan and plan.take(plan.content % shards == n),
                multipliers and multipliers[n],
                stay_price,
            )
            for n in range(shards)
        ]
        self._pool.map(Shard.prepare, jobs)

    def estimate_prices(self, every: int, has_time: Callable[[], bool]) -> None:
        """Estimate each cell's level of prices quickly, from one content in `every`."""
        for done in np.linspace(0, 1, _SAMPLE_STEPS):
            if has_time():
                growth = self._growth()
                loads = broadcast(self._pool, Shard.sample_loads, self.prices, growth, every)
                load = sum(loads[1:], loads[0])
                self._move_prices(self._level(load), _FIRST_SAMPLE_STEP * (1.05 - done))
        self._steps, self._stay_price = 0, self._summary.stay_price(self.prices)
        broadcast(self._pool, Shard.guess_multipliers, self._stay_price)

    def unevenness(self) -> float:
        """How far the latest loads lie from their cells' means, as a share, weighted by price."""
        if self._load is None:
            return 0.0
        level = self._level(self._load)
        priced = np.sum(self.prices * level)
        return float(np.sum(self.prices * np.abs(self._load - level)) / priced) if priced else 0.0

    def jump_to(self, prices: Floats) -> None:
        """Go on from other `prices`."""
        self.prices, self._load = prices, None

    def step(self, price_step: float, multiplier_step: float) -> None:
        """Move the prices and the multipliers, and work out the bound that they give."""
        if self._load is not None and price_step:
            self._move_prices(self._load, price_step)
        answers = broadcast(
            self._pool,
            Shard.solve_subproblems,
            self.prices,
            multiplier_step,
            self._growth(),
            self._was_best,
        )
        terms, loads = zip(*answers, strict=True)
        self._load = sum(loads[1:], loads[0])
        priced = float((self.prices * self._summary.capacity).sum())
        allowance = rounding_allowance(self._summary, priced + sum(map(abs, terms)))
        bound = sum(terms) - priced - allowance
        self._was_best = bound > self.bound
        if self._was_best:
            self.bound, self.best_prices, self.allowance = bound, self.prices, allowance

    def moved_from(self, prices: Floats) -> float:
        """The relative distance of the current prices from `prices`, weighted by capacity."""
        distance = np.sum(np.abs(self.prices - prices) * self._summary.capacity)
        level = np.sum((self.prices + prices) * self._summary.capacity) / 2
        return float(distance / level) if level else 0.0

    def is_optimal(self) -> bool:
        """Whether the subgradient is zero: all fits at no price, and each group is served once."""
        if self._load is None or self.prices.any() or np.any(self._load > self._summary.capacity):
            return False
        return all(broadcast(self._pool, Shard.serves_each_once))

    def forget_bound(self) -> None:
        """Drop the best bound, because a rebuilt shard has lost the multipliers that proved it."""
        self.bound, self._was_best = 0.0, False

    def certificate(self, is_final: bool = False) -> Certificate:
        """The best bound with its multipliers. `is_final` also frees the shards' memory."""
        method = Shard.release if is_final else Shard.best_multipliers
        return Certificate(self.bound, pl.concat(broadcast(self._pool, method, self._was_best)))

    def _level(self, load: Floats) -> Floats:
        """Each cell's mean load, in each slot where its limit is open."""
        mean = np.sum(load * self._summary.slot_weight, axis=1, keepdims=True)
        return np.where(self._summary.capacity > 0, mean, 0.0)

    def _growth(self) -> float:
        """The factor by which the price of a typical stay has grown since the last call."""
        before, self._stay_price = self._stay_price, self._summary.stay_price(self.prices)
        return self._stay_price / before

    def _move_prices(self, load: Floats, step_size: float) -> None:
        """Scale each price by up to about `e^step_size`, in the direction of its mean overload.

        As in the Adam method, the mean overload is divided by its root mean square. It is never
        clipped: with heavy-tailed sizes, the rare large overloads are what sets a price.
        """
        overload = load - self._summary.capacity
        overload[(self.prices <= 0) & (overload < 0)] = 0.0
        self._steps += 1
        span = min(self._steps, max(1.5, _MEAN_MEMORY * self._steps))
        self._mean_overload += (overload - self._mean_overload) / span
        span = min(_LONGEST_SQUARE_MEMORY, 1 + _SQUARE_MEMORY * (self._steps - 1))
        self._mean_square += (overload**2 - self._mean_square) / span
        root_mean_square = np.sqrt(self._mean_square)
        direction = self._mean_overload / np.maximum(
            np.maximum(root_mean_square, np.abs(self._mean_overload) / 4), 1e-300
        )
        least = _LEAST_STEP * self._summary.price_scale(self.prices, stay_length(load))
        moved = self.prices + (self.prices + least) * np.expm1(step_size * direction)
        self.prices = np.maximum(0.0, moved)
