"""`cacheplan import`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cacheplan.base import InputError
from cacheplan.cli.common import JsonOption, print_json, print_table
from cacheplan.cli.input_warnings import showing_input_warnings
from cacheplan.cli.log_options import LogOptions, print_preview, reading_progress
from cacheplan.cli.option_groups import takes_groups
from cacheplan.cli.planning_options import OUTPUT, AgeingOptions, PlanningOptions
from cacheplan.cli.problem_summary import print_problem, print_warnings, problem_figures

if TYPE_CHECKING:
    from cacheplan.logs import Accounting


@takes_groups
def import_logs(
    planning: PlanningOptions,
    ageing: AgeingOptions,
    options: LogOptions,
    output: Annotated[Path | None, OUTPUT] = None,
    preview: Annotated[
        bool,
        typer.Option(
            "--preview", help="Show the first rows as they were understood, and write nothing."
        ),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Turn access logs into a problem, and say what was assumed."""
    if preview:
        print_preview(options, as_json)
        return
    if output is None:
        raise InputError("name the problem folder to write with --output (-o), or add --preview")

    from cacheplan.folders import check_problem_output, write_problem
    from cacheplan.scenario import run_import

    options.reading().spare_inputs(output, check_problem_output(output))
    keywords: Any = {**options.keywords(), **planning.keywords(), **vars(ageing)}
    with showing_input_warnings() as shown, reading_progress() as progress:
        made = run_import(options.logs, keywords, progress)
    write_problem(made.problem, output)
    print_warnings(made)
    if as_json:
        print_json(problem_figures(made, shown))
        return
    _print_accounting(made.accounting)
    print()
    rows = [("request rows", f"{len(made.problem.arrays.request_count):,}")]
    if coverage := made.accounting.coverage:
        reach = "{positions:,} positions reach {mean_cells:.2f} cells on average; "
        rows.append(("coverage", (reach + "{uncovered_positions:,} reach none").format(**coverage)))
    print_problem(made, output, rows)


def _print_accounting(accounting: "Accounting") -> None:
    from cacheplan.logs import MEANINGS

    formats = ", ".join(dict.fromkeys(file["format"] for file in accounting.files))
    files = f" in {len(accounting.files):,} files" if len(accounting.files) > 1 else ""
    used, requests = accounting.rows_used, accounting.requests
    print_table(
        [
            ("rows read", f"{accounting.rows_read:,}", formats + files),
            ("rows used", f"{used:,}", f"for {requests:,} requests" if requests != used else ""),
            *(("skipped", f"{n:,}", f"{k}: {MEANINGS[k]}") for k, n in accounting.skipped.items()),
        ],
        align="<><",
    )
