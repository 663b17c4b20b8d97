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


def report(
    problem_folder: ProblemArgument,
    result: Annotated[
        Path,
        typer.Argument(metavar="RESULT", help="That problem's result folder, or any plan table."),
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
            help="For each re-solve of --sweep.  [default: 5s]",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show a plan, and which capacity to buy, as an HTML page."""
    from cacheplan.report import write_report
    from cacheplan.solvers import FIRST_RUN_NOTE, must_compile

    if must_compile():
        note(FIRST_RUN_NOTE)
    with progress("Reporting") as show:
        figures = write_report(
            problem_folder, result, output, sweep=sweep, time_limit=time_limit, progress=show
        )
    if as_json:
        print_json(figures)
    else:
        print_table([[f"Wrote {output}. Open it in a browser: {output.resolve().as_uri()}"]])
