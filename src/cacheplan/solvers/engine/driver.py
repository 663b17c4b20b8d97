"""The default method, on this machine's threads."""

from contextlib import closing

from cacheplan.model.problem import Problem
from cacheplan.model.stays import no_stays
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.pace import can_overrun
from cacheplan.solvers.engine.rounds import run_on
from cacheplan.solvers.engine.shard import Shard, share_of
from cacheplan.solvers.engine.team import Threads
from cacheplan.solvers.interface import Options, Solution

_ROWS_FOR_TWO_SHARDS = 20_000
_ROWS_PER_SHARD = 400_000
_MOST_SHARDS = 64

kernels.load()


class _OutOfTime(Exception):
    pass


def run(problem: Problem, options: Options) -> Solution:
    clock, shards = options.clock, shard_count(problem)
    began = clock.elapsed()

    def build(number: int) -> Shard:
        # Even the empty plan needs time for its evaluation.
        if clock.interrupted or not can_overrun(clock, clock.elapsed() - began):
            raise _OutOfTime
        return Shard(share_of(problem, number, shards))

    with closing(Threads(shards, options.threads)) as team:
        try:
            team.build(build)
        except _OutOfTime:
            return Solution(no_stays(), clock.status(), 0.0)
        return run_on(team, problem, options, clock.elapsed() - began)


def shard_count(problem: Problem) -> int:
    """A power of two that depends on the problem alone, so the thread count cannot sway a plan."""
    rows = len(problem.arrays.request_count)
    shards = 1 if rows < _ROWS_FOR_TWO_SHARDS else 2
    while shards < _MOST_SHARDS and rows > shards * _ROWS_PER_SHARD:
        shards *= 2
    return shards
