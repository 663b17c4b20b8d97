"""The local search for a plan: best responses under capacity penalties that grow gradually.

Each capacity carries an augmented Lagrangian penalty. While it is small, contents trade places
freely and the prices keep the loads near the limits. As it grows, large contents come to rest first
and small ones fill the gaps. An exact penalty then clears the last overloads, and sweeps under hard
limits finish the plan.
"""

import math
from collections.abc import Callable, Iterable
from itertools import takewhile

import numpy as np

from cacheplan.base import Floats
from cacheplan.model import Stays, join_stays, no_stays
from cacheplan.solvers.engine.kernels.records import LIMIT, Records
from cacheplan.solvers.engine.pool import ShardPool, broadcast, scatter
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.summary import ProblemSummary, stay_length

# Over an anneal, each pair of figures runs from its first to its second. Penalties are in units of
# a stay's price; a weight of 1 adds that price for an overload of one typical content.
_PENALTY_WEIGHT = 0.025, 4.5
_OVERLOAD_PRICE, _OVERLOAD_PRICE_FROM = (0.08, 10.0), 0.77
_RADIUS, _RADIUS_UNTIL = (0.35, 10.0), 0.95
_MULTIPLIER_STEP = 0.3, 0.6
_NOISE = 0.02
_PRICE_STEP = 0.35
_BALANCING_WEIGHT = 0.25
_TRIAL_SWEEPS, _SHORT_TRIAL_SWEEPS = 24, 10
# A limit that stays overloaded has its penalty raised early, and slowly lowered again.
_PENALTY_GROWTH, _PENALTY_DECAY = 0.1, 0.02
# A pair is visited if it could pay this share of the prices.
_CANDIDATE_SHARE = 0.8
# Shards that share a block would all answer the same overload, so each is shown only part of it.
_DAMPING = 0.75


def _interpolate(ends: tuple[float, float], done: float) -> float:
    """The value a share `done` of the way between two `ends`, on a geometric scale."""
    return float(ends[0] * (ends[1] / ends[0]) ** done)


class LocalSearch:
    """The master of the local search: it sets the penalties, and keeps the incumbent.

    The current plan lives in the shards, and may be infeasible. The incumbent is the best feasible
    one.
    """

    def __init__(self, summary: ProblemSummary, pool: ShardPool, seed: int) -> None:
        self._summary, self._pool = summary, pool
        self._random = np.random.default_rng(seed)
        runs = len(summary.block_starts)
        self._starts = summary.block_starts[np.unique(np.arange(pool.phases) * runs // pool.phases)]
        starts = self._starts.tolist()
        self._blocks = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
        self._blocks += [slice(-1, -1)] * (pool.phases - len(starts))  # more phases than cells
        self._limits = np.zeros(summary.capacity.shape, LIMIT)
        self._limits["capacity"] = summary.safe_capacity
        self.typical_size = np.ones((len(summary.capacity), 1, 1))  # of a stay, by cell
        self._length = stay_length(self._limits["load"])
        self.cost = math.inf  # of the current plan, when it was last found feasible
        self.incumbent_cost, self.incumbent = summary.totals.no_cache_cost, no_stays()

    def begin(self, plan: Stays | None = None) -> None:
        """Start from a plan, which may overload, or else from the ascent's last schedules."""
        sizes, squares = np.sum(scatter(self._pool, Shard.begin_search, plan), axis=0)
        smallest = self._summary.capacity.max(axis=1).min(axis=1)
        size = np.divide(squares, sizes, out=smallest, where=sizes > 0)
        self.typical_size[:, 0, 0] = np.where(size > 0, size, 1.0)
        self.update_incumbent()
        self._length = stay_length(self._limits["load"])

    def balance_prices(self, prices: Floats, progress: Iterable[float]) -> Floats:
        """Improve `prices` by the method of multipliers, with a sweep for each item of `progress`.

        Each pair sees the loads that the pairs before it left. So they do not all rush to the
        cheapest slot, as they do in the ascent, and prices that differ widely by slot emerge fast.
        """
        limits = self._limits
        broadcast(self._pool, Shard.update_values, 0.0, 0.0)
        for _ in progress:
            scale = self._summary.price_scale(prices, self._length)
            weight = _BALANCING_WEIGHT * scale / self.typical_size
            limits["price"], limits["penalty_weight"], limits["overload_price"] = prices, weight, 0
            self._select_candidates(_CANDIDATE_SHARE * prices)
            for phase in range(self._pool.phases):
                self._run_phase(phase, Shard.sweep_responses, 0.0, 0.0, soft=True)
            prices = np.maximum(0.0, prices + weight * (limits["load"] - limits["capacity"]))
        self.cost = math.inf
        return prices

    def anneal(self, prices: Floats, progress: Iterable[float]) -> None:
        """Sweep once for each value of `progress`, under penalties that grow as it nears 1."""
        limits, scale = self._limits, self._summary.price_scale(prices, self._length)
        self._select_candidates(_CANDIDATE_SHARE * prices)
        limits["price"] = prices
        penalty_factor = np.ones_like(prices)
        for done in progress:
            weight = (
                _interpolate(_PENALTY_WEIGHT, done) * penalty_factor * scale / self.typical_size
            )
            late = (done - _OVERLOAD_PRICE_FROM) / (1 - _OVERLOAD_PRICE_FROM)
            limits["penalty_weight"] = weight
            limits["overload_price"] = (
                _interpolate(_OVERLOAD_PRICE, late) * penalty_factor * scale if late > 0 else 0.0
            )
            radius = (
                _interpolate(_RADIUS, done / _RADIUS_UNTIL) if done < _RADIUS_UNTIL else math.inf
            )
            broadcast(self._pool, Shard.update_values, radius, _interpolate(_MULTIPLIER_STEP, done))
            for phase in range(self._pool.phases):
                self._run_phase(phase, Shard.sweep_responses, _NOISE, radius, soft=True)
            overload = limits["load"] - limits["capacity"]
            limits["price"] = np.maximum(0.0, limits["price"] + _PRICE_STEP * weight * overload)
            penalty_factor *= np.where(
                overload > 0, 1 + _PENALTY_GROWTH * done**2, 1 - _PENALTY_DECAY
            )
            np.clip(penalty_factor, 1.0, 1e9, out=penalty_factor)
        broadcast(self._pool, Shard.update_values, math.inf, 0.0)
        self.update_incumbent()

    def fill(self, prices: Floats, has_time: Callable[[], bool] = lambda: True) -> None:
        """Sweep once under hard limits. A whole sweep makes any plan feasible."""
        limits = self._limits
        limits["price"], limits["penalty_weight"], limits["overload_price"] = prices, 0.0, math.inf
        self._select_candidates(prices)
        for phase in self._phases(has_time):
            self._run_phase(phase, Shard.sweep_responses, 0.0, math.inf)
        self.update_incumbent()

    def fill_empty(self, prices: Floats, has_time: Callable[[], bool]) -> None:
        """Fill empty caches greedily, which is quick and is feasible wherever it stops."""
        if has_time():
            self.begin(no_stays())
            self.fill(_CANDIDATE_SHARE * prices, has_time)

    def begin_repacking(self, prices: Floats, penalty_weight: float = 1.0) -> None:
        """Set the prices and penalties from which each repacking trial starts."""
        limits, scale = self._limits, self._summary.price_scale(prices, self._length)
        limits["price"], limits["overload_price"] = prices, scale
        limits["penalty_weight"] = penalty_weight * scale / self.typical_size
        self._select_candidates(_CANDIDATE_SHARE * prices)

    def repack(self, has_time: Callable[[], bool], temperature: float | None = None) -> None:
        """Run one trial for each shard in each cell. The plan is feasible between phases.

        With a `temperature` the trials are shorter, and some that lose are kept.
        """
        arguments = (
            (_TRIAL_SWEEPS, 0.0) if temperature is None else (_SHORT_TRIAL_SWEEPS, temperature)
        )
        if sum(
            self._run_phase(phase, Shard.repack, *arguments) for phase in self._phases(has_time)
        ):
            self.update_incumbent()

    def update_incumbent(self) -> None:
        """Make the current plan the incumbent if it is feasible and cheaper.

        The loads are recounted first, because rounding makes them drift as sizes come and go.
        """
        costs, loads = zip(*broadcast(self._pool, Shard.recount), strict=True)
        self._limits["load"] = load = sum(loads)
        fits = np.all(2 * load <= self._summary.safe_capacity + self._summary.capacity)
        self.cost = sum(costs) if fits else math.inf
        if self.cost < self.incumbent_cost:
            self.incumbent = join_stays(broadcast(self._pool, Shard.stays))
            self.incumbent_cost = self.cost

    def offer_incumbent(self, plan: Stays, cost: float) -> None:
        """Make a feasible plan from another method the incumbent, if it is cheaper."""
        if cost < self.incumbent_cost:
            self.incumbent, self.incumbent_cost = plan, cost

    def _select_candidates(self, prices: Floats) -> None:
        broadcast(self._pool, Shard.select_candidates, prices, self._starts)

    def _phases(self, has_time: Callable[[], bool]) -> Iterable[int]:
        return takewhile(lambda _: has_time(), range(self._pool.phases))

    def _run_phase(
        self,
        phase: int,
        visit: Callable[..., tuple[int, Floats]],
        *arguments: float,
        soft: bool = False,
    ) -> int:
        """Have each shard visit one block of cells, which rotate from phase to phase.

        No two shards share a content or, with a phase for each shard, a cell. So each visit sees
        true loads, and the outcome does not depend on which shard is faster. With fewer phases, the
        shards that meet in a block split its free capacity.
        """
        size, phases = self._pool.size, self._pool.phases
        rotated = self._blocks[phase:] + self._blocks[:phase]
        shares = [
            _shared_limits(self._limits[block], len(range(place, size, phases)), soft)
            for place, block in enumerate(rotated)
        ]
        jobs = [
            (rotated[shard % phases].start, shares[shard % phases], seed, *arguments)
            for shard, seed in enumerate(self._random.integers(2**63, size=size).tolist())
        ]
        counts, loads = zip(*self._pool.map(visit, jobs), strict=True)
        for place, block in enumerate(rotated):
            first, *others = loads[place::phases]
            before = self._limits["load"][block]
            self._limits["load"][block] = sum((load - before for load in others), first)
        return int(sum(counts))


def _shared_limits(limits: Records, shards: int, soft: bool) -> Records:
    """The limits to show each of several `shards` that change their loads at the same time.

    Under hard limits each gets an equal part of the room, and must clear all of an overload.
    """
    if shards == 1:
        return limits
    share, room = limits.copy(), limits["capacity"] - limits["load"]
    room = room / shards**_DAMPING if soft else np.minimum(room, room / shards)
    share["capacity"] = limits["load"] + room
    return share
