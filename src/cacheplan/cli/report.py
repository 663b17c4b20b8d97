"""`cacheplan report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.cli.common import JsonOption, ProblemArgument, print_json, print_table, progress
from cacheplan.files.units import parse_duration
from cacheplan.model.errors import InputError

if TYPE_CHECKING:
    from cacheplan.model.problem import Problem
    from cacheplan.model.result import Result
    from cacheplan.studies.capacity import Sweep

_DEFAULT_TIME_LIMIT = "5s"


def report(
    problem_folder: ProblemArgument,
    result_folder: Annotated[
        Path, typer.Argument(metavar="RESULT", help="That problem's result folder, from `solve`.")
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="The page to write.")
    ] = Path("report.html"),
    sweep: Annotated[
        bool,
        typer.Option(
            "--sweep",
            help="Re-solve with 50% to 300% of the cache, and of the backhaul, and chart the cost.",
        ),
    ] = False,
    time_limit: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help=f"For each re-solve of --sweep.  [default: {_DEFAULT_TIME_LIMIT}]",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write an HTML page that shows a plan and which capacity to buy."""
    if time_limit is not None and not sweep:
        raise InputError("--time-limit applies to the re-solves of --sweep; add --sweep")
    seconds = parse_duration(
        _DEFAULT_TIME_LIMIT if time_limit is None else time_limit, "--time-limit"
    )

    from cacheplan.files.problem_folder import read_problem
    from cacheplan.files.result_folder import read_result
    from cacheplan.files.writing import write_text
    from cacheplan.report.document import check_page_output
    from cacheplan.report.libraries import start_bundling
    from cacheplan.report.plan_page import Findings, plan_page

    check_page_output(output)
    problem = read_problem(problem_folder)
    result = read_result(result_folder, problem)
    start_bundling()
    findings = Findings.of(problem, result, _sweep(problem, result, seconds) if sweep else None)
    write_text(plan_page(problem_folder.resolve().name, problem, findings), output)
    if as_json:
        print_json({"page": str(output), **findings.summary()})
    else:
        print_table([[f"Wrote {output}. Open it in a browser: {output.resolve().as_uri()}"]])


def _sweep(problem: "Problem", result: "Result", seconds: float) -> "Sweep":
    from cacheplan.studies.capacity import sweep_capacity

    with progress("Re-solving") as show:
        return sweep_capacity(problem, result, seconds, show)
