"""The first rows of logs, as they were understood. Nothing is written."""

from dataclasses import dataclass
from itertools import islice
from typing import Any, Unpack

import polars as pl

from cacheplan.base import format_time
from cacheplan.logs.accounting import Accounting, SkipReason, printable
from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.cells.placing import Placer
from cacheplan.logs.options import LogSource, ReadKeywords
from cacheplan.logs.parse.columns import ROLES
from cacheplan.logs.reader import LogSet, WholeLog
from cacheplan.logs.urls import as_urls

_LOGS, _ROWS = 3, 10
_SHOWN = ("line", "time", "client", "method", "status", "content", "size", "requests", "cells")


@dataclass(frozen=True, eq=False)
class LogPreview:
    """How one log's first rows were understood."""

    path: str
    format: str
    wrappers: list[str]  # the outermost first
    columns: dict[str, str]  # the log's name for each role
    unused_columns: list[str]
    rows: pl.DataFrame  # `skipped` has the reason, where a row is not used


@dataclass(frozen=True, eq=False)
class Preview:
    """The previews of the first logs, with the assumptions and warnings so far."""

    logs: list[LogPreview]
    assumed: list[str]
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        logs = [vars(log) | {"rows": log.rows.to_dicts()} for log in self.logs]
        return {"logs": logs, "assumed": self.assumed, "warnings": self.warnings}


def preview_logs(logs: LogSource, **options: Unpack[ReadKeywords]) -> Preview:
    """The first ten rows of each of the first three logs."""
    read_options, accounting = read_options_of(logs, **options), Accounting()
    placer = Placer(read_options, accounting)
    shown = [_preview(log, placer) for log in islice(LogSet(read_options, accounting), _LOGS)]
    return Preview(shown, accounting.assumed, accounting.warnings)


def _preview(log: WholeLog, placer: Placer) -> LogPreview:
    form, first = log.format, log.first
    rows = pl.DataFrame(schema=[*_SHOWN, "skipped"])
    if first:
        placed = placer.placed(first.rows.head(_ROWS), log.name, log.cell)
        rows = pl.concat([rows, _readable(placed, placer)], how="diagonal_relaxed")
    columns = {role: name for role in ROLES if (name := form.columns.found.get(role))}
    if host := form.columns.found.get("likely_host"):
        columns["host"] = host
    return LogPreview(
        printable(log.name),
        form.name,
        list(form.wrappers),
        columns,
        form.columns.spare(),
        rows.select(*_SHOWN, "skipped"),
    )


def _readable(rows: pl.DataFrame, placer: Placer) -> pl.DataFrame:
    cells, areas = list(placer.areas.cells), list(placer.areas.areas)

    def text(values: list[str | None]) -> pl.Series:
        return pl.Series(values, dtype=pl.String)

    return rows.with_columns(
        time=text([None if time is None else format_time(time) for time in rows["time"]]),
        content=as_urls(rows["name"]),
        cells=text([None if n < 0 else "|".join(cells[c] for c in areas[n]) for n in rows["area"]]),
        skipped=text([SkipReason(n).name.lower() if n else None for n in rows["skipped"]]),
    )
