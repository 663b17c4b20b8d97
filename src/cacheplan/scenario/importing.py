"""`cacheplan import`: from access logs to a problem for the time that they cover.

Requests are counted as they stream past, so memory grows only with the distinct groups of
content, slot and area.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Unpack

import numpy as np
import polars as pl

from cacheplan.base import (
    HOUR,
    MAX_SLOTS,
    Floats,
    Ints,
    Longs,
    Progress,
    SlotClock,
    format_size,
    pair_keys,
    silent,
    split_keys,
    warn_of_input,
)
from cacheplan.logs import Accounting, LogSource, LogStream
from cacheplan.model import Problem, compact
from cacheplan.scenario.ageing import with_ageing
from cacheplan.scenario.options import ProblemKeywords, problem_options
from cacheplan.scenario.site_config import (
    MOST_DEFAULT_SLOTS,
    RequestRows,
    SiteConfig,
    build_problem,
    check_slots,
    default_slot,
    resolve_defaults,
    slot_choices,
)

_LEAST_TO_MERGE = 1 << 10


class _Tally:
    """Counts by key. New keys wait until they outnumber the old, so merging is cheap overall."""

    def __init__(self) -> None:
        self._keys, self._counts = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._waiting: list[Longs] = []
        self._weighted: list[tuple[Longs, Longs]] = []
        self._waiting_keys = 0

    def add(self, keys: Longs, counts: Longs | None) -> None:
        if counts is None:
            self._waiting.append(keys)
        else:
            self._weighted.append((keys, counts))
        self._waiting_keys += len(keys)
        if self._waiting_keys > max(_LEAST_TO_MERGE, len(self._keys)):
            self.counted()

    def counted(self) -> tuple[Longs, Longs]:
        if self._waiting:
            self.merge(*np.unique(np.concatenate(self._waiting), return_counts=True))
        if self._weighted:
            self.merge(*map(np.concatenate, zip(*self._weighted, strict=True)))
        self._waiting, self._weighted, self._waiting_keys = [], [], 0
        return self._keys, self._counts

    def merge(self, keys: Longs, counts: Longs) -> None:
        keys, counts = np.append(self._keys, keys), np.append(self._counts, counts)
        order = np.argsort(keys, kind="stable")  # linear on two sorted runs
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        self._keys, self._counts = keys[starts], np.add.reduceat(counts[order], starts)


class Groups:
    """Request counts by slot, content and area.

    Slots are numbered from `origin`, and can be made longer by a whole factor at any time.
    """

    def __init__(self, slot_seconds: float, origin: float) -> None:
        self.clock = SlotClock(origin, slot_seconds)
        self._tallies: dict[int, _Tally] = {}

    def slots_in_use_with(self, time: Floats) -> int:
        """How many slots would have requests, once these times are added."""
        return len(
            self._tallies.keys() | set(pl.Series(self.clock.slots_at(time)).unique().to_list())
        )

    def add(self, time: Floats, content: Ints, area: Ints, weight: Longs | None) -> None:
        """Count requests. `weight` is how many each item stands for, or None if all are 1."""
        slots = self.clock.slots_at(time)
        order = np.argsort(slots, kind="stable")
        slots, keys = slots[order], pair_keys(content, area)[order]
        starts = np.flatnonzero(np.diff(slots, prepend=slots[:1] - 1))
        for start, stop in pairwise([*starts.tolist(), len(keys)]):
            tally = self._tallies.setdefault(int(slots[start]), _Tally())
            # A view would keep the whole batch in memory.
            tally.add(
                keys[start:stop].copy(), None if weight is None else weight[order[start:stop]]
            )

    def lengthen(self, slot_seconds: float) -> None:
        """Merge the slots into longer ones, whose length is a multiple of theirs."""
        factor = round(slot_seconds / self.clock.slot_seconds)
        self.clock = self.clock._replace(slot_seconds=slot_seconds)
        shorter, self._tallies = self._tallies, {}
        while shorter:
            slot, tally = shorter.popitem()
            if (longer := self._tallies.setdefault(slot // factor, tally)) is not tally:
                longer.merge(*tally.counted())

    def drain(self, first: int, last: int) -> tuple[Ints, Ints, Ints, Floats]:
        """Give up the counts, as columns of slot, content, area and count.

        Slots are numbered from `first`, and are -1 outside `first` to `last`.
        """
        total = sum(len(tally.counted()[0]) for tally in self._tallies.values())
        slots, content, area = (np.empty(total, np.int32) for _ in range(3))
        count, end = np.empty(total), 0
        for slot in sorted(self._tallies):
            keys, counts = self._tallies.pop(slot).counted()
            rows = slice(end, end := end + len(keys))
            slots[rows] = slot - first if first <= slot <= last else -1
            (content[rows], area[rows]), count[rows] = split_keys(keys), counts
        return slots, content, area, count


_MANY_REQUEST_ROWS = 5_000_000


@dataclass(frozen=True, eq=False)
class Imported:
    """A problem made from logs, with the settings and the accounting behind it."""

    problem: Problem
    config: SiteConfig
    accounting: Accounting
    in_bytes: bool

    @property
    def assumed(self) -> list[str]:
        """A sentence for each default that was taken."""
        return [*self.config.assumed, *self.accounting.assumed]

    def with_warnings(self) -> Problem:
        """Raise the warnings, for a Python caller who sees no summary, and give the problem."""
        for warning in self.accounting.warnings:
            warn_of_input(warning)
        return self.problem


def import_logs(source: LogSource, **options: Unpack[ProblemKeywords]) -> Problem:
    """Turn access logs into a problem, which has the logs' own requests.

    The keywords are the options of `cacheplan import`, with the same units. A duration is
    seconds, a `timedelta`, or text such as `"6h"`. A size is bytes, or text such as `"5GB"`. A
    share is a fraction, or text such as `"10%"`.

    Args:
        source: The logs: a path, a list of paths, or a Polars or pandas data frame.
        **options: Any of the keywords in the three groups below. None stands for the default.

    Keywords for reading logs:
        format: The name of a format, such as `"combined"`, or the server's own format string. By
            default it is detected.
        separator: What separates the columns of a table. By default it is detected.
        column: Which column has which role, where that is not detected: `{"time": "ts"}`.
        time_format: `"s"`, `"ms"`, `"us"`, `"ns"`, `"excel"`, or a pattern for `strftime`. By
            default it is detected.
        timezone: The zone of the times that name none. The default is UTC.
        default_size: The size of the contents that show none. By default they are skipped.
        rejected: A CSV file to write, with the file, line and reason of each skipped row.
        since: Keep the requests from this time on: text, a `datetime` or epoch seconds.
        until: Keep the requests before this time.
        sample: Keep this share of the contents, and shrink the capacities to match.
        drop_query: Whether to treat `/page?a=1` and `/page?a=2` as `/page`.
        ignore_param: Query parameters to leave out of the URLs, such as `"utm_*"`.
        cell_per_log: Whether each server's log is a cell of its own.
        coverage: A file of `client, cells`, which says which cells can serve each client.
        sites: A file of `cell, latitude, longitude`, to find a client's cells by distance.
        clients: With `sites`, a file of `[client], latitude, longitude`.
        radius: With `sites`, how far a cell reaches: metres, or text such as `"1.2km"`.

    Keywords for caches and prices:
        slot: The length of a slot. The default is an hour, if that suits the logs.
        cache: Each cell's cache: a size, or text such as `"10%"` for a share of the distinct
            contents that a cell is asked for. The default is about 10%.
        backhaul: The size that a cell can fetch in a slot, or a rate such as `"1Gbps"`. The
            default is half of the cache.
        cloud_price: What a miss costs: `"0.08/GB"`, or a number for each byte. The default is 11.
        update_price: What a planned fetch costs. The default is 1, or the cloud price if that
            has a unit.
        cells: Each cell's own values, as a file or rows of `cell, [cache_capacity],
            [backhaul_capacity], [update_price], [cloud_price]`.
        calendar: Values by time of day, as a file or rows of `from, to, [cell]` and any of the
            same four columns.
        fill_window: The only times of day for planned fetches, such as `"02:00-06:00"`.
        max_age: How long after its fetch a copy may serve, or `"none"`. The default is 6 hours.

    Keywords for the cost of age:
        staleness: What a copy's age costs a request: `"none"`, which is the default, `"linear"`,
            `"exp"`, or one of those two with a price, as in `"linear:0.001/h"`. With a cost that
            grows, copies expire only if you give `max_age`.
        rules: Ages by URL, as a file or rows of `pattern, [ttl], [longest_age], [weight]`.

    Returns:
        A `Problem` whose slots cover the time of the logs.

    Raises:
        InputError: The logs cannot be read or hold no usable request, or an option is not valid.
        TypeError: A keyword is unknown.

    Example:
        This log has one request a minute, for a day.

        >>> import polars as pl
        >>> times = [1_767_571_200 + 60 * minute for minute in range(24 * 60)]
        >>> request = {"method": "GET", "url": "/news", "status": 200, "bytes": 5000}
        >>> log = pl.DataFrame({"time": times, **request})
        >>> cacheplan.import_logs(log, slot="1h", cache="1MB")
        <Problem: 1 cells, 1 contents, 24 request rows, 24 slots>
    """
    return run_import(source, options).with_warnings()


def run_import(
    source: LogSource, options: ProblemKeywords, progress: Progress = silent
) -> Imported:
    """Import logs, and also return the settings and the accounting that the command prints."""
    read_options, site_options, ageing = problem_options(source, options)
    stream = LogStream(read_options, progress)
    origin = read_options.since or 0.0
    groups = _counted(stream, slot_choices(site_options), origin)
    length = site_options.slot or default_slot(site_options, *stream.horizon(), origin)
    groups.lengthen(max(length, groups.clock.slot_seconds))
    length = groups.clock.slot_seconds
    first, last = groups.clock.slots_at(np.array(stream.horizon())).tolist()
    check_slots(last - first + 1, length)

    slot, content, area, count = groups.drain(first, last)
    window = origin + first * length, np.nextafter(origin + (last + 1) * length, -np.inf)
    summary = stream.finish(content, area, count, slot >= 0, window)
    del content
    slot, area, count = slot[summary.kept], area[summary.kept], count[summary.kept]
    requests = RequestRows(summary.content, slot, area, count).in_order()
    config = resolve_defaults(
        site_options, summary.extent, summary.catalog.cell_names, slot_seconds=length
    )
    stream.accounting.warnings += config.warnings
    problem = build_problem(config, summary.catalog, requests)
    problem = with_ageing(
        problem, ageing, summary.extent.usual_size, summary.catalog.host, stream.accounting
    )
    _advise(problem, stream.accounting, summary.extent.in_bytes)
    return Imported(problem, config, stream.accounting, summary.extent.in_bytes)


def _counted(stream: LogStream, lengths: list[float], origin: float) -> Groups:
    """Count in the shortest slots, and lengthen them once the logs have clearly outgrown them."""
    groups = Groups(lengths[0], origin)
    longer = lengths[1:]
    for batch in stream.batches():
        in_use = groups.slots_in_use_with(batch.time)
        # The margins leave room for outlying times, which will not count in the end.
        while longer and in_use > (MOST_DEFAULT_SLOTS * 1.2 if longer[0] > HOUR else 150):
            groups.lengthen(longer.pop(0))
            in_use = groups.slots_in_use_with(batch.time)
        if in_use > 2 * MAX_SLOTS:
            check_slots(in_use, groups.clock.slot_seconds)
        groups.add(batch.time, batch.content, batch.area, batch.weight)
    return groups


def _advise(problem: Problem, accounting: Accounting, in_bytes: bool) -> None:
    arrays = problem.arrays
    cache, backhaul = (compact(values).max(axis=1) for values in problem.limits_and_prices[:2])
    room = float(np.minimum(cache, backhaul).max())
    too_large = arrays.request_count[(arrays.size > room)[arrays.request_content]].sum()
    if too_large * 2 > arrays.request_count.sum():
        accounting.warn(
            "most requests ask for contents larger than a cell can fetch and hold "
            f"({format_size(room) if in_bytes else room}); see --cache and --backhaul"
        )
    if len(arrays.request_count) > _MANY_REQUEST_ROWS:
        accounting.warn(
            f"{len(arrays.request_count):,} request rows will be slow to solve; --sample, a "
            "longer --slot or a time range makes the problem smaller"
        )
