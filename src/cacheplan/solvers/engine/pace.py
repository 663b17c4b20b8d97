"""Fit a run of sweeps into the time that is left."""

from collections.abc import Iterator

from cacheplan.solvers.interface import Clock


class Pace:
    """Schedules count sweeps, not seconds, so they repeat. The clock only ever cuts them short."""

    def __init__(self, clock: Clock, reserve: float) -> None:
        self._clock = clock
        self._reserve = reserve  # seconds kept back to evaluate the plan
        self.hurried = False

    def remaining(self) -> float:
        return max(0.0, self._clock.remaining() - self._reserve)

    def sweeps(self, count: int, share_of_time: float) -> Iterator[float]:
        """The progress, from 0 to 1, of each of `count` sweeps. If time is short, it skips ahead."""
        spared = self.remaining() * (1 - share_of_time) if self.remaining() < float("inf") else 0.0
        began, done, left = self._clock.elapsed(), 0, float(count - 1)
        while True:
            yield 1 - left / max(1, count - 1)
            done += 1
            if left <= 0:
                return
            affordable = (self.remaining() - spared) * done / (self._clock.elapsed() - began + 1e-9)
            if affordable < 1:
                self.hurried = True
                return
            # The first sweeps are a poor sample of the speed, unless they took real time.
            if affordable < left and (done >= 8 or affordable < 50):
                self.hurried = True
                left = max(0.0, left - left / affordable)
            else:
                left = max(0.0, left - 1)
