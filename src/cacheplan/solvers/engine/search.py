"""The plan search: best responses under limits that harden gradually.

Each capacity carries an augmented Lagrangian penalty. While it is soft, contents trade places
freely and the prices keep the loads near the limits. As it stiffens, large contents settle first
and small ones fill the gaps. Fines then clear the last overloads, and hard limits finish the plan.
"""

from collections.abc import Iterable

import numpy as np

from cacheplan.model.arrays import Floats
from cacheplan.model.rules import CAPACITY_TOLERANCE
from cacheplan.model.stays import Stays, join_stays, no_stays
from cacheplan.solvers.engine.kernels.records import LIMIT
from cacheplan.solvers.engine.network import Network
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.team import Team, everyone
from cacheplan.solvers.engine.tuning import P


class Search:
    def __init__(self, network: Network, team: Team, seed: int) -> None:
        self._network, self._team = network, team
        self._random = np.random.default_rng(seed)
        self._limits = np.zeros(network.capacity.shape, LIMIT)
        self._limits["capacity"] = network.capacity
        self.best_cost, self.best_stays = network.no_cache_cost, no_stays()

    def begin(self, start: Stays | None = None) -> None:
        """Start from a plan, which may overload, or else from the ascent's last schedules."""
        sizes, squares = np.sum(everyone(self._team, Shard.begin_search, start), axis=0)
        least = self._network.capacity.min(axis=(1, 2))
        self._grain = np.where(sizes > 0, squares / np.maximum(sizes, 1e-300), least)
        self._grain[self._grain <= 0] = 1.0
        self.keep_if_best()

    def anneal(self, prices: Floats, progress: Iterable[float]) -> None:
        network, limits = self._network, self._limits
        self._focus(network.update_price + P.act * prices.sum(axis=2).min(axis=1))
        scale = network.stay_price(prices)[:, None, None] * [P.rc, 1.0]
        limits["price"] = prices
        for done in progress:
            stiffness = P.r0 * (P.r1 / P.r0) ** done * scale / self._grain[:, None, None]
            limits["stiffness"] = stiffness
            late = (done - P.wz) / (1 - P.wz)
            limits["fine"] = scale * P.w0 * (P.w1 / P.w0) ** late if late > 0 else 0.0
            changed = self._sweep(P.n0 * (P.n1 / P.n0) ** done, int(P.ms))
            overload = limits["load"] - limits["capacity"]
            limits["price"] = np.maximum(0.0, limits["price"] + P.eta * stiffness * overload)
            if P.log:
                print(f"{done:.2f}", changed, (overload > 0).sum(), limits["price"].mean((0, 1)))

    def finish(self, prices: Floats, shares: Iterable[float]) -> None:
        """Under hard limits, offer the room that is left at falling `shares` of `prices`."""
        limits = self._limits
        self.keep_if_best()
        limits["stiffness"], limits["fine"] = 0.0, np.inf
        for share in shares:
            limits["price"] = share * prices
            self._focus(self._network.update_price + limits["price"].sum(axis=2).min(axis=1))
            if not self._sweep(noise=0.0, longest_sleep=0) and not limits["price"].any():
                break
        self.keep_if_best()

    def keep_if_best(self) -> None:
        costs, loads = zip(*everyone(self._team, Shard.tally), strict=True)
        self._limits["load"] = load = sum(loads)
        fits = np.all(load <= self._network.capacity * (1 + CAPACITY_TOLERANCE / 10))
        if fits and sum(costs) < self.best_cost:
            self.best_stays = join_stays(everyone(self._team, Shard.stays))
            self.best_cost = sum(costs)

    def _focus(self, least_appeal: Floats) -> None:
        everyone(self._team, Shard.focus, least_appeal, self._network.block_starts)

    def _sweep(self, noise: float, longest_sleep: int) -> int:
        """Visit all pairs. Shards take the blocks of cells in rotation, as in a Latin square.

        No two shards share a content or, in one turn, a cell. So each response sees true loads,
        and the outcome does not depend on which shard is faster.
        """
        shards, starts = self._team.size, self._network.block_starts.tolist()
        blocks = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
        blocks += [slice(-1, -1)] * (shards - len(blocks))
        changed = 0
        for turn in range(shards):
            dealt = blocks[turn:] + blocks[:turn]
            seeds = self._random.integers(2**63, size=shards).tolist()
            jobs = [
                (block.start, self._limits[block], noise, longest_sleep, seed)
                for block, seed in zip(dealt, seeds, strict=True)
            ]
            for block, answer in zip(dealt, self._team.each(Shard.respond, jobs), strict=True):
                changed += answer[0]
                self._limits["load"][block] = answer[1]
        return changed
