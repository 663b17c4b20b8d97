"""Fit the engine's sweeps into the time that is left."""

import math
from collections.abc import Iterator

from cacheplan.solvers.interface import Clock

_SWEEPS_TO_JUDGE_SPEED = 8


def grace_period(clock: Clock) -> float:
    """How far a run may pass its time limit rather than end with empty caches."""
    return 0.05 * clock.limit + 0.25


def can_overrun(clock: Clock, seconds: float) -> bool:
    """Whether `seconds` more would end within the time limit and its grace period."""
    return clock.elapsed() + seconds < clock.limit + grace_period(clock)


class TimeBudget:
    """The time left for solving, after a reserve for finishing and evaluating the plan.

    Steps are measured in sweeps, not seconds, so a run can be repeated. The clock only ever
    shortens a step. Once it has, `cut_short` is true, and the plan depends on the machine's speed.
    """

    def __init__(self, clock: Clock, evaluation_seconds: float) -> None:
        self._clock = clock
        self._evaluation_seconds = evaluation_seconds
        # Finishing a plan takes about as long as evaluating it.
        self._reserve = max(evaluation_seconds, 2 * evaluation_seconds - grace_period(clock))
        self.cut_short = False
        self.sweep_seconds = 0.0  # in the latest run of sweeps

    def for_other_thread(self) -> "TimeBudget":
        """A separate budget on the same clock."""
        return TimeBudget(self._clock, self._evaluation_seconds)

    def remaining(self) -> float:
        return max(0.0, self._clock.remaining() - self._reserve)

    def allows(self, seconds: float = 0.0) -> bool:
        """Whether more than `seconds` are left. If not, the run counts as cut short."""
        enough = self.remaining() > seconds
        self.cut_short |= not enough
        return enough

    def allows_overtime(self) -> bool:
        """Whether work on a first plan may go on. After Ctrl-C it always may."""
        return self._clock.interrupted or can_overrun(self._clock, 0.85 * self._evaluation_seconds)

    def allows_preparation(self) -> bool:
        """Whether time would still be left to fill the caches once, and to evaluate that."""
        enough = self._clock.interrupted or can_overrun(self._clock, 1.6 * self._evaluation_seconds)
        self.cut_short |= not enough
        return enough

    def sweeps(self, count: int, share_of_time: float) -> Iterator[float]:
        """Yield the progress, from 0 to 1, of each of `count` sweeps.

        If they would take more than `share_of_time` of the time left, some are skipped.
        """
        kept_back = self.remaining() * (1 - share_of_time) if self.remaining() < math.inf else 0.0
        began = latest = self._clock.elapsed()
        done, left, longest = 0, count - 1.0, 0.0
        while self.allows(kept_back):
            yield 1 - left / max(1, count - 1)
            before, latest, done = latest, self._clock.elapsed(), done + 1
            longest = max(longest, latest - before)
            # The longest sweep is left out of the mean, since it may have been a stall.
            seconds, counted = (
                (latest - began - longest, done - 1) if done > 2 else (latest - began, done)
            )
            self.sweep_seconds = max(seconds, 0.0) / counted + 1e-9
            if left <= 0:
                return
            affordable = (self.remaining() - kept_back) / self.sweep_seconds
            # One slow sweep early on says little, unless time is nearly up.
            if affordable < left and (done >= _SWEEPS_TO_JUDGE_SPEED or affordable < 30):
                self.cut_short = True
                left -= left / max(1.0, affordable)
            else:
                left = max(0.0, left - 1)
