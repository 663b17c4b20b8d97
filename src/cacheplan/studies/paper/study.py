"""Run the experiments, and sum them up in tables."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from cacheplan.base import InputError, InvalidPlan, NoPlanFound, Progress, warn_of_input
from cacheplan.model import Problem, Result, evaluate
from cacheplan.solvers import METHODS, Status, solve
from cacheplan.studies.paper.experiments import Run
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.journal import NO_PLAN, SHAPE, Journal
from cacheplan.tables import Rows

OwnMethod = Callable[[Problem], Rows]


def checked_methods(methods: Mapping[str, OwnMethod]) -> dict[str, OwnMethod]:
    if not isinstance(methods, Mapping) or not all(map(callable, methods.values())):
        raise InputError('methods must be functions by name, such as {"greedy": my_function}')
    for name in methods:
        if not isinstance(name, str) or not name.strip() or name.lower() in METHODS:
            raise InputError(f"a method cannot be named {name!r}; give it a name of its own")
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
    journal = Journal(folder)
    runs = list(dict.fromkeys(run for own in experiments.values() for run in own))
    missing = [run for run in runs if run not in journal]
    missing.sort(key=lambda run: run.method not in own_methods)
    faults: dict[str, list[str]] = {name: [] for name in own_methods}
    for done, run in enumerate(missing, start=len(runs) - len(missing)):
        what = f"{run.method} on {run.shape.cells} cells"
        progress(f"run {done + 1:,} of {len(runs):,}, {what}", done / len(runs))
        if run.method in own_methods:
            journal.note(run, _try_own(run, own_methods[run.method], faults[run.method]))
        else:
            journal.record(run, _carry_out(run))
    for name, found in faults.items():
        if found:
            warn_of_input(
                f"{name} gave an invalid plan in {len(found)} of its runs; first {found[0]}"
            )
    return {name: summarise(journal.frame(own)) for name, own in experiments.items()}


def _try_own(run: Run, method: OwnMethod, faults: list[str]) -> dict[str, Any]:
    """An invalid plan counts as none, as when naive rounding fails."""
    problem = generate(run.shape, run.seed)
    began = time.perf_counter()
    try:
        plan = method(problem)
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


def _carry_out(run: Run) -> dict[str, Any]:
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
    otherwise the root LP of `rcga`. If that run was cut short, it is the best bound of any method.
    """

    def best_bound(among: pl.Expr) -> pl.Expr:
        return pl.when(among).then("lower_bound").max().over(*SHAPE, "seed")

    timed_out = pl.col("status") == Status.TIME_LIMIT.value
    has_ilp = (pl.col("method") == "ilp").any().over(*SHAPE, "seed")
    reference = pl.coalesce(
        best_bound((pl.col("method") == "ilp") & ~timed_out),
        best_bound((pl.col("method") == "rcga") & ~timed_out & ~has_ilp),
        best_bound(pl.col("lower_bound") > 0),
    )
    gap = (pl.col("cost") / pl.col("reference") - 1).clip(lower_bound=0)
    return (
        runs.with_columns(reference=reference)
        .group_by(*SHAPE, "method", maintain_order=True)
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
