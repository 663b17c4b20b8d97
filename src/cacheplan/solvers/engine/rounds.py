"""The engine's course: ever longer rounds of bound and search, until there is reason to stop."""

import math
import sys
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.model import Problem, no_stays
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.local_search import Search
from cacheplan.solvers.engine.pool import ShardLost, Team, TeamLost
from cacheplan.solvers.engine.subgradient import Ascent
from cacheplan.solvers.engine.summary import Network, survey_network
from cacheplan.solvers.engine.tightening import Tightening
from cacheplan.solvers.engine.time_budget import Pace
from cacheplan.solvers.interface import Options, Prices, Solution, Status
from cacheplan.tables import positions_in


class _Opening(NamedTuple):
    """The first round, and the step sizes of the first ascents: for prices, and for multipliers."""

    ascent_sweeps: float
    anneal_sweeps: float
    trials: float
    step_sizes: tuple[tuple[float, float], ...]
    second_ascent: float = 2.5  # times the first
    idle_trial_growth: float = 1.5  # after trials that gained little


_COLD = _Opening(30, 20, 1, ((1.2, 0.8),))
# Large problems take their first prices from a sample, and seldom gain from trials.
_SAMPLED = _Opening(12, 8, 0.3, ((0.4, 0.8), (0.4, 0.5)), 1.8, 0.9)
_FROM_PRICES = _Opening(12, 8, 0.4, ((0.04, 1.0), (0.12, 0.7)))
_FROM_MULTIPLIERS = _Opening(24, 24, 0.4, ((0.06, 0.6), (0.12, 0.4)))
# Later, the step for prices is this share of how far the last ascent moved them, and the step for
# multipliers shrinks by the same share. Larger steps would spend an ascent on finding the way back.
_STEP_SHARE = 0.65
_LEAST_STEP_SIZES, _MOST_STEP_SIZES = (0.05, 0.1), (0.5, 0.4)
_FADING = 1.5  # the power at which step sizes fall, within an ascent
_GROWTH = 2.5  # from one run of a step to its next
_ENTRIES_TO_SAMPLE, _SAMPLED_CONTENTS, _THINNEST_SAMPLE = 50_000, 300, 24
# A gain is slight if it is below one of these shares, of the gap or of the cost.
_SLIGHT_OF_GAP, _SLIGHT_OF_COST = 0.02, 2e-5
# An ascent gains several times less than the one before it, so it rests sooner.
_ASCENT_DECLINE = 5
_TRIAL_GROWTH = 3.5
_TRIALS_PER_KNAPSACK_SWEEP = 0.4  # so that the two take about as long
_TEMPERATURE = 0.6  # times the gap for each cell and slot
_SOFT_TRIALS = 0.3  # their penalty weight: where a limit holds few contents, more must move at once
_SWEEPS_PER_TRIAL = 20  # in time, about
_LEAST_SWEEPS = 3  # with time for fewer, filling empty caches beats repairing overloaded ones
_IDLE_ROUNDS_TO_STALL, _LEAST_ROUNDS = 2, 4


def run_on(team: Team, problem: Problem, options: Options, build_seconds: float) -> Solution:
    """`problem` need not have its requests: the team's shards do."""
    network = survey_network(problem, team)
    if not network.entry_saving.any():
        free, cost = np.zeros(network.capacity.shape[:2]), network.totals.no_cache_cost
        certificate = Ascent(network, team, None).certificate()._replace(bound=cost)
        return Solution(no_stays(), Status.GAP_REACHED, cost, Prices(free, free), certificate)
    multipliers = options.warm_multipliers
    by_shard = None if multipliers is None else _by_shard(problem, multipliers, team.size)
    pace = Pace(options.clock, evaluation_seconds=build_seconds)  # they take about as long
    return _Rounds(network, team, options, pace, by_shard).solve()


def _by_shard(problem: Problem, multipliers: pl.DataFrame, shards: int) -> list[pl.DataFrame]:
    owner = positions_in(multipliers["content"], problem.arrays.content_names) % shards
    return [multipliers.filter(owner == number) for number in range(shards)]


class _GapClosed(Exception):
    pass


class _Rounds:
    def __init__(
        self,
        network: Network,
        team: Team,
        options: Options,
        pace: Pace,
        multipliers: list[pl.DataFrame] | None,
    ) -> None:
        self._options, self._pace, self._shards = options, pace, team.size
        self._multipliers = multipliers
        prices = None if options.warm_prices is None else np.stack(options.warm_prices, axis=2)
        self._ascent = Ascent(network, team, prices)
        self._search = Search(network, team, options.seed)
        self._tightening = Tightening(network, team, options, pace, self._ascent, self._search)
        self._sample = min(network.totals.contents // _SAMPLED_CONTENTS, _THINNEST_SAMPLE)
        is_large = network.totals.entries.sum() >= _ENTRIES_TO_SAMPLE and self._sample > 2
        if prices is not None:
            self._opening = _FROM_PRICES if multipliers is None else _FROM_MULTIPLIERS
        else:
            self._opening = _SAMPLED if is_large and options.most_rounds is None else _COLD
        lengths = (options.effort * length for length in self._opening[:3])
        self._ascent_sweeps, self._anneal_sweeps, self._trials = lengths
        self._opening_step_sizes = iter(self._opening.step_sizes)
        self._step_sizes = _MOST_STEP_SIZES
        self._ascent_rests = self._anneal_rests = False
        self._best_annealed = math.inf
        self._anneal_seconds = self._turn_seconds = 0.0

    def solve(self) -> Solution:
        try:
            status = self._run_rounds()
        except _GapClosed:
            status = Status.GAP_REACHED
        except TeamLost:
            status = Status.INTERRUPTED
        if self._pace.hurried and status != Status.INTERRUPTED:
            status = self._options.clock.status()
        prices, certificate = self._ascent.best_prices, None
        if self._options.wants_proof:
            with suppress(ShardLost, TeamLost):
                certificate = self._ascent.certificate(is_final=True)
        return Solution(
            self._search.best_stays,
            status,
            self._bound(),
            Prices(prices[:, :, CACHE], prices[:, :, BACKHAUL]),
            certificate,
        )

    def _run_rounds(self) -> Status:
        pace, tightening, number, idle = self._pace, self._tightening, 0, 0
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
                self._ascent_rests, self._step_sizes = False, _MOST_STEP_SIZES
                if pace.allows():
                    continue
            if not pace.allows() or pace.hurried:
                return Status.TIME_LIMIT
            if is_stalled:
                return Status.STALLED
            number += 1
        return Status.FINISHED

    def _round(self, number: int) -> None:
        """A step that has stopped paying sits the next round out, or grows more slowly."""
        self._ascent.prepare(self._options.warm_stays, self._multipliers)
        if number == 0 and self._opening is _SAMPLED:
            self._ascent.estimate_prices(self._sample, self._pace.allows_preparation)
        if number == 0 and self._options.warm_stays is not None:
            self._search.begin(self._options.warm_stays)

        tightens, tightening = self._options.wants_proof, self._tightening
        if tightening.is_about_packing():
            trials = round(_TRIALS_PER_KNAPSACK_SWEEP * tightening.knapsack_sweeps / self._shards)
            with tightening.knapsacks_meanwhile():
                self._anneal_by_trials(trials)
        else:
            has_rested = self._raise_bound(number)
            with tightening.knapsacks_meanwhile() if tightens and number > 1 else nullcontext():
                self._improve_plan(has_schedules=not has_rested)
        if tightens:
            self._check_gap()
            tightening.after_round(number)
            self._check_gap()

    def _raise_bound(self, number: int) -> bool:
        """Returns whether the ascent sat this round out."""
        has_rested = self._ascent_rests
        if has_rested:
            self._ascent_rests = False
        else:
            gain = self._ascend()
            self._ascent_rests = number > 0 and self._is_slight(gain / _ASCENT_DECLINE)
            if not self._ascent_rests:
                self._ascent_sweeps *= _GROWTH if number else self._opening.second_ascent
        return has_rested

    def _improve_plan(self, has_schedules: bool) -> None:
        search, pace = self._search, self._pace
        fresh_start = False
        if self._anneal_rests:
            self._anneal_rests = False
        # A search with less time than the last one is unlikely to beat it.
        elif pace.allows(max(self._anneal_seconds, _LEAST_SWEEPS * pace.sweep_seconds)):
            self._anneal(has_schedules)
            fresh_start = search.cost < self._best_annealed
            self._anneal_rests = not fresh_start
            self._best_annealed = min(self._best_annealed, search.cost)
        elif not len(search.best_stays.cell):
            search.fill_empty(self._ascent.prices, pace.allows_overtime)
            self._check_gap()

        before = search.cost if fresh_start else search.best_cost
        self._repack(from_best=not fresh_start)
        is_judged = self._trials > 2 * self._opening.trials
        slight = is_judged and self._is_slight(before - search.cost)
        self._trials *= self._opening.idle_trial_growth if slight else _TRIAL_GROWTH

    def _ascend(self) -> float:
        """Returns by how much the bound rose."""
        ascent, before, first_prices = self._ascent, self._ascent.bound, self._ascent.prices
        price_step, multiplier_step = next(self._opening_step_sizes, self._step_sizes)
        for done in self._pace.sweeps(round(self._ascent_sweeps), share_of_time=0.45):
            fading = (1.02 - done) ** _FADING
            ascent.step(price_step * fading, multiplier_step * fading)
            self._check_gap()
            if ascent.is_at_top():
                break
        following = _STEP_SHARE * np.array([ascent.moved_from(first_prices), multiplier_step])
        self._step_sizes = tuple(following.clip(_LEAST_STEP_SIZES, _MOST_STEP_SIZES))
        return ascent.bound - before

    def _anneal(self, has_schedules: bool) -> None:
        search, pace, prices = self._search, self._pace, self._ascent.prices
        began = self._options.clock.elapsed()
        if not has_schedules:
            self._ascent.step(0.0, 0.0)
        search.begin()
        self._check_gap()
        search.anneal(prices, pace.sweeps(round(self._anneal_sweeps), share_of_time=0.8))
        # The room that is left goes to the better contents first.
        for share in (0.6, 0.0):
            if search.cost == math.inf or pace.allows(pace.sweep_seconds):
                search.fill(share * prices)
                self._check_gap()
        self._anneal_sweeps *= _GROWTH
        self._anneal_seconds = self._options.clock.elapsed() - began
        self._turn_seconds = pace.sweep_seconds * _SWEEPS_PER_TRIAL / self._shards

    def _repack(self, from_best: bool) -> None:
        """A hurried round is the last one, and spends what time is left here."""
        search, pace, trials = self._search, self._pace, round(self._trials)

        def has_time() -> bool:
            return pace.allows(self._turn_seconds or _SWEEPS_PER_TRIAL * pace.sweep_seconds)

        if not ((trials or pace.hurried) and has_time()):
            return
        if from_best:
            search.begin(search.best_stays)
        search.begin_repacking(self._ascent.prices)
        while (trials > 0 or pace.hurried) and has_time():
            search.repack(has_time)
            self._check_gap()
            trials -= 1

    def _anneal_by_trials(self, trials: int) -> None:
        """Where limits hold few contents, trials do far more than another anneal of the whole."""
        search, pace, prices = self._search, self._pace, self._ascent.prices
        hottest = _TEMPERATURE * self._gap() / prices[:, :, CACHE].size
        search.begin(search.best_stays)
        search.begin_repacking(prices, _SOFT_TRIALS)
        # A hurried round is the last one, and spreads its cooling over the time that is left.
        for done in pace.sweeps(sys.maxsize if pace.hurried else trials, share_of_time=1.0):
            search.repack(pace.allows, hottest * (1 - done))
            self._check_gap()

    def _bound(self) -> float:
        return max(self._ascent.bound, self._tightening.bound)

    def _gap(self) -> float:
        return self._tightening.gap()

    def _is_slight(self, gain: float) -> bool:
        return gain <= max(_SLIGHT_OF_GAP * self._gap(), _SLIGHT_OF_COST * self._search.best_cost)

    def _check_gap(self) -> None:
        """A hurried run uses up its time, so that only runs that end on the clock can vary."""
        self._options.report(self._search.best_cost, self._bound())
        closed = self._gap() <= self._options.gap * self._bound() + 2 * self._ascent.allowance
        if closed and not self._pace.hurried:
            raise _GapClosed
