"""Read a log whose every cache status is a pass as if it had no status.

Such a log comes from a cache that is switched off, and its owner asks what one would give. Without
its passed rows, nothing would be left of it.
"""

import tempfile
from collections.abc import Iterator
from io import BytesIO
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import polars as pl

from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.cache_status import CacheStatus

_BYTES_IN_MEMORY = 1 << 24


class LogRows(NamedTuple):
    """A batch of cleaned rows, with the log that they are from."""

    rows: pl.DataFrame
    log: Path
    cell: str | None  # the log's own, with --cell-per-log


def without_useless_status(batches: Iterator[LogRows], accounting: Accounting) -> Iterator[LogRows]:
    """The same batches, but with no cache status if the requests show only passes.

    Batches wait in a temporary file until another status shows, since a pipe cannot be read twice.
    """
    with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as spool:
        waiting: list[tuple[int, Path, str | None]] = []
        seen: set[int] = set()
        for batch in batches:
            rows, log, cell = batch
            if "cache_status" in rows.columns:
                requests = rows["cache_status"].filter(rows["skipped"] == SkipReason.USED.value)
                seen |= set(requests.unique()) - {CacheStatus.NONE}
            elif not waiting:
                yield batch
                continue
            if seen - {CacheStatus.PASS}:
                batches = chain([batch], batches)
                break
            packed = rows.write_ipc_stream(None, compression="zstd").getvalue()
            waiting.append((spool.write(packed), log, cell))

        if seen == {CacheStatus.PASS}:
            accounting.shows_only_passes = True
            accounting.warn(
                "the cache passed every request to the origin, so the logs are read as if they had "
                "no cache status, and every successful GET counts as cacheable"
            )
        spool.seek(0)
        for length, log, cell in waiting:
            rows = pl.read_ipc_stream(BytesIO(spool.read(length)))
            if accounting.shows_only_passes:
                rows = rows.drop("cache_status", "unknown_word", strict=False)
            yield LogRows(rows, log, cell)
    yield from batches
