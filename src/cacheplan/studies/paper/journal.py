"""`runs.csv`: one row for each finished run, so that an interrupted study goes on from there."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cacheplan import __version__
from cacheplan.base import InputError
from cacheplan.folders import write_csv
from cacheplan.studies.paper.experiments import Run
from cacheplan.tables import Table, read_table

JOURNAL = "runs.csv"
NO_PLAN = "no_plan"
SHAPE = {
    "cells": pl.Int64,
    "contents": pl.Int64,
    "requests": pl.Int64,
    "backhaul": pl.Float64,
    "multi_cell": pl.Float64,
    "triple_ratio": pl.Float64,
}
_RUN = {"seed": pl.Int64, "method": pl.String, "time_limit": pl.Float64, "version": pl.String}
_FIGURES = ("cost", "download", "update", "staleness", "lower_bound", "seconds")
_SCHEMA = SHAPE | _RUN | {"status": pl.String} | dict.fromkeys(_FIGURES, pl.Float64)
_KEY_COLUMNS = len(SHAPE) + len(_RUN)
_DECIMALS = 6  # of a key, so that 1/3 is still found after a spreadsheet has saved it

Row = tuple[Any, ...]


class Journal:
    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL
        self._rows = {_key(row): row for row in _read(self._path)} if self._path.exists() else {}
        self._unsaved: dict[Row, Row] = {}

    def __contains__(self, run: Run) -> bool:
        return _key_of(run) in self._rows

    def record(self, run: Run, summary: dict[str, Any]) -> None:
        self._rows[_key_of(run)] = _row(run, summary)
        write_csv(_frame(list(self._rows.values())), self._path)

    def note(self, run: Run, summary: dict[str, Any]) -> None:
        """Keep a run for this study's tables alone."""
        self._unsaved[_key_of(run)] = _row(run, summary)

    def frame(self, runs: list[Run]) -> pl.DataFrame:
        rows = self._rows | self._unsaved
        return _frame([rows[_key_of(run)] for run in runs])


def _row(run: Run, summary: dict[str, Any]) -> Row:
    return (*_key_of(run), summary["status"], *map(summary.get, _FIGURES))


def _frame(rows: list[Row]) -> pl.DataFrame:
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def _key_of(run: Run) -> Row:
    shape = (getattr(run.shape, name) for name in SHAPE)
    return _key((*shape, run.seed, run.method, run.time_limit, __version__))


def _key(row: Row) -> Row:
    return tuple(
        round(part, _DECIMALS) if isinstance(part, float) else part for part in row[:_KEY_COLUMNS]
    )


def _read(path: Path) -> list[Row]:
    try:
        table = read_table(path, list(_SCHEMA))
        return pl.DataFrame({name: _column(table, name) for name in _SCHEMA}, _SCHEMA).rows()
    except InputError as error:
        raise InputError(
            f"{error}. A study resumes from this file: mend it, or choose another folder"
        ) from None


def _column(table: Table, name: str) -> pl.Series:
    if _SCHEMA[name] == pl.String:
        return table.names(name)
    if _SCHEMA[name] == pl.Int64:
        return pl.Series(table.whole_numbers(name, 0, 2**31 - 1))
    if name not in _FIGURES:
        return pl.Series(table.numbers(name))
    has_figure = table.names("status") != NO_PLAN
    if name == "lower_bound":
        has_figure &= table.names("method") != "pba"
    rows = np.flatnonzero(has_figure)
    empty = pl.repeat(None, len(table), dtype=pl.Float64, eager=True)
    return empty.scatter(rows, table.take(rows).numbers(name))
