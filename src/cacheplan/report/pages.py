"""`write_report`: the page of a plan, of `tune` or of a backtest."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from cacheplan.base import InputError, Progress, parse_duration, silent
from cacheplan.folders import as_problem, plan_table, read_result, write_text
from cacheplan.logs import LogSource
from cacheplan.model import (
    Problem,
    Result,
    evaluate_stays,
    fingerprint_of,
    plan_frame,
    request_checksum,
    stays_of,
)
from cacheplan.report.document import check_page_output, start_bundling
from cacheplan.report.plan_page import GIVEN, PlanAnalysis, plan_page
from cacheplan.solvers import Status
from cacheplan.studies import Conclusion, Tuning, sweep_capacity
from cacheplan.tables import Rows, StrPath

if TYPE_CHECKING:
    from cacheplan.studies import Backtest

_SECONDS_A_RESOLVE = 5


def write_report(
    problem: Problem | StrPath | LogSource,
    result_or_plan: Result | Conclusion | StrPath | Rows,
    path: StrPath,
    *,
    sweep: bool = False,
    time_limit: float | str | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write one HTML page about a plan, or about a result of `tune` or `backtest`.

    Args:
        problem: The `Problem`, or its folder. For a result of `tune` or `backtest`, give its logs
            here: they name the page.
        result_or_plan: A `Result` of that problem or the result's folder, any plan as rows or a
            file, or a result of `tune` or `backtest`.
        path: The page to write.
        sweep: Whether to solve again with less and more cache and backhaul, and chart the cost.
        time_limit: The time for each solve of the sweep. The default is 5 seconds.
        progress: A function that is called with what is going on, and the share done or None.

    Returns:
        The figures that the command prints with `--json`, as a dict.

    Raises:
        InputError: The result is not of this problem, an argument does not apply to it, or the
            page cannot be written.
        InvalidPlan: The plan breaks a rule of the problem.

    Example:
        >>> problem = cacheplan.generate("paper3", requests=50)
        >>> figures = cacheplan.write_report(problem, cacheplan.solve(problem), "plan.html")
        >>> figures["page"]
        'plan.html'
    """
    first = problem[0] if isinstance(problem, list | tuple) and problem else problem
    name = Path(first).resolve().name if isinstance(first, str | PathLike) else Path(path).stem
    if not isinstance(found := result_or_plan, Conclusion):
        return _write_plan_report(name, problem, found, path, sweep, time_limit, progress)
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


def _write_plan_report(
    name: str,
    problem: Problem | StrPath,
    result_or_plan: Result | StrPath | Rows,
    path: StrPath,
    sweep: bool,
    time_limit: float | str | None,
    progress: Progress,
) -> dict[str, Any]:
    if time_limit is not None and not sweep:
        raise InputError("--time-limit applies to the re-solves of --sweep; add --sweep")
    limit = _SECONDS_A_RESOLVE if time_limit is None else time_limit
    seconds = parse_duration(limit, "--time-limit")
    check_page_output(path)
    problem = as_problem(problem)
    result = _as_result(problem, result_or_plan)
    start_bundling()
    swept = sweep_capacity(problem, result, seconds, progress) if sweep else None
    findings = PlanAnalysis.of(problem, result, swept)
    write_text(plan_page(name, problem, findings), path)
    return {"page": str(path), **findings.summary(), "is_forecast": problem.is_forecast}


def _as_result(problem: Problem, given: Result | StrPath | Rows) -> Result:
    if isinstance(given, Result):
        solved = fingerprint_of(given.network, given.evaluation.request_checksum)
        if solved != fingerprint_of(problem, request_checksum(problem.arrays)):
            raise InputError(
                "this is a result of another problem, so its bound does not hold here; give the "
                "right problem, or give result.plan to report on the plan alone"
            )
        return given
    if isinstance(given, str | PathLike) and Path(given).is_dir():
        return read_result(given, problem)
    plan = plan_table(given)
    stays = stays_of(problem, plan)
    return Result(
        network=problem,
        method=GIVEN,
        status=Status.FINISHED,
        evaluation=evaluate_stays(problem, stays, plan),
        plan=plan_frame(problem, stays),
        lower_bound=None,
        seconds=0.0,
        prices=None,
    )
