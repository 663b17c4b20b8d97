"""The engine's main loop: ever longer rounds of subgradient ascent and local search."""

import math
import sys
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.model import Problem, no_stays
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.local_search import LocalSearch
from cacheplan.solvers.engine.pool import PoolLost, ShardLost, ShardPool
from cacheplan.solvers.engine.subgradient import SubgradientAscent
from cacheplan.solvers.engine.summary import ProblemSummary, summarise
from cacheplan.solvers.engine.tightening import BoundTightening
from cacheplan.solvers.engine.time_budget import TimeBudget
from cacheplan.solvers.interface import Options, Prices, Solution, Status
from cacheplan.tables import positions_in


class _StartSchedule(NamedTuple):
    """The lengths of the first round's steps, and the step sizes of the first ascents."""

    ascent_sweeps: float
    anneal_sweeps: float
    trials: float
    step_sizes: tuple[tuple[float, float], ...]  # for the prices, and for the multipliers
    second_ascent: float = 2.5  # times the first
    idle_trial_growth: float = 1.5  # after trials that gained little


_COLD = _StartSchedule(30, 20, 1, ((1.2, 0.8),))
# Large problems take their first prices from a sample, and seldom gain from trials.
_SAMPLED = _StartSchedule(8, 6.4, 0.3, ((0.2, 1.3), (0.25, 0.5)), 2.75, 0.9)
# Where the loads differ by slot by more than this share, the first prices are balanced as well.
_UNEVEN, _BALANCING_SWEEPS = 0.25, 6
_FROM_PRICES = _StartSchedule(12, 8, 0.4, ((0.04, 1.0), (0.12, 0.7)))
_FROM_MULTIPLIERS = _StartSchedule(24, 24, 0.4, ((0.06, 0.6), (0.12, 0.4)))
# Later, the step for prices is this share of how far the last ascent moved them, and the step for
# multipliers shrinks by the same share. Larger steps would spend an ascent on finding the way back.
_STEP_SHARE = 0.65
_LEAST_STEP_SIZES, _MOST_STEP_SIZES = (0.05, 0.1), (0.5, 0.4)
_STEP_DECAY = 1.5  # the power at which step sizes fall, within an ascent
_GROWTH = 2.5  # from one run of a step to its next
_ENTRIES_TO_SAMPLE, _SAMPLED_CONTENTS, _THINNEST_SAMPLE = 50_000, 300, 24
# A gain is slight if it is below one of these shares, of the gap or of the cost.
_SLIGHT_OF_GAP, _SLIGHT_OF_COST = 0.02, 2e-5
# An ascent gains several times less than the one before it, so it is skipped sooner.
_ASCENT_DECLINE = 5
_TRIAL_GROWTH = 3.5
_TRIALS_PER_KNAPSACK_SWEEP = 0.4  # so that the two take about as long
_TEMPERATURE = 0.6  # times the gap for each cell and slot
_SOFT_TRIALS = 0.3  # their penalty weight: where a limit holds few contents, more must move at once
_SWEEPS_PER_TRIAL = 20  # in time, about
_LEAST_SWEEPS = 3  # with time for fewer, filling empty caches beats repairing overloaded ones
_IDLE_ROUNDS_TO_STALL, _LEAST_ROUNDS = 2, 4


def solve_on(pool: ShardPool, problem: Problem, options: Options, build_seconds: float) -> Solution:
    """Solve the problem whose shards are in `pool`. `problem` itself need not hold requests."""
    summary = summarise(problem, pool)
    if not summary.entry_saving.any():
        free, cost = np.zeros(summary.capacity.shape[:2]), summary.totals.no_cache_cost
        certificate = SubgradientAscent(summary, pool, None).certificate()._replace(bound=cost)
        return Solution(no_stays(), Status.GAP_REACHED, cost, Prices(free, free), certificate)
    multipliers = options.warm_multipliers
    by_shard = None if multipliers is None else _by_shard(problem, multipliers, pool.size)
    budget = TimeBudget(
        options.clock, evaluation_seconds=build_seconds
    )  # the two take about as long
    return _Rounds(summary, pool, options, budget, by_shard).solve()


def _by_shard(problem: Problem, multipliers: pl.DataFrame, shards: int) -> list[pl.DataFrame]:
    owner = positions_in(multipliers["content"], problem.arrays.content_names) % shards
    return [multipliers.filter(owner == number) for number in range(shards)]


class _GapClosed(Exception):
    """Raised to leave the rounds as soon as the incumbent is within the gap that was asked for."""

    pass


class _Rounds:
    """The state of one solve: which step runs next, and for how long."""

    def __init__(
        self,
        summary: ProblemSummary,
        pool: ShardPool,
        options: Options,
        budget: TimeBudget,
        multipliers: list[pl.DataFrame] | None,
    ) -> None:
        self._options, self._budget, self._shards = options, budget, pool.size
        self._multipliers = multipliers
        prices = None if options.warm_prices is None else np.stack(options.warm_prices, axis=2)
        self._ascent = SubgradientAscent(summary, pool, prices)
        self._search = LocalSearch(summary, pool, options.seed)
        self._tightening = BoundTightening(
            summary, pool, options, budget, self._ascent, self._search
        )
        self._sample = min(summary.totals.contents // _SAMPLED_CONTENTS, _THINNEST_SAMPLE)
        is_large = summary.totals.entries.sum() >= _ENTRIES_TO_SAMPLE and self._sample > 2
        if prices is not None:
            self._start = _FROM_PRICES if multipliers is None else _FROM_MULTIPLIERS
        else:
            self._start = _SAMPLED if is_large and options.most_rounds is None else _COLD
        lengths = (options.effort * length for length in self._start[:3])
        self._ascent_sweeps, self._anneal_sweeps, self._trials = lengths
        self._first_step_sizes = iter(self._start.step_sizes)
        self._step_sizes = _MOST_STEP_SIZES
        self._skips_ascent = self._skips_anneal = False
        self._best_annealed = math.inf
        self._anneal_seconds = self._phase_seconds = 0.0

    def solve(self) -> Solution:
        try:
            status = self._run_rounds()
        except _GapClosed:
            status = Status.GAP_REACHED
        except PoolLost:
            status = Status.INTERRUPTED
        if self._budget.cut_short and status != Status.INTERRUPTED:
            status = self._options.clock.status()
        prices, certificate = self._ascent.best_prices, None
        if self._options.wants_proof:
            with suppress(ShardLost, PoolLost):
                certificate = self._tightening.strengthen(self._ascent.certificate(is_final=True))
        return Solution(
            self._search.incumbent,
            status,
            self._bound(),
            Prices(prices[:, :, CACHE], prices[:, :, BACKHAUL]),
            certificate,
        )

    def _run_rounds(self) -> Status:
        budget, tightening, number, idle = self._budget, self._tightening, 0, 0
        while number != self._options.most_rounds:
            gap = self._gap()
            try:
                self._round(number)
                idle = idle + 1 if self._is_slight(gap - self._gap()) else 0
                is_stalled = idle >= _IDLE_ROUNDS_TO_STALL and number + 1 >= _LEAST_ROUNDS
                if is_stalled and self._options.wants_proof:
                    tightening.solve_contents()
                    self._check_gap()
                    tightening.finish()
                    self._check_gap()
            except ShardLost:
                tightening.bound = self._bound()
                self._ascent.forget_bound()
                self._skips_ascent, self._step_sizes = False, _MOST_STEP_SIZES
                if budget.allows():
                    continue
            if not budget.allows() or budget.cut_short:
                return Status.TIME_LIMIT
            if is_stalled:
                return Status.STALLED
            number += 1
        return Status.FINISHED

    def _round(self, number: int) -> None:
        """Run one round. A step that has stopped paying is skipped once, or grows more slowly."""
        self._ascent.prepare(self._options.warm_stays, self._multipliers)
        if number == 0 and self._start is _SAMPLED:
            self._estimate_prices()
        if number == 0 and self._options.warm_stays is not None:
            self._search.begin(self._options.warm_stays)

        tightens, tightening = self._options.wants_proof, self._tightening
        if tightening.is_packing_gap():
            trials = round(_TRIALS_PER_KNAPSACK_SWEEP * tightening.knapsack_sweeps / self._shards)
            with tightening.running_knapsacks():
                self._anneal_by_trials(trials)
        else:
            was_skipped = self._raise_bound(number)
            with tightening.running_knapsacks() if tightens and number > 1 else nullcontext():
                self._improve_plan(has_schedules=not was_skipped)
        if tightens:
            self._check_gap()
            tightening.after_round(number)
            self._check_gap()

    def _estimate_prices(self) -> None:
        """Find a large problem's first prices: a level for each cell, then one for each slot."""
        ascent, search, budget = self._ascent, self._search, self._budget
        ascent.estimate_prices(self._sample, budget.allows_preparation)
        for _ in budget.sweeps(1, share_of_time=0.45):
            ascent.step(0.0, 0.0)
        if ascent.unevenness() > _UNEVEN:
            search.begin()
            progress = budget.sweeps(_BALANCING_SWEEPS, share_of_time=0.3)
            ascent.jump_to(search.balance_prices(ascent.prices, progress))

    def _raise_bound(self, number: int) -> bool:
        """Run this round's subgradient ascent, or skip it. Returns whether it was skipped."""
        was_skipped = self._skips_ascent
        if was_skipped:
            self._skips_ascent = False
        else:
            gain = self._ascend()
            self._skips_ascent = number > 0 and self._is_slight(gain / _ASCENT_DECLINE)
            if not self._skips_ascent:
                self._ascent_sweeps *= _GROWTH if number else self._start.second_ascent
        return was_skipped

    def _improve_plan(self, has_schedules: bool) -> None:
        """Anneal a new plan if that still pays, and then repack."""
        search, budget = self._search, self._budget
        fresh_start = False
        if self._skips_anneal:
            self._skips_anneal = False
        # A search with less time than the last one is unlikely to beat it.
        elif budget.allows(max(self._anneal_seconds, _LEAST_SWEEPS * budget.sweep_seconds)):
            self._anneal(has_schedules)
            fresh_start = search.cost < self._best_annealed
            self._skips_anneal = not fresh_start
            self._best_annealed = min(self._best_annealed, search.cost)
        elif not len(search.incumbent.cell):
            search.fill_empty(self._ascent.prices, budget.allows_overtime)
            self._check_gap()

        before = search.cost if fresh_start else search.incumbent_cost
        self._repack(from_best=not fresh_start)
        is_judged = self._trials > 2 * self._start.trials
        slight = is_judged and self._is_slight(before - search.cost)
        self._trials *= self._start.idle_trial_growth if slight else _TRIAL_GROWTH

    def _ascend(self) -> float:
        """Run a series of subgradient steps, and return by how much the bound rose."""
        ascent, before, first_prices = self._ascent, self._ascent.bound, self._ascent.prices
        price_step, multiplier_step = next(self._first_step_sizes, self._step_sizes)
        for done in self._budget.sweeps(round(self._ascent_sweeps), share_of_time=0.45):
            decay = (1.02 - done) ** _STEP_DECAY
            ascent.step(price_step * decay, multiplier_step * decay)
            self._check_gap()
            if ascent.is_optimal():
                break
        following = _STEP_SHARE * np.array([ascent.moved_from(first_prices), multiplier_step])
        self._step_sizes = tuple(following.clip(_LEAST_STEP_SIZES, _MOST_STEP_SIZES))
        return ascent.bound - before

    def _anneal(self, has_schedules: bool) -> None:
        """Turn the subproblems' schedules into a feasible plan."""
        search, budget, prices = self._search, self._budget, self._ascent.prices
        began = self._options.clock.elapsed()
        if not has_schedules:
            self._ascent.step(0.0, 0.0)
        search.begin()
        self._check_gap()
        search.anneal(prices, budget.sweeps(round(self._anneal_sweeps), share_of_time=0.8))
        self._check_gap()
        # The room that is left goes to the better contents first.
        for share in (0.6, 0.0):
            if search.cost == math.inf or budget.allows(budget.sweep_seconds):
                search.fill(share * prices)
                self._check_gap()
        self._anneal_sweeps *= _GROWTH
        self._anneal_seconds = self._options.clock.elapsed() - began
        self._phase_seconds = budget.sweep_seconds * _SWEEPS_PER_TRIAL / self._shards

    def _repack(self, from_best: bool) -> None:
        """Run this round's repacking trials. A round that was cut short uses all the time left."""
        search, budget, trials = self._search, self._budget, round(self._trials)

        def has_time() -> bool:
            return budget.allows(self._phase_seconds or _SWEEPS_PER_TRIAL * budget.sweep_seconds)

        if not ((trials or budget.cut_short) and has_time()):
            return
        if from_best:
            search.begin(search.incumbent)
        search.begin_repacking(self._ascent.prices)
        while (trials > 0 or budget.cut_short) and has_time():
            search.repack(has_time)
            self._check_gap()
            trials -= 1

    def _anneal_by_trials(self, trials: int) -> None:
        """Run simulated annealing over repacking trials, starting from the incumbent.

        Where limits hold few contents, this gains far more than annealing the whole plan again.
        """
        search, budget, prices = self._search, self._budget, self._ascent.prices
        hottest = _TEMPERATURE * self._gap() / prices[:, :, CACHE].size
        search.begin(search.incumbent)
        search.begin_repacking(prices, _SOFT_TRIALS)
        # A round that was cut short is the last one, and cools over all the time that is left.
        for done in budget.sweeps(sys.maxsize if budget.cut_short else trials, share_of_time=1.0):
            search.repack(budget.allows, hottest * (1 - done))
            self._check_gap()

    def _bound(self) -> float:
        return max(self._ascent.bound, self._tightening.bound)

    def _gap(self) -> float:
        return self._tightening.gap()

    def _is_slight(self, gain: float) -> bool:
        return gain <= max(
            _SLIGHT_OF_GAP * self._gap(), _SLIGHT_OF_COST * self._search.incumbent_cost
        )

    def _check_gap(self) -> None:
        """Report progress, and raise `_GapClosed` if the incumbent is good enough.

        A run that was cut short goes on to its time limit, so that only runs which end on the clock
        can differ from each other.
        """
        self._options.report(self._search.incumbent_cost, self._bound())
        closed = self._gap() <= self._options.gap * self._bound() + 2 * self._ascent.allowance
        if closed and not self._budget.cut_short:
            raise _GapClosed
