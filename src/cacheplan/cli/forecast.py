"""`cacheplan forecast`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.base import format_cost
from cacheplan.cli.common import (
    PROBLEM_OUTPUT,
    JsonOption,
    print_json,
    progress,
    showing_input_warnings,
)
from cacheplan.cli.options import (
    AgeingFlags,
    LogsArgument,
    ReadFlags,
    SiteFlags,
    check_files,
    option,
    takes_groups,
)
from cacheplan.cli.problem_summary import print_problem, print_warnings, problem_figures


@takes_groups
def forecast(
    context: typer.Context,
    logs: LogsArgument,
    site_flags: SiteFlags,
    ageing_flags: AgeingFlags,
    read_flags: ReadFlags,
    output: Annotated[Path, PROBLEM_OUTPUT],
    horizon: Annotated[
        str | None,
        option(
            "DURATION", "How far ahead to look. [default: 24 slots, or to the last event's end]"
        ),
    ] = None,
    events: Annotated[
        Path | None,
        option(
            "TABLE",
            "Demand that you know of: 'content, size, release, requests, duration, [start], "
            "[cells]'.",
        ),
    ] = None,
    held: Annotated[
        Path | None, option("RESULT", "Start with the copies that this earlier plan holds by then.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Turn access logs into a problem for the coming slots."""
    from cacheplan.folders import check_problem_output, write_problem
    from cacheplan.forecasting import run_forecast
    from cacheplan.scenario import ProblemKeywords

    check_files(context, [output / name for name in check_problem_output(output)])
    keywords: ProblemKeywords = {**read_flags, **site_flags, **ageing_flags}
    with showing_input_warnings() as shown, progress("Forecasting") as show:
        imported = run_forecast(logs, keywords, horizon, events, held, show)
    write_problem(imported.problem, output)
    print_warnings(imported)
    arrays, accounting = imported.problem.arrays, imported.accounting
    expected, copies = float(arrays.request_count.sum()), len(arrays.initial_age)
    if as_json:
        print_json(
            problem_figures(imported, shown)
            | {"expected_requests": expected, "held_copies": copies}
        )
        return
    rows = [
        ("expected requests", f"{format_cost(expected, 3)}, for those that could pay for a fetch"),
        *([("held copies", f"{copies:,}")] if held else []),
        ("rows used", f"{accounting.rows_used:,} of {accounting.rows_read:,}"),
    ]
    print_problem(imported, output, rows)
