"""`write_report`: the page of a plan, of `tune` or of a backtest."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from cacheplan.base import InputError, Progress, silent
from cacheplan.logs import LogSource
from cacheplan.model import Problem, Result
from cacheplan.report.plan_report import write_plan_report
from cacheplan.studies import Conclusion, Tuning
from cacheplan.tables import Rows, StrPath

if TYPE_CHECKING:
    from cacheplan.studies import Backtest


def write_report(
    problem: Problem | StrPath | LogSource,
    result_or_plan: Result | Conclusion | StrPath | Rows,
    path: StrPath,
    *,
    sweep: bool = False,
    time_limit: float | str | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write one HTML page, and return the figures that the command prints with `--json`.

    `problem` may be a folder. `result_or_plan` is a result of it or that result's folder, or any
    plan table, as rows or a file. `sweep` re-solves at other capacities, for `time_limit` each.

    For a result of `tune` or `backtest`, give its logs as `problem`: they name the page.
    """
    first = problem[0] if isinstance(problem, list | tuple) and problem else problem
    name = Path(first).resolve().name if isinstance(first, str | PathLike) else Path(path).stem
    if not isinstance(found := result_or_plan, Conclusion):
        return write_plan_report(name, problem, found, path, sweep, time_limit, progress)
    if sweep or time_limit is not None:
        raise InputError("sweep and time_limit are for a plan's report; leave them out")
    # A backtest's modules load the replay's kernels, which a plan's report does not need.
    if isinstance(found, Tuning):
        from cacheplan.report.tune_page import write_tune_page

        write_tune_page(name, found, path)
    else:
        from cacheplan.report.backtest_page import write_backtest_page

        write_backtest_page(name, cast("Backtest", found), path)
    return {"page": str(path), **found.summary()}
