"""One log as cleaned batches: read on this thread, parsed on others, and handed on in order."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import polars as pl

from cacheplan.base import InputError, usable_cores
from cacheplan.logs.accounting import Accounting, SkipReason, printable
from cacheplan.logs.checks import remark_on_columns
from cacheplan.logs.clean.rows import Cleaned, Cleaner
from cacheplan.logs.open import inputs
from cacheplan.logs.open.chunks import Chunks, Log
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.detection import open_log
from cacheplan.logs.source import Format, Job

_THREADS = min(4, usable_cores())
_ROWS_BEFORE_GIVING_UP = 100_000


class LogBatches:
    """Opening reads the first batch, so what the log leaves in doubt is an error at once."""

    def __init__(self, chunks: Chunks, reading: ReadOptions, accounting: Accounting) -> None:
        self._chunks, self._reading, self._accounting = chunks, reading, accounting
        source = open_log(chunks, reading)
        self.format, self._jobs = source.format, source.jobs
        self.first: Cleaned | None = None
        fields = next((fields for job in self._jobs if len(fields := job())), None)
        if fields is not None:
            self._clean = fitted_cleaner(fields, self.format, reading, accounting)
            self.first = self._clean(fields)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        """The rows, with warnings and assumptions noted. Mostly unreadable is an error."""
        accounting, path, form = self._accounting, self._chunks.log.name, self.format
        rows = bad = 0
        first_bad = odd_status = None
        for cleaned in self._in_order():
            rows, bad = rows + len(cleaned.rows), bad + unreadable_rows(cleaned.rows)
            first_bad, odd_status = first_bad or cleaned.first_bad, odd_status or cleaned.odd_status
            if rows >= _ROWS_BEFORE_GIVING_UP and bad * 10 > rows * 9:
                break
            if cleaned.zoneless and not (self._reading.timezone or form.zone):
                accounting.assume("Times that name no zone are in UTC (--timezone).")
            yield cleaned.rows

        if bad * 2 > rows:
            raise InputError(
                f"{path}: {bad:,} of {rows:,} rows cannot be read as {form.name}; see --preview, "
                f"and keep only the requests' lines or give the --format. The first is {first_bad}"
            )
        accounting.files.append({"path": printable(path), "format": form.name, "rows_read": rows})
        if damage := self._chunks.damage:
            accounting.warn(f"{path} {damage}; only the {rows:,} rows before that were read")
        elif not rows:
            accounting.warn(f"{path} has no rows")
        if first_bad:
            accounting.warn(f"{path}: {bad:,} of {rows:,} rows cannot be read; first, {first_bad}")
        if odd_status:
            accounting.warn(
                f"{path}: a status such as {odd_status!r} is no HTTP code; taken as 200"
            )
        _pass_on(form, accounting)

    def _in_order(self) -> Iterator[Cleaned]:
        if self.first is None:
            return
        yield self.first
        self.first = None

        def work(job: Job) -> Cleaned:
            return self._clean(job())

        with ThreadPoolExecutor(_THREADS) as pool:
            running: deque[Future[Cleaned]] = deque()
            for job in self._jobs:
                running.append(pool.submit(work, job))
                if len(running) > _THREADS:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()


def fitted_cleaner(
    first: pl.DataFrame, form: Format, reading: ReadOptions, accounting: Accounting
) -> Cleaner:
    cleaner = Cleaner.fitted_to(first, form, reading)
    remark_on_columns(first, form, accounting)
    _pass_on(form, accounting)
    return cleaner


def unreadable_rows(rows: pl.DataFrame) -> int:
    return int(rows["fate"].is_between(SkipReason.UNREADABLE, SkipReason.UNREADABLE_TIME).sum())


def _pass_on(form: Format, accounting: Accounting) -> None:
    for warning in form.columns.warnings:
        accounting.warn(f"{form.columns.path}: {warning}")
    for sentence in form.columns.assumed:
        accounting.assume(sentence)


_FRAME = Log(Path("the data frame"), Path())


class OpenLog(NamedTuple):
    name: Path
    cell: str | None  # with --cell-per-log
    batches: LogBatches


class LogSet:
    def __init__(self, reading: ReadOptions, accounting: Accounting) -> None:
        self.files = inputs.log_files(reading.paths, accounting.warn)
        self._reading, self._accounting = reading, accounting
        self._chunks = Chunks(_FRAME)
        self._bytes_before = self._bytes = 0

    @property
    def share_read(self) -> float | None:
        """Unknown for a pipe or a data frame."""
        done = self._bytes_before + self._chunks.bytes_read
        return min(1.0, done / self._bytes) if self._bytes else None

    def __iter__(self) -> Iterator[OpenLog]:
        reading, warn = self._reading, self._accounting.warn
        if reading.frame is not None:
            cell = "frame" if reading.cell_per_log else None
            yield OpenLog(_FRAME.name, cell, LogBatches(self._chunks, reading, self._accounting))
            return
        with inputs.opened_logs(self.files, warn) as logs:
            cell_of = inputs.cell_names([log.name for log in logs]) if reading.cell_per_log else {}
            logs = inputs.without_repeats(logs, cell_of, warn)
            self._bytes = sum(log.file.stat().st_size for log in logs)
            columns: dict[Path, set[tuple[str, ...]]] = {}
            refusals: dict[Path, InputError] = {}
            for log in logs:
                self._chunks = Chunks(log)
                try:
                    batches = self._opened(log)
                except InputError as error:
                    if log.archive is None:
                        raise
                    # A member cannot be left out by the user, and may be a README.
                    refusals.setdefault(log.archive, error)
                    warn(f"left out {error}")
                else:
                    if log.archive and batches.first:
                        columns.setdefault(log.archive, set()).add(_kind(batches))
                    yield OpenLog(log.name, cell_of.get(log.name), batches)
                self._bytes_before += log.file.stat().st_size
        for archive, refusal in refusals.items():
            if archive not in columns:
                raise refusal
        for archive in (archive for archive, kinds in columns.items() if len(kinds) > 1):
            warn(f"{archive} holds logs of several kinds, and all were read; unpack it to choose")

    def _opened(self, log: Log) -> LogBatches:
        batches = LogBatches(self._chunks, self._reading, self._accounting)
        first = batches.first
        if log.archive and first and unreadable_rows(first.rows) == len(first.rows):
            raise InputError(f"{log.name}: no row can be read; the first is {first.first_bad}")
        return batches


def _kind(batches: LogBatches) -> tuple[str, ...]:
    form = batches.format
    return (form.name, *(form.columns.names if form.name == "table" else ()))
