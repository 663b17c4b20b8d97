"""Growing logs as one stream of requests, cut at the slots' ends."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import InputError, counted, format_duration
from cacheplan.edge.edges import Edge
from cacheplan.edge.options import USER_AGENT
from cacheplan.logs import ONLY_CELL, LogFeed, ReadOptions, Tail, log_files

_COLUMNS = pl.Schema(
    {
        "time": pl.Float64,
        "name": pl.String,
        "size": pl.Float64,
        "area": pl.Int32,
        "cache_status": pl.UInt8,
    }
)
_MOST_AHEAD = 60.0  # seconds by which a server's clock may lead ours
_MOST_LATE = 1800.0  # seconds by which a line may follow the end of its slot
_NAMES_SHOWN = 5
_MARK = USER_AGENT.encode()
_HINTS = {
    "unreadable": "they cannot be read, so check --format and --column",
    "unreadable_time": "their times cannot be read, so give --time-format",
    "uncovered_client": "no cell covers their clients",
}


@dataclass
class _FollowedLog:
    """A log, and its requests that have been read but not yet taken."""

    tail: Tail
    pending: pl.DataFrame
    last_growth: float
    reached: float = -math.inf  # the time of a typical row of the last block


class LiveLogs:
    """The requests of the logs that `run` follows, for the cells that have a server."""

    def __init__(self, options: ReadOptions, edges: Mapping[str, Edge]) -> None:
        self.cell_names = list(edges)
        self.areas: list[tuple[int, ...]] = []
        self.warnings: list[str] = []  # for the caller to take
        self.shows_own_requests = False  # by their User-Agent
        named = log_files(options.paths, self._warn)
        # Of two names for one file, a link is kept, since it may go on to name the next file.
        named.sort(key=Path.is_symlink)
        files = list({file.resolve(): file for file in named}.values())
        self._feed = feed = LogFeed(replace(options, paths=files), self.cell_names)
        self._area_numbers: list[int] = []  # by the feed's areas; -1 where no cell has a server
        # A log shows a purge such as `GET /purge/a` as it does any other request.
        prefixes = {edge.purge.prefix for edge in edges.values()} - {""}
        self._purges = "|".join(map(pl.escape_regex, prefixes))
        self._logs = {
            path: _FollowedLog(
                Tail(path, partial(feed.restart, path), self._warn),
                _COLUMNS.to_frame(),
                time.time(),
            )
            for path in files
        }
        if once := [str(path) for path, log in self._logs.items() if not log.tail.is_followed]:
            more = f" and {counted(len(once) - _NAMES_SHOWN, 'other')}" * (len(once) > _NAMES_SHOWN)
            none_live = "; no log is followed, so name the one that the server writes to"
            self._warn(
                f"rotated or compressed logs are read only once: {', '.join(once[:_NAMES_SHOWN])}"
                f"{more}{none_live if len(once) == len(files) else ''}"
            )

    def skip_to(self, start: float) -> float:
        """Pass over all before `start`. Returns about when the next request came, or infinity."""
        for _ in self._rows_before(start):
            pass
        return min(min(log.pending["time"], default=math.inf) for log in self._logs.values())

    def take(self, start: float, end: float) -> pl.DataFrame:
        """A slot's requests in order, with any of earlier slots that were logged late."""
        rows = pl.concat(self._rows_before(end))
        when = pl.col("time")
        timely = rows.filter(when >= start - _MOST_LATE)
        if len(timely) < len(rows):
            late = format_duration(_MOST_LATE)
            self._warn(f"requests over {late} old are left out; check --timezone")
        # A log of whole seconds would make copies seem older than they are.
        within_the_slot = pl.max_horizontal(when, (when + 1).clip(upper_bound=start))
        when = pl.when(when == when.floor()).then(within_the_slot).otherwise(when)
        return timely.with_columns(time=when).sort("time", maintain_order=True)

    def silences(self) -> dict[str, float]:
        """For how long each followed log has not grown."""
        followed = (each for each in self._logs.items() if each[1].tail.is_followed)
        return {str(path): time.time() - log.last_growth for path, log in followed}

    def close(self) -> None:
        for log in self._logs.values():
            log.tail.close()

    def _warn(self, message: str) -> None:
        self.warnings.append(message)

    def _rows_before(self, end: float) -> Iterator[pl.DataFrame]:
        """The requests before `end`. It reads no further ahead, so a log is never held whole."""
        for path, log in self._logs.items():
            while True:
                early = log.pending["time"] < end
                yield log.pending.filter(early)
                log.pending = log.pending.filter(~early)
                if log.reached >= end or not self._read(path, log):
                    break

    def _read(self, path: Path, log: _FollowedLog) -> bool:
        try:
            block = log.tail.read()
        except OSError as error:
            self._warn(f"{path} cannot be read ({error.strerror})")
            return False
        except InputError as error:
            self._warn(str(error))
            return False
        if not block:
            return False
        if _MARK in block:
            self.shows_own_requests = True
            block = b"".join(line + b"\n" for line in block[:-1].split(b"\n") if _MARK not in line)
        if block:
            log.last_growth = time.time()
            rows = self._requests(path, block)
            log.pending = pl.concat([log.pending, rows])
            log.reached = rows["time"].sort()[len(rows) // 2] if len(rows) else log.reached
        return True

    def _requests(self, path: Path, block: bytes) -> pl.DataFrame:
        accounting = self._feed.accounting
        warned, skipped = len(accounting.warnings), dict(accounting.skipped)
        rows = self._feed.parse(path, block)
        self.warnings += accounting.warnings[warned:]
        for reason, hint in _HINTS.items():
            if accounting.skipped.get(reason) != skipped.get(reason):
                self._warn(f"{path}: some lines are left out; {hint}")
        self._number_new_areas(path)
        rows = rows.select(pl.col(_COLUMNS.names()).gather(_repeated(rows["requests"])))
        area = pl.Series(self._area_numbers, dtype=pl.Int32).gather(rows["area"])
        rows = rows.with_columns(area=area).filter(area >= 0)
        if self._purges:
            is_purge = pl.col("name").str.contains(f"^(https?://[^/]*)?({self._purges})/")
            rows = rows.filter(~is_purge)
        if (ahead := rows["time"] > time.time() + _MOST_AHEAD).any():
            self._warn(f"{path} has times in the future; check --timezone and the clocks")
        return rows.filter(~ahead)

    def _number_new_areas(self, path: Path) -> None:
        names, known = self._feed.cell_names, len(self.cell_names)
        for cells in self._feed.areas[len(self._area_numbers) :]:
            unknown = [names[cell] for cell in cells if cell >= known]
            served = tuple(cell for cell in cells if cell < known)
            if unknown == [ONLY_CELL] and known == 1:
                served = (0,)
            elif unknown == [ONLY_CELL]:
                self._warn(
                    f"{path} does not say which cell served a request, so it is left out; give "
                    "--cell-per-log, --coverage or --column cell=NAME"
                )
            elif unknown:
                self._warn(
                    f"{path}: cell {unknown[0]!r} is left out; give it a row in the edges table"
                )
            self._area_numbers.append(len(self.areas) if served else -1)
            self.areas += [served] * bool(served)


def _repeated(counts: pl.Series) -> pl.Series:
    return pl.Series(np.repeat(np.arange(len(counts)), counts.to_numpy()))
