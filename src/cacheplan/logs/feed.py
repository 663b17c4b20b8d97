"""Growing text logs as requests, a block of lines at a time, in memory that stays flat."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.cells.placing import Placer
from cacheplan.logs.clean.rows import Cleaner
from cacheplan.logs.open.inputs import cell_names
from cacheplan.logs.open.lines import Block, lines_of, without_comments
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.detection import TextReader, text_reader
from cacheplan.logs.reader import fitted_cleaner, unreadable_rows
from cacheplan.logs.urls import SchemeByHost

_REQUESTS = pl.DataFrame(
    schema={"time": pl.Float64, "name": pl.String, "size": pl.Float64, "area": pl.Int32}
    | {"requests": pl.Int64}
)
_MOST_PROBLEMS = 100


@dataclass
class _Followed:
    next_line: int = 1
    reader: TextReader | None = None
    clean: Cleaner | None = None  # once a row has been read


class LogFeed:
    """Reads as `import` does. `accounting` has the counts, the assumptions and the warnings."""

    def __init__(self, reading: ReadOptions, cells: Sequence[str] = ()) -> None:
        """`cells` get the first numbers, in their order."""
        self.accounting = Accounting()
        self._reading = reading
        self._placer = Placer(reading, self.accounting, cells)
        self._cell_of = cell_names(reading.paths) if reading.cell_per_log else {}
        self._schemes = SchemeByHost()
        self._logs: dict[Path, _Followed] = {}

    @property
    def cell_names(self) -> list[str]:
        return list(self._placer.areas.cells)

    @property
    def areas(self) -> list[tuple[int, ...]]:
        """Sets of positions in `cell_names`. Both lists only grow."""
        return list(self._placer.areas.areas)

    def restart(self, path: Path) -> None:
        """The next block is the start of a file again."""
        self._logs.pop(path, None)

    def parse(self, path: Path, data: bytes, cell: str | None = None) -> pl.DataFrame:
        """The `time`, `name`, `size` (or NaN), `area` and number of `requests` of each used row.

        `data` is the next whole lines of the log. A `cell` serves all of its requests.
        """
        log = self._logs.setdefault(path, _Followed())
        block = Block(log.next_line, data)
        log.next_line += data.count(b"\n")
        try:
            batches = self._cleaned(log, block, path)
            cell = cell or self._cell_of.get(path)
            placed = [self._placer.placed(rows, path, cell) for rows in batches]
        except InputError as error:
            log.reader = log.reader if log.clean else None
            rows = len(without_comments(lines_of(block)))
            self.accounting.rows_read += rows
            self.accounting.skip(SkipReason.UNREADABLE, rows)
            if rows and len(self.accounting.warnings) < _MOST_PROBLEMS:
                self.accounting.warn(str(error))
            return _REQUESTS
        requests = pl.concat([_REQUESTS, *map(_requests, placed)])
        self.accounting.requests += int(requests["requests"].sum())
        return requests.with_columns(name=self._schemes.names(requests["name"]))

    def _cleaned(self, log: _Followed, block: Block, path: Path) -> list[pl.DataFrame]:
        if log.reader is None:
            if lines_of(block).is_empty():
                return []
            log.reader = text_reader(block, self._reading, str(path))
        form, batches = log.reader.format, []
        for fields in filter(len, (job() for job in log.reader.jobs(block))):
            clean = log.clean or fitted_cleaner(fields, form, self._reading, self.accounting)
            batches.append(clean(fields).rows)
            if unreadable_rows(batches[-1]) < len(fields):
                log.clean = clean
        if batches and not log.clean and form.name not in ("table", "w3c"):
            log.reader = None  # the guess has read nothing yet, and has no header to lose
        return batches


def _requests(rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.filter(pl.col("requests") > 0)
    size = pl.col("size").fill_null(float("nan"))
    return rows.with_columns(size).select(_REQUESTS.columns)
