"""The plan search: best responses under limits that harden gradually.

Each capacity carries an augmented Lagrangian penalty. While it is soft, contents trade places
freely and the prices keep the loads near the limits. As it stiffens, large contents settle first
and small ones fill the gaps. A price on overload then clears the last of it, and hard limits
finish the plan.
"""

import math
from collections.abc import Callable, Iterable
from itertools import takewhile

import numpy as np

from cacheplan.base import Floats
from cacheplan.model import Stays, join_stays, no_stays
from cacheplan.solvers.engine.kernels.records import LIMIT, Records
from cacheplan.solvers.engine.pool import Team, deal, everyone
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.summary import Network, stay_length

# Each runs from the first figure to the second, geometrically. Penalties are in units of a stay's
# price; a weight of 1 adds that price for an overload of one typical content.
_PENALTY_WEIGHT = 0.025, 4.5
_OVERLOAD_PRICE, _OVERLOAD_PRICE_FROM = (0.08, 10.0), 0.77
_RADIUS, _RADIUS_UNTIL = (0.35, 10.0), 0.95
_MULTIPLIER_STEP = 0.3, 0.6
_NOISE = 0.02
_PRICE_STEP = 0.35
_TRIAL_SWEEPS, _SHORT_TRIAL_SWEEPS = 24, 10
# A limit that stays overloaded hardens ahead of the others, and slowly relaxes again.
_HARDENING, _RELAXING = 0.1, 0.02
# A pair is visited if it could pay this share of the prices.
_IN_REACH = 0.8
# Shards that share a block would all answer the same overload, so each is shown only part of it.
_DAMPING = 0.75


def _between(ends: tuple[float, float], done: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** done)


class Search:
    def __init__(self, network: Network, team: Team, seed: int) -> None:
        self._network, self._team = network, team
        self._random = np.random.default_rng(seed)
        runs = len(network.block_starts)
        self._starts = network.block_starts[np.unique(np.arange(team.turns) * runs // team.turns)]
        starts = self._starts.tolist()
        self._blocks = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
        self._blocks += [slice(-1, -1)] * (team.turns - len(starts))  # more turns than cells
        self._limits = np.zeros(network.capacity.shape, LIMIT)
        self._limits["capacity"] = network.safe_capacity
        self.typical_size = np.ones((len(network.capacity), 1, 1))  # of a stay, by cell
        self._length = stay_length(self._limits["load"])
        self.cost = math.inf  # of the current plan, when it was last found feasible
        self.best_cost, self.best_stays = network.totals.no_cache_cost, no_stays()

    def begin(self, plan: Stays | None = None) -> None:
        """Start from a plan, which may overload, or else from the ascent's last schedules."""
        sizes, squares = np.sum(deal(self._team, Shard.begin_search, plan), axis=0)
        smallest = self._network.capacity.max(axis=1).min(axis=1)
        size = np.divide(squares, sizes, out=smallest, where=sizes > 0)
        self.typical_size[:, 0, 0] = np.where(size > 0, size, 1.0)
        self.take_stock()
        self._length = stay_length(self._limits["load"])

    def anneal(self, prices: Floats, progress: Iterable[float]) -> None:
        limits, scale = self._limits, self._network.price_scale(prices, self._length)
        self._focus(_IN_REACH * prices)
        limits["price"] = prices
        hardness = np.ones_like(prices)
        for done in progress:
            weight = _between(_PENALTY_WEIGHT, done) * hardness * scale / self.typical_size
            late = (done - _OVERLOAD_PRICE_FROM) / (1 - _OVERLOAD_PRICE_FROM)
            limits["penalty_weight"] = weight
            limits["overload_price"] = (
                _between(_OVERLOAD_PRICE, late) * hardness * scale if late > 0 else 0.0
            )
            radius = _between(_RADIUS, done / _RADIUS_UNTIL) if done < _RADIUS_UNTIL else math.inf
            everyone(self._team, Shard.revalue, radius, _between(_MULTIPLIER_STEP, done))
            for turn in range(self._team.turns):
                self._take_turn(turn, Shard.respond, _NOISE, radius, soft=True)
            overload = limits["load"] - limits["capacity"]
            limits["price"] = np.maximum(0.0, limits["price"] + _PRICE_STEP * weight * overload)
            hardness *= np.where(overload > 0, 1 + _HARDENING * done**2, 1 - _RELAXING)
            np.clip(hardness, 1.0, 1e9, out=hardness)
        everyone(self._team, Shard.revalue, math.inf, 0.0)
        self.take_stock()

    def fill(self, prices: Floats, has_time: Callable[[], bool] = lambda: True) -> None:
        """A sweep under hard limits. A whole one leaves any plan feasible."""
        limits = self._limits
        limits["price"], limits["penalty_weight"], limits["overload_price"] = prices, 0.0, math.inf
        self._focus(prices)
        for turn in self._turns(has_time):
            self._take_turn(turn, Shard.respond, 0.0, math.inf)
        self.take_stock()

    def fill_empty(self, prices: Floats, has_time: Callable[[], bool]) -> None:
        """The quickest plan there is, and feasible wherever it stops."""
        if has_time():
            self.begin(no_stays())
            self.fill(_IN_REACH * prices, has_time)

    def begin_repacking(self, prices: Floats, penalty_weight: float = 1.0) -> None:
        limits, scale = self._limits, self._network.price_scale(prices, self._length)
        limits["price"], limits["overload_price"] = prices, scale
        limits["penalty_weight"] = penalty_weight * scale / self.typical_size
        self._focus(_IN_REACH * prices)

    def repack(self, has_time: Callable[[], bool], temperature: float | None = None) -> None:
        """One trial for each shard in each cell. The plan is feasible between turns.

        With a `temperature` the trials are shorter, and some that lose are kept.
        """
        terms = (_TRIAL_SWEEPS, 0.0) if temperature is None else (_SHORT_TRIAL_SWEEPS, temperature)
        if sum(self._take_turn(turn, Shard.repack, *terms) for turn in self._turns(has_time)):
            self.take_stock()

    def take_stock(self) -> None:
        """Recount the loads, which drift as sizes come and go, and keep the plan if it is best."""
        costs, loads = zip(*everyone(self._team, Shard.tally), strict=True)
        self._limits["load"] = load = sum(loads)
        fits = np.all(2 * load <= self._network.safe_capacity + self._network.capacity)
        self.cost = sum(costs) if fits else math.inf
        if self.cost < self.best_cost:
            self.best_stays = join_stays(everyone(self._team, Shard.stays))
            self.best_cost = self.cost

    def adopt(self, plan: Stays, cost: float) -> None:
        """Keep a feasible plan from elsewhere, if it is best."""
        if cost < self.best_cost:
            self.best_stays, self.best_cost = plan, cost

    def _focus(self, prices: Floats) -> None:
        everyone(self._team, Shard.focus, prices, self._starts)

    def _turns(self, has_time: Callable[[], bool]) -> Iterable[int]:
        return takewhile(lambda _: has_time(), range(self._team.turns))

    def _take_turn(
        self, turn: int, visit: Callable[..., tuple[int, Floats]], *terms: float, soft: bool = False
    ) -> int:
        """Each shard visits one block of cells. They rotate, as in a Latin square.

        No two shards share a content or, given a turn for each, a cell. So each visit sees true
        loads, and the outcome does not depend on which shard is faster. With fewer turns, the
        shards that meet in a block split its room between them.
        """
        size, turns = self._team.size, self._team.turns
        dealt = self._blocks[turn:] + self._blocks[:turn]
        shares = [
            _share(self._limits[block], len(range(place, size, turns)), soft)
            for place, block in enumerate(dealt)
        ]
        jobs = [
            (dealt[shard % turns].start, shares[shard % turns], seed, *terms)
            for shard, seed in enumerate(self._random.integers(2**63, size=size).tolist())
        ]
        counts, loads = zip(*self._team.each(visit, jobs), strict=True)
        for place, block in enumerate(dealt):
            first, *others = loads[place::turns]
            before = self._limits["load"][block]
            self._limits["load"][block] = sum((load - before for load in others), first)
        return int(sum(counts))


def _share(limits: Records, shards: int, soft: bool) -> Records:
    """`limits` as each of several `shards` must see them, to change their loads all at once.

    Under hard limits each gets an equal part of the room, and must clear all of an overload.
    """
    if shards == 1:
        return limits
    share, room = limits.copy(), limits["capacity"] - limits["load"]
    room = room / shards**_DAMPING if soft else np.minimum(room, room / shards)
    share["capacity"] = limits["load"] + room
    return share
