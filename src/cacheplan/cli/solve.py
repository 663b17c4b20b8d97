"""`cacheplan solve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.base import (
    InputError,
    counted,
    format_cost,
    format_duration,
    format_share,
    parse_duration,
    parse_share,
)
from cacheplan.cli.common import JsonOption, ProblemArgument, note, print_json, progress, warn
from cacheplan.cli.plan_summary import Row, print_plan_summary

if TYPE_CHECKING:
    from cacheplan.model import Problem, Result, WarmStart

_WHY_STOPPED = {
    "gap_reached": "reached the gap",
    "time_limit": "reached the time limit",
    "stalled": "stopped improving",
    "finished": "finished",
    "interrupted": "was interrupted",
}
_GAP_OF_ROUNDING = 1e-11
_METHODS_WITH_WARM_START = ("auto", "ilp")
_METHODS_THAT_SEARCH = ("auto", "ilp", "rcga", "nrs")


def solve(
    problem_folder: ProblemArgument,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="RESULT", help="The result folder to write.")
    ],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto (exact where it can be), ilp (exact only), or the paper's rcga, nrs or "
            "pba. Without knowing later requests: online (our planner) or lru.",
        ),
    ] = "auto",
    time_limit: Annotated[
        str, typer.Option(metavar="DURATION", help="Stop after this long, such as 90s or 5m.")
    ] = "60s",
    gap: Annotated[
        str, typer.Option(metavar="SHARE", help="Stop once the plan is proven this near the best.")
    ] = "0.1%",
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The seed of the search.")] = 0,
    threads: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Threads, or local workers.  [default: all cores]"),
    ] = None,
    warm_start: Annotated[
        Path | None,
        typer.Option(metavar="PLAN", help="Start from an earlier result folder or plan table."),
    ] = None,
    cold: Annotated[
        bool, typer.Option("--cold", help="With --method ilp: start without the engine's plan.")
    ] = False,
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="local|ADDRESS",
            help="Solve on Dask workers: new ones on this machine, or a scheduler's.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find a cheap plan, and prove how near the best it is.

    Ctrl-C stops the search and writes the best plan so far.
    """
    seconds, share = parse_duration(time_limit, "--time-limit"), parse_share(gap, "--gap")
    if cold and (method != "ilp" or warm_start):
        raise InputError("--cold goes only with --method ilp, and without --warm-start")

    from cacheplan.folders import (
        check_result_output,
        read_network,
        read_problem,
        uninterrupted,
        write_result,
    )
    from cacheplan.solvers import solve as run_solve

    check_result_output(output)
    with progress("Reading"):
        problem = (read_problem if cluster is None else read_network)(problem_folder)
    start = _read_start(warm_start, problem, method) if warm_start else None
    if cluster in (None, "local"):
        _announce_compiling(method)
    with progress("Solving") as show:
        result = run_solve(
            problem if cluster is None else problem_folder,
            cluster=cluster,
            method=method,
            time_limit=seconds,
            gap=share,
            seed=seed,
            threads=threads,
            warm_start=[] if cold else start,
            progress=lambda spent, cost, bound: show(
                _progress_text(cost, bound), min(spent / seconds, 1) if seconds else 1
            ),
        )
    with uninterrupted():
        write_result(result, output)
    if as_json:
        print_json(result.summary())
    else:
        _print_result(problem, result, output)


def _announce_compiling(method: str) -> None:
    from cacheplan.online import planner_is_compiled
    from cacheplan.solvers import FIRST_RUN_NOTE, METHODS, ONLINE_METHODS, must_compile

    if method == "online" and not planner_is_compiled():
        note("First run: compiling the online planner. Later runs start at once.")
    elif method in METHODS and method not in ONLINE_METHODS and must_compile(method):
        note(FIRST_RUN_NOTE)


def _read_start(path: Path, problem: "Problem", method: str) -> "WarmStart | None":
    from cacheplan.folders import read_warm_start
    from cacheplan.model import stays_of

    start = read_warm_start(path)
    stays = stays_of(problem, start.plan)
    if method not in _METHODS_WITH_WARM_START:
        warn(f"--warm-start has no effect on --method {method}")
        return None
    if unknown := int(((stays.cell < 0) | (stays.content < 0)).sum()):
        warn(
            f"{path}: left out {unknown:,} of {counted(len(start.plan), 'stay')}, "
            "for a cell or content that this problem does not have"
        )
    return start


def _progress_text(cost: float | None, bound: float | None) -> str:
    from cacheplan.model import relative_gap

    figures = {"cost": cost, "bound": bound}
    parts = [f"{name} {format_cost(value)}" for name, value in figures.items() if value is not None]
    if cost is not None and (gap := relative_gap(cost, bound)) is not None:
        parts.append(f"gap {format_share(gap, 2)}")
    return ", ".join(parts)


def _print_result(problem: "Problem", result: "Result", output: Path) -> None:
    why = _WHY_STOPPED.get(result.status, result.status)
    what = "search" if result.method in _METHODS_THAT_SEARCH else "run"
    print(f"The {what} ({result.method}) {why} after {format_duration(result.seconds)}.\n")
    print_plan_summary(problem, result.evaluation, _bound_rows(result), result.prices)
    print(f"\nWrote a plan of {counted(len(result.plan), 'stay')} to {output / 'plan.csv'}")


def _bound_rows(result: "Result") -> list[Row]:
    from cacheplan.solvers import ONLINE_METHODS

    if result.method in ONLINE_METHODS:
        return [("Lower bound", "-", "--method auto proves one, knowing every request")]
    if result.lower_bound is None:
        return [("Lower bound", "-", "this method proves none")]
    rows = [("Lower bound", format_cost(result.lower_bound), "no plan can cost less")]
    if result.gap is not None:
        meaning = "the plan is at most this far above the best"
        if result.gap < _GAP_OF_ROUNDING:
            meaning = "proven optimal"
        rows.append(("Gap", format_share(result.gap, 3), meaning))
    return rows
