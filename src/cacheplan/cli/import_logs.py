"""`cacheplan import`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.base import InputError
from cacheplan.cli.common import (
    PROBLEM_OUTPUT,
    JsonOption,
    print_json,
    print_table,
    progress,
    showing_input_warnings,
    warn,
)
from cacheplan.cli.options import (
    AgeingFlags,
    LogsArgument,
    ReadFlags,
    SiteFlags,
    check_files,
    takes_groups,
)
from cacheplan.cli.problem_summary import print_problem, print_warnings, problem_figures
from cacheplan.logs import ReadKeywords

if TYPE_CHECKING:
    from cacheplan.logs import Accounting

_WIDEST_VALUE = 70


@takes_groups
def import_logs(
    context: typer.Context,
    logs: LogsArgument,
    site_flags: SiteFlags,
    ageing_flags: AgeingFlags,
    read_flags: ReadFlags,
    output: Annotated[Path | None, PROBLEM_OUTPUT] = None,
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
        _print_preview(logs, read_flags, as_json)
        return
    if output is None:
        raise InputError("name the problem folder to write with --output (-o), or add --preview")

    from cacheplan.folders import check_problem_output, write_problem
    from cacheplan.scenario import ProblemKeywords, run_import

    check_files(context, [output / name for name in check_problem_output(output)])
    keywords: ProblemKeywords = {**read_flags, **site_flags, **ageing_flags}
    with showing_input_warnings() as shown, progress("Importing") as show:
        imported = run_import(logs, keywords, show)
    write_problem(imported.problem, output)
    print_warnings(imported)
    if as_json:
        print_json(problem_figures(imported, shown))
        return
    _print_accounting(imported.accounting)
    print()
    rows = [("request rows", f"{len(imported.problem.arrays.request_count):,}")]
    if coverage := imported.accounting.coverage:
        reach = "{positions:,} positions reach {mean_cells:.2f} cells on average; "
        rows.append(("coverage", (reach + "{uncovered_positions:,} reach none").format(**coverage)))
    print_problem(imported, output, rows)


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


def _print_preview(logs: list[Path], read_flags: ReadKeywords, as_json: bool) -> None:
    from cacheplan.logs import preview_logs

    preview = preview_logs(logs, **read_flags)
    for warning in preview.warnings:
        warn(warning)
    if as_json:
        print_json(preview.summary())
        return
    for log in preview.logs:
        print_table(
            [
                ("log", log.path),
                ("format", " in ".join([log.format, *reversed(log.wrappers)])),
                ("columns", ", ".join(f"{role}={name}" for role, name in log.columns.items())),
                ("not used", ", ".join(log.unused_columns) or "-"),
            ]
        )
        print()
        print_table([log.rows.columns, *(list(map(_shown, row)) for row in log.rows.rows())])
        print()
    if preview.assumed:
        print_table([["Assumed:"], *([f"  {sentence}"] for sentence in preview.assumed)])


def _shown(value: str | float | None) -> str:
    if isinstance(value, str):
        return value if len(value) <= _WIDEST_VALUE else value[: _WIDEST_VALUE - 3] + "..."
    return "-" if value is None else f"{value:.15g}"
