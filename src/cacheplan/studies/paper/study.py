"""Run the experiments, and sum them up in tables."""

import math
import time
from collections.abc import Callable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import polars as pl

from cacheplan.base import InputError, InvalidPlan, NoPlanFound, Progress, warn_of_input
from cacheplan.model import Problem, Result, evaluate
from cacheplan.online import Policy
from cacheplan.solvers import METHODS, ONLINE_METHODS, Status, solve
from cacheplan.studies.paper.experiments import Run
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.journal import NO_PLAN, SHAPE, Journal, journal_name
from cacheplan.tables import Rows

OwnMethod = Callable[[Problem], Rows] | Policy


def checked_methods(methods: Mapping[str, OwnMethod]) -> dict[str, OwnMethod]:
    """A user's methods by name, each of which must be a function or a policy."""
    if not isinstance(methods, Mapping) or not all(
        callable(method) or isinstance(method, Policy) for method in methods.values()
    ):
        raise InputError(
            'methods must be functions by name, such as {"greedy": my_function}, or policies'
        )
    for name, method in methods.items():
        is_reserved = str(name).lower() in METHODS and str(name).lower() not in ONLINE_METHODS
        if not isinstance(name, str) or not name.strip() or is_reserved:
            raise InputError(f"a method cannot be named {name!r}; give it a name of its own")
        if isinstance(method, type) and issubclass(method, Policy):
            raise InputError(f"{name} is a class; give an instance, as in {method.__name__}()")
    return dict(methods)


def run_study(
    experiments: dict[str, list[Run]],
    folder: Path,
    own_methods: dict[str, OwnMethod],
    progress: Progress,
) -> dict[str, pl.DataFrame]:
    """One table for each experiment. Own methods go first, so that a fault in one shows at once.

    Their runs are not saved: the function may have changed by the next time.
    """
    journals = {journal_name(name): Journal(folder, name) for name in experiments}
    journal_of = {name: journals[journal_name(name)] for name in experiments}
    runs = dict.fromkeys((run, journal_of[n]) for n, own in experiments.items() for run in own)
    missing = [(run, journal) for run, journal in runs if run not in journal]
    missing.sort(key=lambda job: job[0].method not in own_methods)
    faults: dict[str, list[str]] = {name: [] for name in own_methods}
    for done, (run, journal) in enumerate(missing, start=len(runs) - len(missing)):
        what = f"{run.method} on {run.shape.cells} cells"
        progress(f"run {done + 1:,} of {len(runs):,}, {what}", done / len(runs))
        if run.method in own_methods:
            journal.remember(run, _run_own(run, own_methods[run.method], faults[run.method]))
        else:
            journal.save(run, _run_built_in(run))
    for name, found in faults.items():
        if found:
            warn_of_input(
                f"{name} gave an invalid plan in {len(found)} of its runs; first {found[0]}"
            )
    return {name: summarise(journal_of[name].frame(own)) for name, own in experiments.items()}


def _run_own(run: Run, method: OwnMethod, faults: list[str]) -> dict[str, Any]:
    """Run a user's method. An invalid plan counts as none, as when naive rounding fails."""
    problem = generate(run.shape, run.seed)
    began = time.perf_counter()
    try:
        plan = _run_policy(problem, method) if isinstance(method, Policy) else method(problem)
        seconds = time.perf_counter() - began
        if plan is None:
            raise InputError(f"{run.method} returned None; return a plan, or raise NoPlanFound")
        evaluation = evaluate(problem, plan.plan if isinstance(plan, Result) else plan)
    except NoPlanFound:
        return {"status": NO_PLAN}
    except InvalidPlan as error:
        faults.append(f"on {run.shape}, seed {run.seed}: {error}")
        return {"status": NO_PLAN}
    return {"status": Status.FINISHED.value, "seconds": seconds, **evaluation.summary()}


def _run_policy(problem: Problem, policy: Policy) -> Result:
    """Run a copy of the policy: problems share seeds, so what it learnt could reveal the future."""
    result = solve(problem, method=deepcopy(policy), time_limit=math.inf)
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def _run_built_in(run: Run) -> dict[str, Any]:
    try:
        result = solve(generate(run.shape, run.seed), method=run.method, time_limit=run.time_limit)
    except NoPlanFound:
        return {"status": NO_PLAN}
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.summary()


def summarise(runs: pl.DataFrame) -> pl.DataFrame:
    """Means over the seeds that gave a plan, by shape and method.

    Every method on a problem is held against one `reference`: the optimum if `ilp` ran, and
    otherwise the root LP of `rcga`. Failing a whole run of those, it is the best bound of any.
    """
    shape = [name for name in (*SHAPE, "slack") if name in runs.columns]

    def best_bound(among: pl.Expr) -> pl.Expr:
        return pl.when(among).then("lower_bound").max().over(*shape, "seed")

    timed_out = pl.col("status") == Status.TIME_LIMIT.value
    has_ilp = (pl.col("method") == "ilp").any().over(*shape, "seed")
    reference = pl.coalesce(
        best_bound((pl.col("method") == "ilp") & ~timed_out),
        best_bound((pl.col("method") == "rcga") & ~timed_out & ~has_ilp),
        best_bound(pl.col("lower_bound") > 0),
    )
    gap = (pl.col("cost") / pl.col("reference") - 1).clip(lower_bound=0)
    return (
        runs.with_columns(reference=reference)
        .group_by(*shape, "method", maintain_order=True)
        .agg(
            pl.len().alias("seeds"),
            pl.col("cost").is_not_null().mean().alias("feasible"),
            pl.col("cost", "download", "update", "staleness", "reference").mean(),
            gap.mean().alias("mean_gap"),
            gap.max().alias("worst_gap"),
            pl.col("seconds").mean(),
            timed_out.sum().alias("timed_out"),
        )
    )
