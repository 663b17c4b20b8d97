"""One log as cleaned batches: read on this thread, parsed on others, and handed on in order."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import polars as pl

from cacheplan.base import InputError, usable_cores
from cacheplan.logs.accounting import Accounting, SkipReason, printable
from cacheplan.logs.clean.rows import Cleaned, Cleaner
from cacheplan.logs.open.chunks import Chunks
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.detection import open_log
from cacheplan.logs.remarks import remark_on_columns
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
