"""A problem as a folder: `problem.toml` and three to five tables."""

import hashlib
import json
import math
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import polars as pl

from cacheplan.base import MAX_CELLS, MAX_ROWS, SIZE, UNLIMITED, InputError, clock_of, warn_of_input
from cacheplan.folders.atomic import (
    atomic_folder,
    check_writable,
    refuse_to_overwrite,
    write_csv,
    write_json,
    write_text,
)
from cacheplan.folders.locking import read_lock
from cacheplan.folders.settings import is_as_written, is_settings_file, read_settings, settings_text
from cacheplan.model import (
    CALENDAR_COLUMNS,
    CELL_COLUMNS,
    CONTENT_COLUMNS,
    INITIAL_COLUMNS,
    REQUEST_COLUMNS,
    Problem,
    with_arrays,
    with_requests,
)
from cacheplan.tables import (
    EXTENSIONS,
    TOTAL,
    Alias,
    StrPath,
    Table,
    find_table,
    is_misspelling,
    read_blocks,
    read_table,
    table_files,
)

PROVENANCE = "written.json"


class Provenance(NamedTuple):
    """The record in `written.json` of which files are as we wrote them, and may be replaced."""

    sha256: dict[str, str]  # by file name
    is_forecast: bool

    def is_unchanged(self, file: Path) -> bool:
        """Whether `file` is unchanged since we wrote it."""
        return file.name in self.sha256 and self.sha256[file.name] == _digest(file)


def write_provenance(folder: Path, *, is_forecast: bool) -> None:
    """Record every file that `folder` now holds."""
    digests = {file.name: _digest(file) for file in sorted(folder.iterdir())}
    write_json({"is_forecast": is_forecast, "sha256": digests}, folder / PROVENANCE)


def read_provenance(folder: Path) -> Provenance | None:
    """Read the folder's `written.json`, or give None: a problem is whole without it."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        record = json.loads((folder / PROVENANCE).read_bytes())
        return Provenance(dict(record["sha256"]), record["is_forecast"] is True)
    return None


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


SETTINGS = "problem.toml"
MOST_CSV_REQUESTS = 2_000_000
_COLUMNS = {
    "cells": CELL_COLUMNS,
    "contents": CONTENT_COLUMNS,
    "requests": REQUEST_COLUMNS,
    "initial": INITIAL_COLUMNS,
    "calendar": CALENDAR_COLUMNS,
}
_REQUIRED = {
    "cells": ("cell", "cache_capacity", "backhaul_capacity"),
    "contents": ("content", "size"),
    "requests": ("content", "slot", "cells"),
    "initial": INITIAL_COLUMNS,
    "calendar": ("slot",),
}
_FORMAT_2_COLUMNS = ("update_price", "cloud_price", "release_slot")
_FORMAT_2_HINT = f"has no effect in format 1; write format = 2 in {SETTINGS}"
_NEAR_EXTENSIONS = (".xls", ".ods", ".txt", ".csv.gz", ".csv.txt", ".csv.csv")
# Workbooks and TSV files are somebody's own work: we never write them.
_WRITTEN_IN_FORMAT_1 = (
    *(SETTINGS, "cells.csv", "contents.csv", "initial.csv"),
    *("requests.csv", "requests.parquet"),
)


def read_problem(folder: StrPath) -> Problem:
    """Read a problem from its folder, and check it.

    Args:
        folder: A folder with `problem.toml` and the tables `cells`, `contents` and `requests`.
            It may also hold `initial` and `calendar`.

    Returns:
        The `Problem`.

    Raises:
        InputError: A file is missing or wrong. The message names the file, the line and the remedy.

    Example:
        >>> cacheplan.write_problem(cacheplan.generate("paper3"), "problem")
        >>> cacheplan.read_problem("problem").slots
        12
    """
    with read_lock(Path(folder), SETTINGS):
        network = read_network(folder)
        arrays = with_requests(network.arrays, network.slots, request_blocks(folder))
    return with_arrays(network, arrays)


def as_problem(problem: Problem | StrPath) -> Problem:
    """`problem` itself, or the problem that is read from the folder that it names."""
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"problem is a {type(problem).__name__}; give a Problem or its folder")
    return read_problem(problem)


def request_blocks(folder: StrPath, most_rows: int = MAX_ROWS) -> Iterator[Table]:
    """Read a problem folder's requests in blocks of rows, unchecked."""
    settings = read_settings(Path(folder, SETTINGS))
    clock = clock_of(settings.get("start"), settings.get("slot_seconds"))
    blocks = read_blocks(*_locate(Path(folder), "requests"), most_rows=most_rows)
    return (replace(block, clock=clock) for block in blocks)


def read_network(folder: StrPath) -> Problem:
    """Read a problem folder without its requests."""
    folder = Path(folder)
    with read_lock(folder, SETTINGS):
        if not folder.is_dir():
            fault = "is a file" if folder.exists() else "does not exist"
            raise InputError(f"{folder} {fault}; give a problem folder, which holds {SETTINGS}")
        if not (folder / SETTINGS).is_file():
            raise InputError(f"{folder}: no {SETTINGS} here; give a problem folder")
        settings = read_settings(folder / SETTINGS)
        version = settings.pop("format")
        cells = _read_in_format(folder, "cells", version, MAX_CELLS)
        contents = _read_in_format(folder, "contents", version, MAX_ROWS)
        provenance = read_provenance(folder)
        return Problem(
            **settings,
            cells=_without_total(cells, "cell", "cache_capacity"),
            contents=_without_total(contents, "content", "size"),
            initial=_read_optional(folder, "initial"),
            calendar=_read_calendar(folder, version),
            requests=[],
            is_forecast=provenance is not None and provenance.is_forecast,
        )


def write_problem(
    problem: Problem | StrPath, folder: StrPath, *, parquet: bool | None = None
) -> None:
    """Write a problem as a folder, which `read_problem` and the commands can read.

    A problem that cacheplan wrote there earlier is replaced, and other files are kept.

    Args:
        problem: A `Problem`, or the folder of one.
        folder: The folder to write. It is made if it does not exist.
        parquet: Whether to write the requests as Parquet, and not as CSV. By default, Parquet is
            used for more than two million rows.

    Raises:
        InputError: The folder cannot be written, or it holds a problem that was written or edited
            by hand, which would be lost.

    Example:
        >>> import os
        >>> cacheplan.write_problem(cacheplan.generate("paper3"), "problem")
        >>> sorted(os.listdir("problem"))
        ['cells.csv', 'contents.csv', 'problem.toml', 'requests.csv', 'written.json']
    """
    problem = as_problem(problem)
    if parquet is None:
        parquet = len(problem.arrays.request_count) > MOST_CSV_REQUESTS
    with atomic_folder(folder, check_problem_output, SETTINGS) as scratch:
        write_text(settings_text(problem), scratch / SETTINGS)
        write_csv(_finite(problem.cells), scratch / "cells.csv")
        write_csv(problem.contents, scratch / "contents.csv")
        if len(problem.arrays.initial_age):
            write_csv(problem.initial, scratch / "initial.csv")
        if problem.arrays.calendar:
            write_csv(_finite(problem.calendar), scratch / "calendar.csv")
        if parquet:
            with (scratch / "requests.parquet").open("wb") as file:
                problem.requests.write_parquet(file)
        else:
            write_csv(problem.requests, scratch / "requests.csv")
        write_provenance(scratch, is_forecast=problem.is_forecast)
        kept = _back_up_unrecorded(Path(folder), scratch)
    if kept:
        warn_of_input(
            f"{folder} had no {PROVENANCE} to show whether it was edited by hand, so its old "
            "files are kept, with .bak added to their names"
        )


def check_problem_output(folder: StrPath) -> list[str]:
    """Fail now if `write_problem` would; otherwise name the files that it would replace."""
    check_writable(folder, folder=True)
    folder = Path(folder)
    if not folder.exists():
        return []
    with read_lock(folder, SETTINGS):
        tables = [path.name for name in _COLUMNS for path in table_files(folder, name)]
        present = [name for name in (SETTINGS, *tables) if (folder / name).is_file()]
        replaceable = []
        if provenance := read_provenance(folder):
            if edited := [name for name in present if not provenance.is_unchanged(folder / name)]:
                raise _hand_made(folder, f"{', '.join(edited)} was edited or added by hand")
            replaceable = [*present, PROVENANCE]
        elif is_as_written(folder / SETTINGS):
            replaceable = list(_WRITTEN_IN_FORMAT_1)
        elif is_settings_file(folder / SETTINGS):
            raise _hand_made(folder, "its problem was written or edited by hand")
        refuse_to_overwrite(folder, [SETTINGS, PROVENANCE, *tables], replaceable)
    return replaceable


def _finite(table: pl.DataFrame) -> pl.DataFrame:
    """`table` with each unlimited capacity as the largest number, which every release reads."""
    return table.with_columns(pl.col(pl.Float64).clip(upper_bound=UNLIMITED))


def _hand_made(folder: Path, fault: str) -> InputError:
    return InputError(
        f"{folder}: {fault}, and writing over it would lose that work; choose another output, or "
        "move or delete this folder first. To keep such changes from run to run, give them to "
        "`import` or `forecast` as --cells, --calendar, --rules or --events"
    )


def _back_up_unrecorded(folder: Path, scratch: Path) -> bool:
    """Keep copies of a folder's files if no `written.json` shows whether they were edited."""
    with read_lock(folder, SETTINGS):
        if read_provenance(folder):
            return False
        old = [folder / name for name in _WRITTEN_IN_FORMAT_1 if (folder / name).is_file()]
        for file in old:
            shutil.copyfile(file, scratch / f"{file.name}.bak")
    return bool(old)


def _locate(folder: Path, name: str) -> tuple[Path, list[str], list[str]]:
    """A table's file, and its required and optional columns."""
    required = list(_REQUIRED[name])
    path = find_table(folder, name)
    if path is None:
        raise InputError(
            f"{folder}: no {name} table; add {name}.csv (or {', '.join(EXTENSIONS[1:])}) "
            f"with the columns {', '.join(required)}"
        )
    return path, required, [column for column in _COLUMNS[name] if column not in required]


def _read_in_format(folder: Path, name: str, version: int, most_rows: int) -> Table:
    path, required, optional = _locate(folder, name)
    later = _FORMAT_2_COLUMNS if version == 1 else ()
    optional = [Alias(column) if column in later else column for column in optional]
    table = read_table(path, required, optional, most_rows=most_rows)
    for column in later:
        if column in table.frame.columns:
            warn_of_input(f"{table.source}: column {column!r} {_FORMAT_2_HINT}")
    return replace(table, frame=table.frame.drop(later, strict=False))


def _read_calendar(folder: Path, version: int) -> Table | None:
    if version > 1:
        return _read_optional(folder, "calendar")
    for path in (*table_files(folder, "calendar"), *_near_misses(folder, "calendar")):
        warn_of_input(f"{path} {_FORMAT_2_HINT}")
    return None


def _read_optional(folder: Path, name: str) -> Table | None:
    if find_table(folder, name):
        return read_table(*_locate(folder, name))
    for path in _near_misses(folder, name):
        raise InputError(f"{path} would be ignored; save it as {name}.csv, or move it away")
    return None


def _near_misses(folder: Path, name: str) -> Iterator[Path]:
    """The files whose name is nearly that of an optional table, and so would go unread."""
    exact = table_files(folder, name)
    for path in sorted(set(folder.iterdir()) - set(exact)):
        stem, _, extension = path.name.lower().partition(".")
        if is_misspelling(stem, name) and f".{extension}" in (*EXTENSIONS, *_NEAR_EXTENSIONS):
            yield path


def _without_total(table: Table, name: str, amount: str) -> Table:
    """Refuse a spreadsheet's last row of sums, which would pass for one more cell or content."""
    last = len(table) - 1
    if last > 0 and re.search(rf"(?i)\b({TOTAL})\b", table.names(name)[last]):
        amounts = table.amounts(amount, SIZE, unlimited=True)[0]
        if 0 < amounts[last] < UNLIMITED and math.isclose(
            amounts[last], amounts[:last].sum(), rel_tol=1e-6
        ):
            table.fail(last, f"this row is the total of those above, not a {name}; remove it")
    return table
