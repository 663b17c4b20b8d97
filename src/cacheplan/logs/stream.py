"""All the logs as one stream of usable requests, and what is known once it has ended."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.base import (
    DAY,
    Flags,
    Floats,
    InputError,
    Ints,
    Longs,
    Progress,
    counted,
    format_time,
    silent,
)
from cacheplan.folders import check_writable
from cacheplan.logs.accounting import (
    MEANINGS,
    ROW,
    Accounting,
    DailyCounts,
    ExtraRequestCounts,
    RejectedList,
    Rows,
    SkipReason,
)
from cacheplan.logs.always_missed import AlwaysMissed
from cacheplan.logs.cache_log import CacheRecorder, StatusTally
from cacheplan.logs.catalog import Catalog, Contents, Extent, SizeSource, mean_footprint, usual_size
from cacheplan.logs.cells.placing import VIEWINGS_ASSUMED, Placer
from cacheplan.logs.checks import ClientCheck, check_bytes, check_names
from cacheplan.logs.only_passes import LogRows, without_useless_status
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.columns import column_flag
from cacheplan.logs.reader import EARLIEST_DATE, LogSet

_HINTS = {
    "unreadable_time": "give --time-format",
    "subrequest": "add the clients' own lines, or say --column subrequest= to count these",
    "not_sampled": "raise --sample",
    "outside_time_range": "check --since, --until and --timezone",
    "uncovered_client": "check that the coverage names the log's clients",
    "never_cached": "say --column cache_status= to keep the rows that the cache passed",
    "unknown_size": "give --default-size",
}
_SHARE_WORTH_A_WARNING = 0.05


class Batch(NamedTuple):
    """Some requests, in the order of the logs."""

    time: Floats
    content: Ints  # numbered as met; `StreamSummary.content` has the final numbers
    area: Ints
    size: Floats  # NaN unless the row tells the size of the whole content
    weight: Longs | None  # the requests that each item stands for, at least 1; None if all are 1
    rows: pl.DataFrame | None  # the cleaned rows, if they are wanted for a cache log


@dataclass(frozen=True, eq=False)
class StreamSummary:
    """What is known of the requests once the stream has ended."""

    kept: Flags  # of the requests given to `finish`
    content: Ints  # of the kept ones, as positions in the catalog
    catalog: Catalog
    extent: Extent


class LogStream:
    """Whole logs as batches of requests. Take all `batches`, and then call `finish`."""

    def __init__(
        self,
        options: ReadOptions,
        progress: Progress = silent,
        recorder: CacheRecorder | None = None,
    ) -> None:
        """Find the logs. With a `recorder`, requests are counted as their cache counts them."""
        self.accounting = Accounting()
        self.statuses = StatusTally()
        self._recorder = recorder
        self._always_missed = None if recorder else AlwaysMissed()
        self._options, self._progress = options, progress
        self._logs = LogSet(replace(options, for_cache_log=bool(recorder)), self.accounting)
        self._rejected = _rejected_list(options, self._logs.files)
        self._placer = Placer(options, self.accounting, with_cache_log=bool(recorder))
        self._areas = self._placer.areas
        self._clients = ClientCheck(self._areas)
        self._contents, self._days, self._extra_requests = (
            Contents(),
            DailyCounts(),
            ExtraRequestCounts(),
        )
        self._log_names: list[Path] = []
        self._forwarded: str | None = None
        self._bytes_sent, self._rows_cleaned = 0.0, 0

    @property
    def share_read(self) -> float | None:
        return self._logs.share_read

    def batches(self) -> Iterator[Batch]:
        for rows, log, cell in without_useless_status(self._cleaned(), self.accounting):
            if self._log_names[-1:] != [log]:
                self._log_names.append(log)
            yield self._usable(self._placer.placed(rows, log, cell))

    def _cleaned(self) -> Iterator[LogRows]:
        for log in self._logs:
            self._forwarded = self._forwarded or log.format.columns.forwarded()
            for rows in log:
                self._rows_cleaned += len(rows)
                yield LogRows(rows, log.name, log.cell)
                self._progress(f"reading, {self._rows_cleaned:,} rows", self.share_read)

    def names(self, content: Ints) -> pl.Series:
        """The names of contents that are numbered as they were met."""
        return self._contents.names(content)

    def without_cache_log(self, time: Floats, content: Ints) -> None:
        """Give up the cache log. The requests given are later ranges of viewings, and so go."""
        self._recorder = None
        if len(time):
            self._extra_requests.add(time, content, np.zeros(len(time), np.int64))
            self.accounting.assume(VIEWINGS_ASSUMED)

    def span(self) -> tuple[float, float]:
        """The times of the first and the last request, far-off ones aside."""
        if not self._days:
            raise self._nothing_left()
        return self._days.span(self._options.since is None, self._options.until is None)

    def finish(
        self,
        content: Ints,
        area: Ints,
        count: Floats,
        in_window: Flags,
        window: tuple[float, float],
    ) -> StreamSummary:
        """Number the contents finally, and drop the requests that are far off or left out."""
        requests = np.bincount(content[in_window], count[in_window]).astype(np.float64)
        catalog, final = self.catalog(requests, int(count[~in_window].sum()), window)
        kept = in_window & (final >= 0)[content]
        content = final[content[kept]]
        return StreamSummary(kept, content, catalog, self.extent(catalog, content, area[kept]))

    def catalog(
        self, requests: Floats, far_off: int, window: tuple[float, float]
    ) -> tuple[Catalog, Ints]:
        """The catalog, and the position in it of each content as met, or -1 if it is left out.

        `requests` counts those for each content within `window`, and `far_off` those outside it.
        """
        names, size, place = self._contents.merged()
        requests = np.bincount(place[: len(requests)], requests, len(size)).astype(np.float64)
        self._in_bytes = bool(size.any() or self._options.default_size)
        size = self._with_default_size(size, requests > 0)
        left_out = np.where(size > 0, SkipReason.USED, SkipReason.UNKNOWN_SIZE).astype(np.uint8)
        if self._always_missed and (never := self._always_missed.found(place, len(size))).any():
            left_out[never] = SkipReason.NEVER_CACHED
            self.accounting.assume(
                f"The cache never keeps {counted(int(never.sum()), 'content')}, such as "
                f"{names.filter(never)[0][:80]!r}, for which every request is a miss, even just "
                "after a fetch (--column cache_status=)."
            )
        self.accounting.skip(SkipReason.WILD_TIME, far_off - self._extra_requests.outside(window))
        for reason in (SkipReason.NEVER_CACHED, SkipReason.UNKNOWN_SIZE):
            extra = self._extra_requests.within(window, (left_out == reason)[place])
            self.accounting.skip(reason, int(requests[left_out == reason].sum()) - extra)
        asked = (requests > 0) & (left_out == SkipReason.USED)
        if not asked.any():
            raise self._nothing_left()
        self._requests = requests[asked]
        self.accounting.requests = int(self._requests.sum())
        self._warn_of_skipped_rows()
        self._list_rejected(window, left_out[place])
        cells, areas = list(self._areas.cells), list(self._areas.areas)
        catalog = Catalog(
            names.filter(asked).alias("content"),
            size[asked],
            cells,
            areas,
            self._contents.sole_host,
        )
        check_names(catalog, self.accounting)
        if not self._recorder:
            check_bytes(catalog, self._requests, self._bytes_sent, self.accounting)
        return catalog, np.where(asked, np.cumsum(asked, dtype=np.int32) - 1, -1)[place]

    def extent(self, catalog: Catalog, content: Ints, area: Ints) -> Extent:
        footprint = mean_footprint(catalog, content, area)
        origin, sample = self._options.since or 0.0, self._options.sample
        usual = usual_size(catalog, self._requests)
        return Extent(*self.horizon(), origin, footprint, sample, self._in_bytes, usual)

    def _usable(self, rows: pl.DataFrame) -> Batch:
        skipped, time, size, area, requests, viewed = (
            rows[name].to_numpy()
            for name in ("skipped", "time", "size", "area", "requests", "viewed")
        )
        used = skipped == SkipReason.USED
        tells_size = (skipped >= SkipReason.OUTSIDE_TIME_RANGE) & (size > 0)
        content = np.zeros(len(rows), np.int32)
        content[used | tells_size] = self._contents.numbers(rows["name"].filter(used | tells_size))
        self._contents.note_sizes(content[used], size[used], SizeSource.USED_ROW)
        self._contents.note_sizes(content[tells_size], size[tells_size], SizeSource.SKIPPED_ROW)
        self._contents.note_sizes(content[viewed > 0], viewed[viewed > 0], SizeSource.VIEWING)
        self._days.add(time[used])
        self._clients.add(rows)
        self._bytes_sent += float(rows["sent"].filter(used).sum())
        if self._rejected:
            file = np.full(len(rows), len(self._log_names) - 1)
            columns = [file, rows["line"].to_numpy(), skipped, time, content]
            self._rejected.add(np.rec.fromarrays(columns, dtype=ROW))
        if (requests != used).any():
            self._extra_requests.add(time[used], content[used], requests[used])
        asking = requests > 0
        weight = requests[asking] if requests.max(initial=0) > 1 else None
        content = content[asking]
        logged = self._note_statuses(rows, asking, content)
        return Batch(time[asking], content, area[asking], size[asking], weight, logged)

    def _note_statuses(
        self, rows: pl.DataFrame, asking: Flags, content: Ints
    ) -> pl.DataFrame | None:
        """Note what the cache logged. Returns the `asking` rows if a cache log wants them."""
        self.statuses.add(rows, self._log_names[-1])
        if self._always_missed:
            has_status = "cache_status" in rows.columns
            needed = (
                rows.select("time", "area", "cache_status").filter(asking) if has_status else None
            )
            self._always_missed.add(needed, content)
        if not self._recorder or "cache_status" not in rows.columns:
            return None
        requests = rows.select(pl.exclude(pl.String)).filter(asking)
        self._recorder.add_requests(requests, content)
        self._recorder.add_skipped(rows)
        return requests

    def _with_default_size(self, size: Floats, asked: Flags) -> Floats:
        default = self._options.default_size
        if default and (unknown := int(np.count_nonzero(asked & (size == 0)))):
            self.accounting.assume(
                f"{counted(unknown, 'content')} with no size got --default-size."
            )
        if not default and not size.any():
            default = 1.0
            self.accounting.warn("no row gives a size; see --column size=NAME and --default-size")
            self.accounting.assume(
                "Every content has size 1, so capacities count contents (--default-size)."
            )
        return np.where(size > 0, size, default or 0.0)

    def horizon(self) -> tuple[float, float]:
        """The span, widened to the time range unless that would leave it mostly empty."""
        first, last = self.span()
        since, until = self._options.since, self._options.until
        reach = max(DAY, last - first)
        if since is not None and first - since <= reach:
            first = since
        if until is not None and until - last <= reach:
            last = max(last, until - 1e-3)
        return first, last

    def _warn_of_skipped_rows(self) -> None:
        accounting, coverage = self.accounting, self._areas.coverage
        first, last = self.span()
        if far_off := accounting.skipped.get("wild_time"):
            accounting.warn(
                f"left out {counted(far_off, 'row')} far outside {format_time(first)} to "
                f"{format_time(last)}; --since and --until set the range"
            )
        unsized = accounting.skipped.get("unknown_size", 0)
        if unsized > _SHARE_WORTH_A_WARNING * accounting.rows_used:
            accounting.warn(
                f"left out {counted(unsized, 'row')} for contents that no complete answer gives a "
                "size to; --default-size keeps them"
            )
        self.statuses.warn_of_unknown_words(accounting)
        self._clients.warn(accounting, self._forwarded)
        if last < EARLIEST_DATE and not self._options.time_format:
            accounting.assume("Times are seconds from the start of the trace (--time-format).")
        accounting.coverage = coverage.figures if coverage else {}
        if coverage and coverage.anonymous:
            accounting.assume(
                "The positions name no clients, so each client is given one by a hash of its name."
            )

    def _list_rejected(self, window: tuple[float, float], left_out: NDArray[np.uint8]) -> None:
        def revise(rows: Rows) -> None:
            skipped, time = rows["skipped"], rows["time"]
            skipped[(skipped == SkipReason.USED) & ((time < window[0]) | (time > window[1]))] = (
                SkipReason.WILD_TIME
            )
            used = skipped == SkipReason.USED
            skipped[used] = left_out[rows["content"][used]]

        if self._rejected:
            self._rejected.write(self._log_names, revise)

    def _nothing_left(self) -> InputError:
        skipped = self.accounting.skipped
        if not skipped and self.accounting.rows_read:
            return InputError("every row counts 0 requests; if they do not, say --column count=")
        if not skipped:
            return InputError(f"{'; '.join(self.accounting.warnings)}; give a log with requests")
        reasons = "; ".join(f"{MEANINGS[key]}: {count:,}" for key, count in skipped.items())
        commonest = max(skipped, key=skipped.__getitem__)
        cause = "never_cached" if "never_cached" in skipped else commonest
        hint = _HINTS.get(cause, "check the log and --column")
        if self._forwarded and "uncovered_client" in skipped:
            hint += f", or try {column_flag('client', self._forwarded)}"
        return InputError(f"no row is usable ({reasons}); {hint}")


def _rejected_list(options: ReadOptions, logs: list[Path]) -> RejectedList | None:
    path = options.rejected
    if path is None:
        return None
    check_writable(path)
    options.spare_inputs(logs)
    return RejectedList(path)
