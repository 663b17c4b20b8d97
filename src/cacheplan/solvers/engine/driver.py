"""Run the default method on this machine's threads."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np

from cacheplan.base import Ints
from cacheplan.model import Evaluation, Problem, Stays, combine, evaluate_stays, no_stays
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.pool import LocalPool
from cacheplan.solvers.engine.rounds import solve_on
from cacheplan.solvers.engine.shard import Shard, with_rows
from cacheplan.solvers.engine.time_budget import grace_period
from cacheplan.solvers.interface import Clock, Options, Solution

_ROWS_FOR_TWO_SHARDS = 20_000
_ROWS_PER_SHARD = 400_000
_MOST_SHARDS = 64
# The time to build and plan, and the time to evaluate, as multiples of the time to build.
_PLAN_TIME, _EVALUATION_TIME = 2.0, 0.8
_LEAST_SHARE = 0.1  # of the requests: planned for, however short the time

kernels.load()


class _OutOfTime(Exception):
    """Raised when the shards cannot all be built in time, with the seconds that would take."""


def run(problem: Problem, options: Options) -> Solution:
    """Solve `problem` with the default method."""
    rows = _rows_by_shard(problem)
    try:
        solution = _run(problem, rows, options, may_give_up=True)
    except _OutOfTime as short:
        solution = _run_on_most_requested(problem, options, short.args[0])
    if len(rows) <= 2:
        return solution
    return solution._replace(evaluation=_evaluate(problem, rows, solution.stays, options.threads))


def shard_count(problem: Problem) -> int:
    """The number of shards: a power of two that depends on the problem, not on the threads."""
    rows = len(problem.arrays.request_count)
    shards = 1 if rows < _ROWS_FOR_TWO_SHARDS else 2
    while shards < _MOST_SHARDS and rows > shards * _ROWS_PER_SHARD:
        shards *= 2
    return shards


def _run(problem: Problem, rows: list[Ints], options: Options, may_give_up: bool) -> Solution:
    clock, shards = options.clock, max(1, len(rows))
    threads = min(options.threads, shards)
    began = clock.elapsed()

    def build(number: int) -> Shard:
        if may_give_up and number >= threads:
            seconds = (clock.elapsed() - began) * shards / (number - number % threads)
            needed = (_PLAN_TIME + _EVALUATION_TIME) * seconds
            if clock.interrupted or began + needed > clock.limit + grace_period(clock):
                raise _OutOfTime(seconds)
        return Shard(problem, rows[number] if rows else None)

    with closing(LocalPool(shards, options.threads)) as pool:
        pool.build(build)
        # Two shards are built at once, but evaluated as one.
        seconds = (clock.elapsed() - began) * (threads if shards <= 2 else 1)
        return solve_on(pool, problem, options, seconds)


def _rows_by_shard(problem: Problem) -> list[Ints]:
    """Each shard's request rows, as `shard_problem` splits them; an empty list for one shard."""
    if (shards := shard_count(problem)) == 1:
        return []
    owner = (problem.arrays.request_content & (shards - 1)).astype(np.uint8)
    ends = np.cumsum(np.bincount(owner, minlength=shards))
    return np.split(np.argsort(owner, kind="stable").astype(np.int32), ends[:-1])


def _evaluate(problem: Problem, rows: list[Ints], stays: Stays, threads: int) -> Evaluation:
    """Evaluate a plan shard by shard, in parallel."""

    def evaluate_part(shard: int) -> Evaluation:
        own = stays.take(stays.content % len(rows) == shard)
        return evaluate_stays(with_rows(problem, rows[shard]), own)

    with ThreadPoolExecutor(threads, "cacheplan") as executor:
        return combine(problem, list(executor.map(evaluate_part, range(len(rows)))))


def _run_on_most_requested(problem: Problem, options: Options, build_seconds: float) -> Solution:
    """Plan only the contents with the most bytes requested, for want of time to plan all."""
    clock, arrays = options.clock, problem.arrays
    if clock.interrupted:
        return Solution(no_stays(), clock.status(), 0.0)
    seconds = (
        clock.limit + grace_period(clock) / 2 - clock.elapsed() - _EVALUATION_TIME * build_seconds
    )
    share = max(_LEAST_SHARE, seconds / (_PLAN_TIME * build_seconds))
    asked = (
        np.bincount(arrays.request_content, arrays.request_count, len(arrays.size)) * arrays.size
    )
    order = np.argsort(-asked, kind="stable")
    rows = np.bincount(arrays.request_content, minlength=len(order))[order]
    chosen = np.zeros(len(order), np.bool_)
    chosen[order] = np.cumsum(rows) - rows < share * rows.sum()
    part = with_rows(problem, np.flatnonzero(chosen[arrays.request_content]))
    quick = replace(
        options,
        clock=Clock(share * (_PLAN_TIME + _EVALUATION_TIME) * build_seconds),
        wants_proof=False,
        report=lambda cost, bound: None,
    )
    solution = _run(part, _rows_by_shard(part), quick, may_give_up=False)
    return Solution(solution.stays, clock.status(), solution.lower_bound)
