"""What the rounds turn to when the plain bound cannot close the gap: knapsacks, and HiGHS."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from threading import Event

import numpy as np

from cacheplan.solvers.engine import mip
from cacheplan.solvers.engine.decomposition import Decomposition
from cacheplan.solvers.engine.local_search import Search
from cacheplan.solvers.engine.pool import Team
from cacheplan.solvers.engine.subgradient import Ascent
from cacheplan.solvers.engine.summary import Network
from cacheplan.solvers.engine.time_budget import Pace
from cacheplan.solvers.interface import Options, PartOf

# HiGHS gets one short try, once the rounds have cost about as much as it will.
_OFFERS_BY_ROUND = 200, 4_000, 7_000, 12_000, 20_000, 35_000, 60_000
_NODES_OF_A_TRY = 2_000
_FREE_CAPACITY = 0.25  # capacities that are priced at less than this share of the gap do not bind
_FEW_CONTENTS, _MOST_PAIR_SLOTS = 20, 400_000
_TELLING_LIFT = 0.1  # of the gap
_KNAPSACK_SWEEPS, _KNAPSACK_GROWTH = 250, 2.5


class Tightening:
    """`bound` is the best that these steps have proven. No certificate covers it."""

    def __init__(
        self,
        network: Network,
        team: Team,
        options: Options,
        pace: Pace,
        ascent: Ascent,
        search: Search,
    ) -> None:
        self._network, self._team, self._options, self._pace = network, team, options, pace
        self._ascent, self._search = ascent, search
        self.bound = 0.0
        self._tried_whole = self._tried_contents = False
        self._decomposition: Decomposition | None = None
        self.knapsack_sweeps = float(_KNAPSACK_SWEEPS)  # in their next run

    def gap(self) -> float:
        return self._search.best_cost - max(self.bound, self._ascent.bound)

    def is_about_packing(self) -> bool:
        """Whether the knapsacks have shown that much of the gap lies in packing the limits."""
        lift = self._decomposition.bound - self._ascent.bound if self._decomposition else 0.0
        return lift > _TELLING_LIFT * self.gap()

    def after_round(self, number: int) -> None:
        offers = self._network.totals.offers
        if (
            offers <= _OFFERS_BY_ROUND[min(number, len(_OFFERS_BY_ROUND) - 1)]
            and not self._tried_whole
        ):
            self._tried_whole = True
            self._solve_whole(_NODES_OF_A_TRY)
        elif number and offers <= mip.MOST_OFFERS:
            self.solve_contents()

    def solve_contents(self) -> None:
        """Where no capacity binds, the gap lies within the contents."""
        priced = np.sum(self._ascent.best_prices * self._network.capacity)
        if self._tried_contents or priced > _FREE_CAPACITY * self.gap() or not self._pace.allows():
            return
        self._tried_contents, search, options = True, self._search, self._timed_options()
        known = max(self.bound, self._ascent.bound)
        plan, bound = mip.solve_by_content(
            self._team, self._network, options, search.best_stays, search.best_cost, known
        )
        self.bound = max(self.bound, bound)
        self._pace.allows()
        search.begin(plan)
        if search.cost == np.inf and self._pace.allows(self._pace.sweep_seconds):
            search.fill(0 * self._ascent.prices)

    def finish(self) -> None:
        """The rounds have stalled, so HiGHS may have all the time that is left."""
        if self._network.totals.offers <= 4 * mip.MOST_OFFERS:  # that count is generous
            self._solve_whole(None)

    @contextmanager
    def knapsacks_meanwhile(self) -> Iterator[None]:
        """Run the decomposition beside the block, or with one thread before it, to the same end."""
        if not (self.is_about_packing() if self._decomposition else self._has_few_contents()):
            yield
            return
        decomposition = self._decomposition = self._decomposition or Decomposition(
            mip.whole_problem(self._team),
            self._network,
            self._ascent.best_prices,
            self._ascent.certificate().multipliers,
        )
        sweeps, pace, dropped = round(self.knapsack_sweeps), self._pace.twin(), Event()
        self.knapsack_sweeps *= _KNAPSACK_GROWTH
        if self._options.threads == 1:
            decomposition.ascend(pace.sweeps(sweeps, share_of_time=0.35))
            self._pace.hurried |= pace.hurried
            yield
        else:
            progress = takewhile(lambda _: not dropped.is_set(), pace.sweeps(sweeps, 1.0))
            with ThreadPoolExecutor(1, "cacheplan") as pool:
                running = pool.submit(decomposition.ascend, progress)
                try:
                    yield
                    running.result()
                finally:
                    dropped.set()
            self._pace.hurried |= pace.hurried
        self.bound = max(self.bound, decomposition.bound)

    def _has_few_contents(self) -> bool:
        """Whether limits that hold few contents could carry the gap, and knapsacks are cheap."""
        network, capacity = self._network, self._network.capacity
        is_small = capacity <= _FEW_CONTENTS * self._search.typical_size
        priced = np.sum(self._ascent.best_prices * capacity, where=is_small)
        is_cheap = network.totals.pairs * capacity.shape[1] <= _MOST_PAIR_SLOTS
        return bool(priced > self.gap() / 2 and is_cheap and self._pace.allows())

    def _solve_whole(self, most_nodes: int | None) -> None:
        if not self._pace.allows():
            return
        problem, search = mip.whole_problem(self._team), self._search
        known = max(self.bound, self._ascent.bound)
        solution = mip.solve_whole(
            problem, self._timed_options(), search.best_stays, known, most_nodes
        )
        if solution is not None and solution.evaluation is not None:
            search.adopt(solution.stays, solution.evaluation.cost)
            self.bound = solution.lower_bound or 0.0
        self._pace.allows()

    def _timed_options(self) -> Options:
        return replace(self._options, clock=PartOf(self._options.clock, self._pace.remaining()))
