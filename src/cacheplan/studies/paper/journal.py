"""A file with one row for each finished run, so that an interrupted study goes on from there."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cacheplan import __version__
from cacheplan.base import InputError
from cacheplan.folders import write_csv
from cacheplan.solvers import ONLINE_METHODS
from cacheplan.studies.paper.experiments import ONLINE, Run
from cacheplan.tables import Table, read_table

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
_OUTCOME = {"status": pl.String} | dict.fromkeys(_FIGURES, pl.Float64)
_WITHOUT_BOUND = ("pba", *ONLINE_METHODS)
_DECIMALS = 6  # of a key, so that 1/3 is still found after a spreadsheet has saved it

Row = tuple[Any, ...]


def journal_name(experiment: str) -> str:
    """The file that holds an experiment's runs."""
    return "online_runs.csv" if experiment == ONLINE else "runs.csv"


class Journal:
    """The runs of the paper's experiments, or of the online one, which also varies `slack`."""

    def __init__(self, folder: Path, experiment: str) -> None:
        self._path = folder / journal_name(experiment)
        self._shape = SHAPE | ({"slack": pl.Int64} if experiment == ONLINE else {})
        self._schema = self._shape | _RUN | _OUTCOME
        rows = self._read() if self._path.exists() else []
        self._rows = {_rounded(row[: -len(_OUTCOME)]): row for row in rows}
        self._unsaved: dict[Row, Row] = {}

    def __contains__(self, run: Run) -> bool:
        return self._key(run) in self._rows

    def save(self, run: Run, summary: dict[str, Any]) -> None:
        """Keep a run, and write the file."""
        self._rows[self._key(run)] = self._row(run, summary)
        write_csv(pl.DataFrame(list(self._rows.values()), self._schema, orient="row"), self._path)

    def remember(self, run: Run, summary: dict[str, Any]) -> None:
        """Keep a run for this study's tables alone."""
        self._unsaved[self._key(run)] = self._row(run, summary)

    def frame(self, runs: list[Run]) -> pl.DataFrame:
        """The rows of these runs, which must have finished."""
        rows = self._rows | self._unsaved
        return pl.DataFrame([rows[self._key(run)] for run in runs], self._schema, orient="row")

    def _key(self, run: Run) -> Row:
        shape = (getattr(run.shape, name) for name in self._shape)
        return _rounded((*shape, run.seed, run.method, run.time_limit, __version__))

    def _row(self, run: Run, summary: dict[str, Any]) -> Row:
        return (*self._key(run), *map(summary.get, _OUTCOME))

    def _read(self) -> list[Row]:
        try:
            table = read_table(self._path, list(self._schema))
            columns = {name: _column(table, name, kind) for name, kind in self._schema.items()}
            return pl.DataFrame(columns, self._schema).rows()
        except InputError as error:
            raise InputError(
                f"{error}. A study resumes from this file: mend it, or choose another folder"
            ) from None


def _rounded(key: Row) -> Row:
    return tuple(round(part, _DECIMALS) if isinstance(part, float) else part for part in key)


def _column(table: Table, name: str, kind: object) -> pl.Series:
    if kind == pl.String:
        return table.names(name)
    if kind == pl.Int64:
        return pl.Series(table.whole_numbers(name, 0, 2**31 - 1))
    if name not in _FIGURES:
        return pl.Series(table.numbers(name))
    has_figure = table.names("status") != NO_PLAN
    if name == "lower_bound":
        has_figure &= ~table.names("method").is_in(_WITHOUT_BOUND)
    rows = np.flatnonzero(has_figure)
    empty = pl.repeat(None, len(table), dtype=pl.Float64, eager=True)
    return empty.scatter(rows, table.take(rows).numbers(name))
