"""Growing text logs as requests, a block of lines at a time, in memory that stays flat."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import polars as pl

from cacheplan.base import InputError
from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.cache_log import StatusTally
from cacheplan.logs.cache_status import CacheStatus
from cacheplan.logs.cells.placing import Placer
from cacheplan.logs.clean.sampling import Sampler
from cacheplan.logs.open.lines import Block, lines_of, without_comments
from cacheplan.logs.open.rotation import cell_names
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.detection import TextReader, text_reader
from cacheplan.logs.reader import LogReader, unreadable_rows
from cacheplan.logs.urls import SchemeByHost

_REQUESTS = pl.DataFrame(
    schema={"time": pl.Float64, "name": pl.String, "size": pl.Float64, "area": pl.Int32}
    | {"requests": pl.Int64, "cache_status": pl.UInt8}
)
_MOST_WARNINGS = 100
_REQUESTS_TO_EXPECT_A_SIZE = 100
# A layout is final once it has been guessed from this much.
_ENOUGH_LINES, _ENOUGH_BYTES = 1000, 1 << 19
_ROWS_TO_CHANGE_LAYOUT = 20


class LogFeed:
    """Reads growing logs as whole ones are read. `accounting` has the counts and the warnings."""

    def __init__(self, options: ReadOptions, cells: Sequence[str] = ()) -> None:
        """The `cells` get the first numbers, in their order."""
        self.accounting = Accounting()
        self._options = options
        self._placer = Placer(options, self.accounting, cells)
        self._cell_of = cell_names(options.paths) if options.cell_per_log else {}
        self._schemes, self._statuses = SchemeByHost(), StatusTally()
        self._logs: dict[Path, _GrowingLog] = {}
        self._has_sizes = bool(options.default_size)

    @property
    def cell_names(self) -> list[str]:
        return list(self._placer.areas.cells)

    @property
    def areas(self) -> list[tuple[int, ...]]:
        """The areas, as sets of positions in `cell_names`. Both lists only grow."""
        return list(self._placer.areas.areas)

    def restart(self, path: Path) -> None:
        """Note that the log's next block is the start of a new file."""
        if path in self._logs:
            self._logs[path].is_at_start = True

    def parse(self, path: Path, data: bytes) -> pl.DataFrame:
        """The `time`, `name`, `size` (or NaN), `area`, `requests` and `cache_status` of used rows.

        `data` is the next whole lines of the log.
        """
        if path not in self._logs:
            self._logs[path] = _GrowingLog(path, self._options, self.accounting)
        try:
            batches = self._logs[path].read(data)
            placed = [self._placer.placed(rows, path, self._cell_of.get(path)) for rows in batches]
        except InputError as error:
            rows = len(without_comments(lines_of(Block(1, data))))
            self.accounting.rows_read += rows
            self.accounting.skip(SkipReason.UNREADABLE, rows)
            if rows and len(self.accounting.warnings) < _MOST_WARNINGS:
                self.accounting.warn(str(error))
            return _REQUESTS
        for batch in placed if not self._statuses.unknown_words else ():
            self._statuses.add(batch, path)
            self._statuses.warn_of_unknown_words(self.accounting)
        requests = pl.concat([_REQUESTS, *map(_requests, placed)])
        self.accounting.requests += int(requests["requests"].sum())
        self._check_sizes(requests)
        return requests.with_columns(name=self._schemes.names(requests["name"]))

    def _check_sizes(self, requests: pl.DataFrame) -> None:
        self._has_sizes |= requests["size"].is_not_nan().any()
        if not self._has_sizes and self.accounting.requests >= _REQUESTS_TO_EXPECT_A_SIZE:
            self.accounting.warn(
                "no row gives a size, so each content counts as 1, and a capacity in bytes never "
                "fills; if the policy has one, see --column size=NAME and --default-size"
            )


def _requests(rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.filter(pl.col("requests") > 0)
    if "cache_status" not in rows.columns:
        rows = rows.with_columns(cache_status=pl.lit(CacheStatus.NONE.value, pl.UInt8))
    return rows.with_columns(pl.col("size").fill_null(float("nan"))).select(_REQUESTS.columns)


class _GuessingReader:
    """A reader of blocks, whose guess is made again from all lines so far until they are enough."""

    def __init__(self, path: Path, options: ReadOptions, accounting: Accounting) -> None:
        self.readable_rows = 0
        self._path, self._options, self._accounting = path, options, accounting
        self._guess: tuple[TextReader, LogReader] | None = None
        self._sample: bytes | None = b""  # None once the guess is final
        self._lines = 0

    @property
    def headings(self) -> Sequence[str]:
        """The names of the columns, if the log is a table."""
        form = self._guess[0].format if self._guess else None
        return form.columns.names if form and form.name == "table" else ()

    def read(self, data: bytes) -> list[pl.DataFrame]:
        """The cleaned rows of the next lines."""
        has_header = self._guess and self._guess[0].format.name in ("table", "w3c")
        if not (self.readable_rows or has_header):
            self._sample, self._lines = b"", 0  # what a server says as it starts would mislead
        block = Block(self._lines + 1, data)
        self._lines += data.count(b"\n")
        if self._sample is None and self._guess:
            batches = self._cleaned(self._guess, block)
        else:
            batches = [
                rows.filter(pl.col("line") >= block.first_line) for rows in self._guess_again(block)
            ]
        self.readable_rows += sum(len(rows) - unreadable_rows(rows) for rows in batches)
        return batches

    def _guess_again(self, block: Block) -> list[pl.DataFrame]:
        sample = (self._sample or b"") + block.data
        is_enough = self._lines >= _ENOUGH_LINES or len(sample) >= _ENOUGH_BYTES
        self._sample = None if is_enough else sample
        try:
            text = text_reader(Block(1, sample), self._options, str(self._path))
            guess = text, LogReader(text.format, self._options, self._accounting, Sampler())
            batches = self._cleaned(guess, Block(1, sample))
        except InputError:
            if self._guess and self.readable_rows:
                return self._cleaned(self._guess, block)
            self._guess = None
            raise
        self._guess = guess
        return batches

    @staticmethod
    def _cleaned(guess: tuple[TextReader, LogReader], block: Block) -> list[pl.DataFrame]:
        text, reader = guess
        return [cleaned.rows for cleaned in reader.read(text.jobs(block))]


class _GrowingLog:
    """Keeps a log's layout over rotations, until the server clearly writes another one."""

    def __init__(self, path: Path, options: ReadOptions, accounting: Accounting) -> None:
        self.is_at_start = False
        self._new_layout = partial(_GuessingReader, path, options, accounting)
        self._layout = self._new_layout()
        self._successor: _GuessingReader | None = (
            None  # of the latest blocks, which `_layout` cannot read
        )

    def read(self, data: bytes) -> list[pl.DataFrame]:
        """The cleaned rows of the next lines."""
        is_at_start, self.is_at_start = self.is_at_start, False
        if is_at_start and self._layout.headings:
            with suppress(InputError):
                batches = (fresh := self._new_layout()).read(data)
                if fresh.headings != self._layout.headings:
                    self._layout = fresh
                    return batches
        batches = self._layout.read(data)
        if not _mostly_unreadable(batches):
            self._successor = None
            return batches
        successor = self._successor = self._successor or self._new_layout()
        with suppress(InputError):
            if not _mostly_unreadable(reread := successor.read(data)):
                batches = reread
        if successor.readable_rows >= _ROWS_TO_CHANGE_LAYOUT:
            self._layout, self._successor = successor, None
        return batches


def _mostly_unreadable(batches: list[pl.DataFrame]) -> bool:
    return sum(map(unreadable_rows, batches)) * 2 > sum(map(len, batches))
