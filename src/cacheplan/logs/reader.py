"""Logs as batches of cleaned rows, from one reader for whole and growing logs."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import polars as pl

from cacheplan.base import InputError, usable_cores
from cacheplan.logs.accounting import Accounting, SkipReason, printable
from cacheplan.logs.checks import check_columns
from cacheplan.logs.clean.rows import Cleaned, Cleaner
from cacheplan.logs.clean.sampling import Sampler
from cacheplan.logs.open import inputs
from cacheplan.logs.open.chunks import Chunks, Log
from cacheplan.logs.open.rotation import cell_names
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.detection import open_log
from cacheplan.logs.source import Format, Job

EARLIEST_DATE = 315_532_800  # 1980; smaller times count from the start of a trace
_THREADS = min(4, usable_cores())
_ROWS_BEFORE_GIVING_UP = 100_000
_FRAME = Log(Path("the data frame"), Path())


class LogReader:
    """Turns the jobs of one log, whole or growing, into cleaned rows."""

    def __init__(
        self, form: Format, options: ReadOptions, accounting: Accounting, sampler: Sampler
    ) -> None:
        self._sampler = sampler
        self._format, self._options, self._accounting = form, options, accounting
        self._clean: Cleaner | None = None
        self._odd_status: str | None = None

    def read(self, jobs: Iterator[Job]) -> Iterator[Cleaned]:
        """The batches of `jobs` in their order, with any assumptions and warnings noted."""
        form, accounting = self._format, self._accounting
        for cleaned in self._in_order(jobs):
            if cleaned.zoneless and not (self._options.timezone or form.zone):
                accounting.assume("Times that name no zone are in UTC (--timezone).")
            if cleaned.odd_status and not self._odd_status:
                self._odd_status = cleaned.odd_status
                accounting.warn(
                    f"{form.columns.path}: a status such as {cleaned.odd_status!r} is no HTTP "
                    "code; taken as 200"
                )
            for warning in form.columns.warnings:
                accounting.warn(f"{form.columns.path}: {warning}")
            for sentence in form.columns.assumed:
                accounting.assume(sentence)
            yield cleaned

    def _in_order(self, jobs: Iterator[Job]) -> Iterator[Cleaned]:
        """Take the jobs on this thread and run them on others. The first one fits the cleaner."""
        if self._clean is None:
            first = next((fields for job in jobs if len(fields := job())), None)
            if first is None:
                return
            self._clean = Cleaner.fitted_to(first, self._format, self._options, self._sampler)
            check_columns(first, self._format, self._accounting)
            yield self._clean(first)
            del first
        clean = self._clean

        def work(job: Job) -> Cleaned:
            return clean(job())

        with ThreadPoolExecutor(_THREADS) as pool:
            running: deque[Future[Cleaned]] = deque()
            for job in jobs:
                running.append(pool.submit(work, job))
                if len(running) > _THREADS:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()


class WholeLog:
    """A log that has ended. Its first batch is read at once, so a bad layout is refused early."""

    def __init__(
        self,
        chunks: Chunks,
        cell: str | None,
        options: ReadOptions,
        accounting: Accounting,
        sampler: Sampler,
    ) -> None:
        self.name, self.cell = chunks.log.name, cell  # it has a cell with --cell-per-log
        self._chunks, self._accounting = chunks, accounting
        source = open_log(chunks, options)
        self.format = source.format
        self._batches = LogReader(self.format, options, accounting, sampler).read(source.jobs)
        self.first = next(self._batches, None)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        """The batches of rows. A log that is mostly unreadable is an error."""
        accounting, path, form = self._accounting, self.name, self.format
        rows = bad = 0
        first_bad = None
        cleaned, self.first = self.first, None
        while cleaned:
            rows, bad = rows + len(cleaned.rows), bad + unreadable_rows(cleaned.rows)
            first_bad = first_bad or cleaned.first_bad
            if rows >= _ROWS_BEFORE_GIVING_UP and bad * 10 > rows * 9:
                break
            yield cleaned.rows
            cleaned = next(self._batches, None)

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


def unreadable_rows(rows: pl.DataFrame) -> int:
    return int(rows["skipped"].is_between(SkipReason.UNREADABLE, SkipReason.UNREADABLE_TIME).sum())


class LogSet:
    """All the logs of some options, opened one after another."""

    def __init__(self, options: ReadOptions, accounting: Accounting) -> None:
        self.files = inputs.log_files(options.paths, accounting.warn)
        self._options, self._accounting = options, accounting
        self._chunks, self._sampler = Chunks(_FRAME), Sampler(options.sample)
        self._bytes_before = self._bytes = 0

    @property
    def share_read(self) -> float | None:
        """The share of all bytes read so far, or None for a pipe or a data frame."""
        done = self._bytes_before + self._chunks.bytes_read
        return min(1.0, done / self._bytes) if self._bytes else None

    def __iter__(self) -> Iterator[WholeLog]:
        options, warn = self._options, self._accounting.warn
        if options.frame is not None:
            cell = "frame" if options.cell_per_log else None
            yield WholeLog(self._chunks, cell, options, self._accounting, self._sampler)
            return
        with inputs.opened_logs(self.files, warn) as logs:
            cell_of = cell_names([log.name for log in logs]) if options.cell_per_log else {}
            logs = inputs.without_repeats(logs, cell_of, warn)
            self._bytes = sum(log.file.stat().st_size for log in logs)
            columns: dict[Path, set[tuple[str, ...]]] = {}
            refusals: dict[Path, InputError] = {}
            for log in logs:
                self._chunks = Chunks(log)
                try:
                    opened = self._opened(log, cell_of.get(log.name))
                except InputError as error:
                    if log.archive is None:
                        raise
                    # A member cannot be left out by the user, and may be a README.
                    refusals.setdefault(log.archive, error)
                    warn(f"left out {error}")
                else:
                    if log.archive and opened.first:
                        columns.setdefault(log.archive, set()).add(_kind(opened.format))
                    yield opened
                self._bytes_before += log.file.stat().st_size
        for archive, refusal in refusals.items():
            if archive not in columns:
                raise refusal
        for archive in (archive for archive, kinds in columns.items() if len(kinds) > 1):
            warn(f"{archive} holds logs of several kinds, and all were read; unpack it to choose")

    def _opened(self, log: Log, cell: str | None) -> WholeLog:
        opened = WholeLog(self._chunks, cell, self._options, self._accounting, self._sampler)
        first = opened.first
        if log.archive and first and unreadable_rows(first.rows) == len(first.rows):
            raise InputError(f"{log.name}: no row can be read; the first is {first.first_bad}")
        return opened


def has_dates(options: ReadOptions) -> bool | None:
    """Whether the first rows' times are dates, and not seconds from the start of a trace.

    The answer is None if no row can be read, or if a log is a pipe, which can be read only once.
    """
    if all(path.is_file() or path.is_dir() for path in options.paths):
        with suppress(InputError):
            for log in LogSet(options, Accounting()):
                if log.first and log.first.rows["time"].count():
                    return log.first.rows["time"].ge(EARLIEST_DATE).any()
    return None


def _kind(form: Format) -> tuple[str, ...]:
    return (form.name, *(form.columns.names if form.name == "table" else ()))
