"""Fit a run of sweeps into the time that is left."""

import math
from collections.abc import Iterator

from cacheplan.solvers.interface import Clock

_SWEEPS_TO_JUDGE_SPEED = 8


class Pace:
    """Schedules count sweeps, not seconds, so they repeat. The clock only ever cuts them short.

    Once it has, the run is `hurried`: its plan now depends on the machine's speed.
    """

    def __init__(self, clock: Clock, reserve: float) -> None:
        self._clock = clock
        self._reserve = reserve  # seconds kept back to evaluate the plan
        self.hurried = False

    def remaining(self) -> float:
        return max(0.0, self._clock.remaining() - self._reserve)

    def allows(self, seconds: float = 0.0) -> bool:
        """Whether more than `seconds` are left. The caller changes course if not."""
        enough = self.remaining() > seconds
        self.hurried |= not enough
        return enough

    def sweeps(self, count: int, share_of_time: float) -> Iterator[float]:
        """The progress, from 0 to 1, of each of `count` sweeps. Short of time, it skips ahead."""
        spared = self.remaining() * (1 - share_of_time) if self.remaining() < math.inf else 0.0
        began, done, left = self._clock.elapsed(), 0, count - 1.0
        while self.allows(spared):
            yield 1 - left / max(1, count - 1)
            if left <= 0:
                return
            done += 1
            affordable = (self.remaining() - spared) * done / (self._clock.elapsed() - began + 1e-9)
            # One slow sweep early on says little, unless time is nearly up.
            if affordable < left and (done >= _SWEEPS_TO_JUDGE_SPEED or affordable < 30):
                self.hurried = True
                left -= left / max(1.0, affordable)
            else:
                left = max(0.0, left - 1)

    def give_up(self) -> None:
        """What is left is too short for any step."""
        self._reserve = math.inf if self._clock.limit < math.inf else 0.0
