import pytest

from cacheplan.solvers.engine.time_budget import TimeBudget
from cacheplan.solvers.interface import Clock


class SteppedClock(Clock):
    now = 0.0

    def elapsed(self):
        return self.now


def progress_of(sweeps, limit, evaluation_seconds=0.0):
    """Each sweep takes one second."""
    clock = SteppedClock(limit)
    budget, seen = TimeBudget(clock, evaluation_seconds), []
    for done in budget.sweeps(sweeps, share_of_time=0.5):
        seen.append(done)
        clock.now += 1
    return seen, budget.cut_short


@pytest.mark.parametrize("limit", [100, float("inf")])
def test_with_time_enough_the_schedule_ignores_the_clock(limit):
    assert progress_of(5, limit) == ([0, 0.25, 0.5, 0.75, 1], False)


def test_short_of_time_the_schedule_still_runs_to_its_end():
    seen, cut_short = progress_of(100, limit=50, evaluation_seconds=6)
    assert cut_short
    assert len(seen) in (20, 21)
    assert seen == sorted(seen)
    assert seen[-1] > 0.95


def test_no_time_means_no_sweep():
    assert progress_of(5, limit=3, evaluation_seconds=3) == ([], True)


def test_one_stalled_sweep_does_not_count_as_the_speed():
    clock = SteppedClock(1000)
    budget = TimeBudget(clock, 0.0)
    for _, seconds in zip(budget.sweeps(4, share_of_time=1.0), (1, 1, 30, 1), strict=True):
        clock.now += seconds
    assert budget.sweep_seconds == pytest.approx(1)
