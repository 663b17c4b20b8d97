"""Account for every row: used or skipped and why, with the assumptions and warnings."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.base import DAY, Flags, Floats, Ints, Longs
from cacheplan.folders import atomic_file, errors_naming_path
from cacheplan.tables import escape_formulas


class SkipReason(IntEnum):
    """Why a row is skipped. The first reason that applies counts."""

    USED = 0
    UNREADABLE = auto()
    UNREADABLE_TIME = auto()
    SUBREQUEST = auto()
    NOT_GET = auto()
    ERROR_STATUS = auto()
    OTHER_STATUS = auto()
    NOT_SAMPLED = auto()
    OUTSIDE_TIME_RANGE = auto()
    UNCOVERED_CLIENT = auto()
    NO_CELL = auto()
    NEVER_CACHED = auto()
    WILD_TIME = auto()
    UNKNOWN_SIZE = auto()


MEANINGS = {
    "unreadable": "not a request in the log's format",
    "unreadable_time": "the time cannot be read",
    "subrequest": "made by the CDN itself, as to an origin shield",
    "not_get": "not a GET request",
    "error_status": "answered with an error",
    "other_status": "answered with a redirect, or without content",
    "not_sampled": "the content is outside the sample",
    "outside_time_range": "outside the time range",
    "uncovered_client": "no cell covers the client",
    "no_cell": "the cell column is empty",
    "never_cached": "the log shows that it is never cached",
    "wild_time": "the time is far from all others",
    "unknown_size": "no row gives the content's size",
}
ROW = np.dtype(
    [("file", "i4"), ("line", "i8"), ("skipped", "u1"), ("time", "f8"), ("content", "i4")]
)
Rows = NDArray[np.void]
_ROWS_AT_ONCE = 1 << 20
# Which times are far off: see `DailyCounts.span`.
LEAST_GAP = 7 * DAY
_MOST_SHARE = 0.01
_MOST_IN_A_SMALL_LOG = 3


@dataclass
class Accounting:
    """The counts of rows, and what the user is told. Headers and blank lines are not rows."""

    rows_read: int = 0
    requests: int = 0  # that the used rows stand for
    skipped: dict[str, int] = field(default_factory=dict)
    files: list[dict[str, Any]] = field(default_factory=list)  # path, format, rows_read
    uncovered_clients: int = 0
    shows_only_passes: bool = False  # and so the cache status was set aside
    coverage: dict[str, float] = field(default_factory=dict)  # of positions, if they were given
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def rows_used(self) -> int:
        return self.rows_read - sum(self.skipped.values())

    def skip(self, reason: SkipReason, rows: int) -> None:
        if rows and reason != SkipReason.USED:
            name = reason.name.lower()
            self.skipped[name] = self.skipped.get(name, 0) + rows
            self.skipped = {key: self.skipped[key] for key in MEANINGS if key in self.skipped}

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumed:
            self.assumed.append(sentence)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def summary(self) -> dict[str, Any]:
        return {
            "rows_read": self.rows_read,
            "rows_used": self.rows_used,
            "requests": self.requests,
            "skipped": self.skipped,
            "uncovered_clients": self.uncovered_clients,
            "coverage": self.coverage or None,
            "files": self.files,
        }


class RejectedList:
    """The file of `--rejected`. Rows wait on disk, as some reasons are known only at the end."""

    def __init__(self, path: Path) -> None:
        self._path = path
        folder = next(parent for parent in path.absolute().parents if parent.is_dir())
        with errors_naming_path(path):
            self._spool = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def add(self, rows: Rows) -> None:
        with errors_naming_path(self._path):
            self._spool.write(rows.tobytes())
            self._spool.flush()

    def write(self, files: Sequence[Path], revise: Callable[[Rows], None]) -> None:
        """Write the skipped rows, after `revise` has set the late reasons in each batch."""
        names = escape_formulas(pl.Series([printable(file) for file in files]))
        reasons = pl.Series([reason.name.lower() for reason in SkipReason])
        with self._spool, atomic_file(self._path) as scratch, scratch.open("wb") as out:
            out.write(b"file,line,reason\n")
            for rows in self._batches():
                revise(rows)
                rows = rows[rows["skipped"] != SkipReason.USED]
                columns = names.gather(rows["file"]), rows["line"], reasons.gather(rows["skipped"])
                listed = pl.DataFrame(dict(zip("abc", columns, strict=True)))
                listed.write_csv(out, include_header=False)

    def _batches(self) -> Iterator[Rows]:
        self._spool.seek(0)
        while data := self._spool.read(_ROWS_AT_ONCE * ROW.itemsize):
            yield np.frombuffer(data, ROW).copy()


def printable(path: Path) -> str:
    """A path as valid text, whatever bytes its name holds."""
    return str(path).encode(errors="replace").decode()


class ExtraRequestCounts:
    """How many more requests than rows there are, by day and content.

    A row may count many requests or none. This turns requests that are left out late into rows.
    """

    def __init__(self) -> None:
        self._parts = [_tally(np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int64))]

    def add(self, time: Floats, content: Ints, requests: Longs) -> None:
        odd = requests != 1
        self._parts.append(_tally(time[odd], content[odd], requests[odd] - 1))
        if sum(map(len, self._parts)) > 2 * len(self._parts[0]):
            self._parts = [_tally(*(column.to_numpy() for column in pl.concat(self._parts)))]

    def outside(self, window: tuple[float, float]) -> int:
        """The extra requests of the rows outside `window`."""
        rows = pl.concat(self._parts)
        return int(rows.filter(~pl.col("time").is_between(*window))["extra"].sum())

    def within(self, window: tuple[float, float], contents: Flags) -> int:
        """The extra requests of the rows within `window` that ask for the marked `contents`."""
        rows = pl.concat(self._parts).filter(pl.col("time").is_between(*window))
        return int(rows["extra"].to_numpy()[contents[rows["content"].to_numpy()]].sum())


def _tally(time: Floats, content: Ints, extra: Longs) -> pl.DataFrame:
    rows = pl.DataFrame({"time": time, "content": content, "extra": extra})
    groups = rows.group_by("content", day=pl.col("time") // DAY)
    return groups.agg(pl.col("time").min(), pl.col("extra").sum()).select(rows.columns)


class DailyCounts:
    """The first time, last time and number of the requests of each day."""

    def __init__(self) -> None:
        self._days: dict[float, tuple[float, float, int]] = {}

    def add(self, times: Floats) -> None:
        time = pl.col("time")
        by_day = pl.DataFrame({"time": times}).group_by(day=time // DAY)
        for day, first, last, count in by_day.agg(a=time.min(), b=time.max(), n=pl.len()).rows():
            known = self._days.get(day, (first, last, 0))
            self._days[day] = min(first, known[0]), max(last, known[1]), count + known[2]

    def __bool__(self) -> bool:
        return bool(self._days)

    def span(self, trim_start: bool, trim_end: bool) -> tuple[float, float]:
        """The first and last time that are not far off, as those of a wrong clock are.

        Such requests are few, and lie over a week from the rest and over twice as far as the rest
        lasts.
        """
        first, last, count = np.array(sorted(self._days.values())).T
        total = count.sum()
        allowed = max(_MOST_SHARE * total, min(_MOST_IN_A_SMALL_LOG, (total - 1) // 2))
        running = np.cumsum(count)
        low = int(np.searchsorted(running, allowed, side="right")) if trim_start else 0
        high = int(np.searchsorted(running, total - allowed)) if trim_end else len(count) - 1
        while True:
            reach = max(LEAST_GAP, 2 * (last[high] - first[low]))
            if low > 0 and first[low] - last[low - 1] <= reach:
                low -= 1
            elif high < len(count) - 1 and first[high + 1] - last[high] <= reach:
                high += 1
            else:
                break
        if count[low : high + 1].sum() * 2 <= total:
            low, high = 0, len(count) - 1
        return float(first[low]), float(last[high])
