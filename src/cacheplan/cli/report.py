"""`cacheplan report`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.common import (
    JsonOption,
    ProblemArgument,
    note,
    print_json,
    print_table,
    progress,
)
from cacheplan.files.units import parse_duration
from cacheplan.model.errors import InputError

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
    """Show a plan, and which capacity to buy, as an HTML page."""
    if time_limit is not None and not sweep:
        raise InputError("--time-limit applies to the re-solves of --sweep; add --sweep")
    seconds = parse_duration(
        _DEFAULT_TIME_LIMIT if time_limit is None else time_limit, "--time-limit"
    )

    from cacheplan.files.problem_folder import read_problem
    from cacheplan.files.result_folder import read_result
    from cacheplan.files.writing import write_text
    from cacheplan.report.document import check_page_output
    from cacheplan.report.findings import Findings
    from cacheplan.report.libraries import start_bundling
    from cacheplan.report.plan_page import plan_page
    from cacheplan.solvers.kernel_cache import must_compile
    from cacheplan.studies.capacity import sweep_capacity

    check_page_output(output)
    problem = read_problem(problem_folder)
    result = read_result(result_folder, problem)
    start_bundling()
    if must_compile():
        note("First run: compiling the solver. Later runs start at once.")
    with progress("Reporting") as show:
        swept = sweep_capacity(problem, result, seconds, show) if sweep else None
        findings = Findings.of(problem, result, swept)
        write_text(plan_page(problem_folder.resolve().name, problem, findings), output)
    if as_json:
        print_json({"page": str(output), **findings.summary()})
    else:
        print_table([[f"Wrote {output}. Open it in a browser: {output.resolve().as_uri()}"]])
