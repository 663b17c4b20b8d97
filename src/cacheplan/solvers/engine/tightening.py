"""Tighten the bound where the Lagrangian relaxation leaves a gap, with knapsacks or HiGHS."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from threading import Event

import numpy as np

from cacheplan.model import KnapsackCertificate
from cacheplan.solvers.engine import mip
from cacheplan.solvers.engine.decomposition import LagrangianDecomposition
from cacheplan.solvers.engine.local_search import LocalSearch
from cacheplan.solvers.engine.pool import ShardPool
from cacheplan.solvers.engine.subgradient import SubgradientAscent
from cacheplan.solvers.engine.summary import ProblemSummary
from cacheplan.solvers.engine.time_budget import TimeBudget
from cacheplan.solvers.interface import Certificate, Options, PartOf

# HiGHS gets one short try, once the rounds have cost about as much as it will.
_ASSIGNMENTS_BY_ROUND = 200, 4_000, 7_000, 12_000, 20_000, 35_000, 60_000
_NODES_OF_FIRST_TRY = 2_000
_FREE_CAPACITY = 0.25  # capacities that are priced at less than this share of the gap do not bind
_FEW_CONTENTS, _MOST_PAIR_SLOTS = 20, 400_000
_SIGNIFICANT_LIFT = 0.1  # of the gap
_KNAPSACK_SWEEPS, _KNAPSACK_GROWTH = 250, 2.5


class BoundTightening:
    """Decides when to run the Lagrangian decomposition and HiGHS, and keeps their best bound."""

    def __init__(
        self,
        summary: ProblemSummary,
        pool: ShardPool,
        options: Options,
        budget: TimeBudget,
        ascent: SubgradientAscent,
        search: LocalSearch,
    ) -> None:
        self._summary, self._pool, self._options, self._budget = summary, pool, options, budget
        self._ascent, self._search = ascent, search
        self.bound = 0.0
        self._tried_whole = self._tried_contents = False
        self._decomposition: LagrangianDecomposition | None = None
        self._knapsack_bound = 0.0  # of the decomposition's last run that was not cancelled
        self._knapsack_certificate: KnapsackCertificate | None = None
        self.knapsack_sweeps = float(_KNAPSACK_SWEEPS)  # in their next run

    def gap(self) -> float:
        """The incumbent's cost less the best bound of any kind."""
        return self._search.incumbent_cost - max(self.bound, self._ascent.bound)

    def strengthen(self, certificate: Certificate) -> Certificate:
        """Add the decomposition's prices to the ascent's certificate, if they prove more."""
        if self._knapsack_bound <= certificate.bound:
            return certificate
        return certificate._replace(
            bound=self._knapsack_bound, knapsacks=self._knapsack_certificate
        )

    def is_packing_gap(self) -> bool:
        """Whether the knapsacks have shown that much of the gap lies in packing the limits."""
        lift = self._decomposition.bound - self._ascent.bound if self._decomposition else 0.0
        return lift > _SIGNIFICANT_LIFT * self.gap()

    def after_round(self, number: int) -> None:
        """Give HiGHS the whole problem once, or else single contents, if they are small enough."""
        assignments = self._summary.totals.assignments
        if (
            assignments <= _ASSIGNMENTS_BY_ROUND[min(number, len(_ASSIGNMENTS_BY_ROUND) - 1)]
            and not self._tried_whole
        ):
            self._tried_whole = True
            self._solve_whole(_NODES_OF_FIRST_TRY)
        elif number and assignments <= mip.MOST_ASSIGNMENTS:
            self.solve_contents()

    def solve_contents(self) -> None:
        """Solve each content alone with HiGHS, once, if the capacities hardly bind."""
        priced = np.sum(self._ascent.best_prices * self._summary.capacity)
        if (
            self._tried_contents
            or priced > _FREE_CAPACITY * self.gap()
            or not self._budget.allows()
        ):
            return
        self._tried_contents, search, options = True, self._search, self._timed_options()
        known = max(self.bound, self._ascent.bound)
        plan, bound = mip.solve_by_content(
            self._pool, self._summary, options, search.incumbent, search.incumbent_cost, known
        )
        self.bound = max(self.bound, bound)
        self._budget.allows()
        search.begin(plan)
        if search.cost == np.inf and self._budget.allows(self._budget.sweep_seconds):
            search.fill(0 * self._ascent.prices)

    def finish(self) -> None:
        """Give HiGHS all the time that is left, after the rounds have stalled."""
        if self._summary.totals.assignments <= 4 * mip.MOST_ASSIGNMENTS:  # that count is generous
            self._solve_whole(None)

    @contextmanager
    def running_knapsacks(self) -> Iterator[None]:
        """Run the decomposition while the `with` block runs, if it is likely to pay.

        With one thread it runs before the block instead, and gives the same result.
        """
        if not (self.is_packing_gap() if self._decomposition else self._has_few_contents()):
            yield
            return
        decomposition = self._decomposition = self._decomposition or LagrangianDecomposition(
            mip.whole_problem(self._pool),
            self._summary,
            self._ascent.best_prices,
            self._ascent.certificate().multipliers,
        )
        sweeps, budget = round(self.knapsack_sweeps), self._budget.for_other_thread()
        self.knapsack_sweeps *= _KNAPSACK_GROWTH
        if self._options.threads == 1:
            decomposition.ascend(budget.sweeps(sweeps, share_of_time=0.35))
            self._budget.cut_short |= budget.cut_short
            yield
        else:
            cancelled = Event()
            progress = takewhile(lambda _: not cancelled.is_set(), budget.sweeps(sweeps, 1.0))
            with ThreadPoolExecutor(1, "cacheplan") as executor:
                running = executor.submit(decomposition.ascend, progress)
                try:
                    yield
                    running.result()
                finally:
                    cancelled.set()
            self._budget.cut_short |= budget.cut_short
        self.bound = max(self.bound, decomposition.bound)
        self._knapsack_bound = decomposition.bound
        self._knapsack_certificate = decomposition.certificate()

    def _has_few_contents(self) -> bool:
        """Whether limits that hold few contents could carry the gap, and knapsacks are cheap."""
        summary, capacity = self._summary, self._summary.capacity
        is_small = capacity <= _FEW_CONTENTS * self._search.typical_size
        priced = np.sum(self._ascent.best_prices * capacity, where=is_small)
        is_cheap = summary.totals.pairs * capacity.shape[1] <= _MOST_PAIR_SLOTS
        return bool(priced > self.gap() / 2 and is_cheap and self._budget.allows())

    def _solve_whole(self, most_nodes: int | None) -> None:
        if not self._budget.allows():
            return
        problem, search = mip.whole_problem(self._pool), self._search
        known = max(self.bound, self._ascent.bound)
        solution = mip.solve_whole(
            problem, self._timed_options(), search.incumbent, known, most_nodes
        )
        if solution is not None and solution.evaluation is not None:
            search.offer_incumbent(solution.stays, solution.evaluation.cost)
            self.bound = solution.lower_bound or 0.0
        self._budget.allows()

    def _timed_options(self) -> Options:
        return replace(self._options, clock=PartOf(self._options.clock, self._budget.remaining()))
