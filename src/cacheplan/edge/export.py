"""A plan as a timed list of actions, for people who drive their caches with their own scripts."""

from pathlib import Path

import polars as pl

from cacheplan.base import InputError
from cacheplan.edge.apply import initial_stays, problem_and_plan, while_servable
from cacheplan.edge.keys import UnusableName, key_of
from cacheplan.folders import check_writable, write_csv
from cacheplan.model import Problem, Result, join_stays, plan_frame, stays_of
from cacheplan.tables import StrPath, Table


def export_actions(
    problem: Problem | StrPath, result: Result | StrPath, output: StrPath | None = None
) -> pl.DataFrame:
    """The `time, cell, action, url, slot` of what `apply` would do, in order; drops come first."""
    if output is not None:
        _check_output(Path(output), [problem, result])
    problem, plan = problem_and_plan(problem, result)
    stays = while_servable(problem, stays_of(problem, Table(plan, "plan")))
    held = plan_frame(problem, join_stays([initial_stays(problem), stays]))
    names = held["content"].unique()
    url = pl.col("content").replace_strict(names, list(map(_url, names)), return_dtype=pl.String)
    held = held.select("cell", url.alias("url"), "fetch_slot", "last_slot")

    # Names that share a URL share a copy, which stays for as long as any of them wants it.
    fetched, last, copy = pl.col("fetch_slot"), pl.col("last_slot"), ("cell", "url")
    held = held.group_by(*copy, fetched).agg(last.max()).sort(*copy, fetched)
    held = held.with_columns(last.clip(-1).cum_max().over(copy))
    was_held = last.shift(1).over(copy) >= fetched - 1
    stays_on = (fetched.shift(-1).over(copy) <= last + 1).fill_null(False)
    action = pl.when(was_held).then(pl.lit("refresh")).otherwise(pl.lit("fetch"))
    fetches = held.select(*copy, action=action, slot=fetched)
    drops = held.filter(~stays_on).select(*copy, action=pl.lit("drop"), slot=last + 1)
    actions = pl.concat([drops, fetches]).filter(pl.col("slot").is_between(0, problem.slots - 1))
    actions = actions.sort("slot", "cell", pl.col("action") != "drop", "url")
    actions = actions.select(_time(problem).alias("time"), "cell", "action", "url", "slot")
    if output is not None:
        write_csv(actions, output)
    return actions


def _check_output(output: Path, inputs: list[Problem | Result | StrPath]) -> None:
    if output.suffix.lower() != ".csv":
        raise InputError(f"{output}: the actions are written as CSV; give a name that ends in .csv")
    check_writable(output)
    folders = [Path(each).resolve() for each in inputs if not isinstance(each, Problem | Result)]
    if output.exists() and output.resolve().parent in folders:
        with output.open("rb") as file:
            if not file.readline().startswith(b"time,cell,action,url"):
                raise InputError(f"{output} belongs to the problem or the result; choose another")


def _url(name: str) -> str:
    try:
        return key_of(name).url
    except UnusableName:
        return name  # The user's script may know what to make of it.


def _time(problem: Problem) -> pl.Expr:
    if not (problem.start and problem.slot_seconds):
        return pl.lit(None, pl.String)
    seconds = problem.start.timestamp() + pl.col("slot").cast(pl.Float64) * problem.slot_seconds
    time = (seconds * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms"))
    return time.dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
