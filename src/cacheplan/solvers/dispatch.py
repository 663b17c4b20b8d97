"""`solve`: run a method under a clock, and pass its plan through the evaluator."""

import math
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from cacheplan.base import (
    Duration,
    InputError,
    checked_whole_number,
    did_you_mean,
    parse_duration,
    parse_share,
    usable_cores,
    warn_of_input,
)
from cacheplan.folders import read_network, read_problem
from cacheplan.model import (
    PLAN_COLUMNS,
    Evaluation,
    Problem,
    Result,
    Stays,
    Violations,
    WarmStart,
    check_stays,
    evaluate_stays,
    plan_frame,
    stays_of,
)
from cacheplan.online import Policy
from cacheplan.solvers.duals import price_frame, prices_of
from cacheplan.solvers.interface import Clock, Method, Options, Solution
from cacheplan.solvers.online import ONLINE_METHODS, load_policy
from cacheplan.tables import Rows, as_table

# Each module has `run(problem, options) -> Solution`. Importing it loads its kernels, which is
# start-up and so is kept off the clock.
_MODULES = {
    "auto": "engine.driver",
    "ilp": "paper.ilp",
    "rcga": "paper.rcga",
    "nrs": "paper.nrs",
    "pba": "paper.pba",
}
METHODS = (*_MODULES, *ONLINE_METHODS)
_BOUND_ROUNDING, _SUM_ROUNDING = 1e-6, 1e-13

SolveProgress = Callable[[float, float | None, float | None], None]


def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    method: str | Policy = "auto",
    time_limit: Duration = 60.0,
    gap: float | str = 0.001,
    seed: int = 0,
    threads: int | None = None,
    warm_start: Result | Rows = None,
    progress: SolveProgress | None = None,
    cluster: Any = None,
) -> Result:
    """Find a cheap plan for a problem, and a lower bound on the cost of the best one.

    The search stops at `gap`, after `time_limit`, or on Ctrl-C, and returns the best plan so far.
    The first call after an install also compiles the solver, which is not counted in `time_limit`.

    Args:
        problem: A `Problem`, or the folder of one.
        method: `"auto"` is cacheplan's own engine. `"ilp"`, `"rcga"`, `"nrs"` and `"pba"` are the
            paper's methods. All of these know every request in advance. `"online"`, `"lru"` and
            a `Policy` of your own see each request only once it has arrived.
        time_limit: How long to search: seconds, a `timedelta`, or text such as `"5s"`.
        gap: Stop once the cost is within this share of the bound: `0.01` or `"1%"`.
        seed: The number that fixes the method's random choices.
        threads: How many threads to use. The default is one for each core.
        warm_start: An earlier `Result` or plan to start from. It may be of another problem: what
            no longer fits is left out.
        progress: A function that is called with `(seconds, cost, lower_bound)` as the figures
            improve. The cost and the bound may still be None.
        cluster: A Dask client, a scheduler's address or `"local"`, to run `"auto"` on its workers.
            If `problem` is a folder, the workers read its requests themselves.

    Returns:
        A `Result`, with the plan, its cost, and the bound if the method proves one.

    Raises:
        InputError: The problem or another argument is not valid.
        NoPlanFound: `"nrs"` overloaded a cell, or the cluster was lost before there was a plan.

    Example:
        >>> problem = cacheplan.generate("paper3", requests=50)
        >>> result = cacheplan.solve(problem, gap="1%", time_limit="30s")
        >>> result.status, result.gap <= 0.01
        ('gap_reached', True)
    """
    name = _name_of(method)
    if cluster is not None and method != "auto":
        raise InputError(f"method {name!r} cannot run on a cluster; only 'auto' can")
    if not isinstance(problem, Problem | str | os.PathLike):
        raise InputError(f"problem is a {type(problem).__name__}; give a Problem or its folder")
    source = problem if isinstance(problem, Problem) else Path(problem)
    if not isinstance(problem, Problem):
        problem = read_problem(problem) if cluster is None else read_network(problem)
    options = checked_options(problem, time_limit, gap, seed, threads, warm_start, progress)
    if cluster is None:
        run = _loaded(method, options)
        with _on_the_clock(options.clock):
            solution = run(problem, options)
            evaluation = solution.evaluation or evaluate_stays(problem, solution.stays)
            return result_of(problem, name, solution, evaluation, options.clock)

    from cacheplan.solvers.cluster import driver

    source = source.absolute() if isinstance(source, Path) else source
    with (
        driver.loaded_workers(cluster, source, options.threads) as pool,
        _on_the_clock(options.clock),
    ):
        return result_of(problem, name, *driver.run(pool, problem, options), options.clock)


def solve_in_rounds(problem: Problem, rounds: int, gap: float, effort: float = 1.0) -> Stays:
    """The engine's plan after `rounds` rounds, or once it is within `gap`, checked by the rules.

    For callers that solve many small problems: one thread, no clock and no HiGHS, so it repeats.
    `effort` scales the length of a round.
    """
    from cacheplan.solvers.engine import driver

    options = Options(
        clock=Clock(math.inf), gap=gap, most_rounds=rounds, effort=effort, wants_proof=False
    )
    solution = driver.run(problem, options)
    if solution.evaluation is None:
        evaluate_stays(problem, solution.stays)
    return solution.stays


def _name_of(method: object) -> str:
    """What a result calls the method, which must be one that we know, or a policy."""
    if isinstance(method, Policy):
        return type(method).__name__
    if isinstance(method, type) and issubclass(method, Policy):
        raise InputError(f"method is a class; give an instance, as in {method.__name__}()")
    if method not in METHODS:
        hint = did_you_mean(str(method), METHODS)
        raise InputError(
            f"unknown method {method!r}{hint}; use one of {', '.join(METHODS)}"
            + ("" if isinstance(method, str) else ", or a Policy")
        )
    return str(method)


def _loaded(method: str | Policy, options: Options) -> Method:
    """The function that runs a method, with its kernels loaded."""
    if isinstance(method, Policy) or method in ONLINE_METHODS:
        if options.warm_stays is not None:
            warn_of_input("a warm start has no effect on an online method")
        return load_policy(method, options.seed)
    run: Method = import_module(f"cacheplan.solvers.{_MODULES[method]}").run
    return run


def checked_options(
    problem: Problem,
    time_limit: Duration,
    gap: float | str,
    seed: int,
    threads: int | None,
    warm_start: Result | Rows,
    progress: SolveProgress | None,
) -> Options:
    """The arguments of `solve`, checked and converted for the methods."""
    if isinstance(time_limit, str | timedelta):
        time_limit = parse_duration(time_limit, "time_limit", unlimited=True)
    if not (isinstance(time_limit, Real) and time_limit >= 0):
        raise InputError(f"time_limit is {time_limit!r}; give a number of seconds, 0 or more")
    clock = Clock(float(time_limit))

    def report(cost: float | None, bound: float | None) -> None:
        if progress:
            progress(clock.elapsed(), cost, bound)

    earlier = warm_start if isinstance(warm_start, Result | WarmStart) else None
    plan, prices = (earlier.plan, earlier.prices) if earlier else (warm_start, None)
    return Options(
        clock=clock,
        gap=parse_share(gap, "gap"),
        seed=checked_whole_number("seed", seed, 0, 2**63 - 1),
        threads=usable_cores()
        if threads is None
        else checked_whole_number("threads", threads, 1, 1024),
        warm_stays=None if plan is None else _usable_stays(problem, plan),
        warm_prices=None if prices is None else prices_of(problem, prices),
        warm_multipliers=earlier.multipliers if earlier else None,
        report=report,
    )


def result_of(
    problem: Problem, method: str, solution: Solution, evaluation: Evaluation, clock: Clock
) -> Result:
    """A solution as a `Result`. Its bound is checked against its cost."""
    bound, certificate, from_search = solution.lower_bound, solution.certificate, None
    if bound is not None:
        if bound > evaluation.cost + _BOUND_ROUNDING * evaluation.no_cache_cost:
            raise AssertionError(f"{method}: bound {bound} exceeds the cost {evaluation.cost}")
        bound = (
            evaluation.cost
            if bound >= evaluation.cost * (1 - _SUM_ROUNDING)
            else max(float(bound), 0.0)
        )
        from_search = None if certificate is None else max(0.0, bound - certificate.bound)
    return Result(
        network=problem,
        method=method,
        status=solution.status.value,
        plan=plan_frame(problem, solution.stays),
        evaluation=evaluation,
        lower_bound=bound,
        prices=None if solution.prices is None else price_frame(problem, solution.prices),
        multipliers=None if certificate is None else certificate.multipliers,
        bound_from_search=from_search,
        knapsack_certificate=None if certificate is None else certificate.knapsacks,
        seconds=clock.elapsed(),
    )


@contextmanager
def _on_the_clock(clock: Clock) -> Iterator[None]:
    """Start the clock. The first Ctrl-C expires it; a second one interrupts as usual."""
    clock.restart()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def expire(*_: object) -> None:
        clock.interrupted = True
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, expire)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _usable_stays(problem: Problem, plan: Rows) -> Stays:
    """The stays of an earlier plan that break no rule of their own in this problem."""
    stays = stays_of(problem, as_table(plan, "warm_start", PLAN_COLUMNS))
    stays = stays._replace(last_slot=np.minimum(stays.last_slot, problem.slots - 1))
    return stays.take(check_stays(problem, stays, None, Violations()))
