"""All the logs of a reading, opened one after another."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cacheplan.base import InputError
from cacheplan.logs.accounting import Accounting
from cacheplan.logs.batches import LogBatches, unreadable_rows
from cacheplan.logs.open import inputs
from cacheplan.logs.open.chunks import Chunks, Log
from cacheplan.logs.options import ReadOptions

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
