"""The options that say which logs to read, how, and where cells come from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from cacheplan.cli.common import print_json, print_table, progress, warn
from cacheplan.cli.option_groups import option
from cacheplan.logs import FORMATS, ROLES, Progress, ReadOptions

if TYPE_CHECKING:
    from cacheplan.logs import ReadKeywords

_WIDEST = 70


@dataclass(frozen=True)
class LogOptions:
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG", help="Access logs, compressed or not, or folders of them."),
    ]
    coverage: Annotated[
        Path | None, option("TABLE", "Cells by client: a 'client, cells' table; CIDR ranges work.")
    ] = None
    cell_per_log: Annotated[
        bool, typer.Option("--cell-per-log", help="One cell for each server's log.")
    ] = False
    sites: Annotated[
        Path | None,
        option("TABLE", "Cells by distance: 'cell, latitude, longitude' of each site."),
    ] = None
    clients: Annotated[
        Path | None, option("TABLE", "With --sites: '[client], latitude, longitude'.")
    ] = None
    radius: Annotated[
        str | None, option("DISTANCE", "With --sites: how far a site reaches, such as 150m.")
    ] = None
    since: Annotated[
        str | None, option("TIME", "Keep requests from this time on: 2026-12-20T06:00.")
    ] = None
    until: Annotated[str | None, option("TIME", "Keep requests before this time.")] = None
    sample: Annotated[
        str | None, option("SHARE", "Keep this share of the contents, and of the capacities.")
    ] = None
    drop_query: Annotated[
        bool, typer.Option("--drop-query", help="Treat /page?a=1 and /page?a=2 as /page.")
    ] = False
    ignore_param: Annotated[
        list[str] | None,
        option("GLOB", "Leave this query parameter out of the names: 'utm_*'. Repeatable."),
    ] = None
    default_size: Annotated[
        str | None, option("SIZE", "Size of the contents that show none. [default: skip them]")
    ] = None
    format: Annotated[
        str | None,
        option(
            "FORMAT",
            "The server's own format string, as in nginx's log_format or Apache's LogFormat, or "
            f"one of {', '.join(FORMATS)}. [default: detected]",
        ),
    ] = None
    separator: Annotated[
        str | None, option("MARK", "Of a table: ';', '::', tab or space. [default: detected]")
    ] = None
    column: Annotated[
        list[str] | None,
        option(
            "ROLE=NAME",
            f"The column, by name or number, for one of {', '.join(ROLES)}. Repeatable.",
        ),
    ] = None
    time_format: Annotated[
        str | None,
        option("FORMAT", "s, ms, us, ns, excel, or a strftime pattern. [default: detected]"),
    ] = None
    timezone: Annotated[
        str | None, option("ZONE", "Zone of the times that name none. [default: UTC]")
    ] = None
    rejected: Annotated[
        Path | None, option("FILE", "List each skipped row's file, line and reason in this CSV.")
    ] = None

    def keywords(self) -> "ReadKeywords":
        """Every option but `logs`, as the library takes them."""
        return cast("ReadKeywords", {k: v for k, v in vars(self).items() if k != "logs"})

    def reading(self) -> ReadOptions:
        from cacheplan.logs import read_options_of

        return read_options_of(self.logs, **self.keywords())


@contextmanager
def reading_progress() -> Iterator[Progress]:
    with progress("Reading logs") as show:
        yield lambda done, rows: show(f"{rows:,} rows", done)


def print_preview(options: LogOptions, as_json: bool) -> None:
    from cacheplan.logs import preview_logs

    preview = preview_logs(options.logs, **options.keywords())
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
        return value if len(value) <= _WIDEST else value[: _WIDEST - 3] + "..."
    return "-" if value is None else f"{value:.15g}"
