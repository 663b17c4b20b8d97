"""The candidate cells of each row: by its log, by a column, or by its client."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import MAX_CELLS, Flags, InputError, Ints
from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.cache_status import CacheStatus
from cacheplan.logs.cells.coverage import Coverage, coverage_by_distance, read_coverage, split_cells
from cacheplan.logs.cells.viewings import LONGEST_PAUSE, Viewings
from cacheplan.logs.clean.fields import bare_clients
from cacheplan.logs.options import ReadOptions

NO_AREA = -1
ONLY_CELL = "edge"
_CLIENTS_REMEMBERED = 1 << 18
_VIEWINGS_REMEMBERED = 1 << 19
VIEWINGS_ASSUMED = (
    "One client's ranges of one content are one request, until it pauses for "
    f"{LONGEST_PAUSE / 60:g} minutes."
)


class AreaFinder:
    """Numbers the cells, and the sets of candidate cells, as they turn up."""

    def __init__(self, options: ReadOptions, cells: Iterable[str] = ()) -> None:
        self.coverage = _coverage(options)
        self.cells: dict[str, int] = {}
        self.areas: dict[tuple[int, ...], int] = {}
        self.rows_of_everyone_else = 0  # the used rows that only `*` covers
        self._area_of_client = lru_cache(_CLIENTS_REMEMBERED)(self._find_client)
        self._add_cells(cells)
        self._add_cells(self.coverage.cell_names if self.coverage else ())

    def of_cells(self, names: Iterable[str]) -> int:
        area = tuple(sorted(self._add_cells(names)))
        return self.areas.setdefault(area, len(self.areas)) if area else NO_AREA

    def of_column(self, cells: pl.Series) -> Ints:
        distinct = cells.fill_null("").unique(maintain_order=True)
        return _spread(cells, distinct, [self.of_cells(split_cells(text)) for text in distinct])

    def of_clients(self, clients: pl.Series) -> tuple[Ints, Flags]:
        """The area of each row's client, and whether only `*` covers it."""
        distinct = clients.fill_null("").unique(maintain_order=True)
        # Each area is doubled, plus one where only `*` covers the client.
        found = map(self._area_of_client, distinct.to_list(), bare_clients(distinct).to_list())
        coded = _spread(clients, distinct, list(found))
        return coded >> 1, (coded & 1).astype(np.bool_)

    def _find_client(self, client: str, bare: str) -> int:
        assert self.coverage
        cells = self.coverage.cells_of(client, bare)
        area = self.of_cells(cells)
        return area << 1 | (area != NO_AREA and cells is self.coverage.everyone_else)

    def _add_cells(self, names: Iterable[str]) -> set[int]:
        numbers = {self.cells.setdefault(name, len(self.cells)) for name in names}
        if len(self.cells) > MAX_CELLS:
            raise InputError(
                f"more than {MAX_CELLS:,} cells, which is the limit; check where the cells come "
                "from, or import one region at a time"
            )
        return numbers


def _spread(keys: pl.Series, distinct: pl.Series, areas: list[int]) -> Ints:
    found = keys.fill_null("").replace_strict(distinct, areas, return_dtype=pl.Int32)
    return found.to_numpy().astype(np.int32)


def _coverage(options: ReadOptions) -> Coverage | None:
    by_distance = (options.sites, options.clients, options.radius)
    ways = {
        "--cell-per-log": options.cell_per_log,
        "--column cell=": "cell" in options.columns,
        "--coverage": options.coverage,
        "--sites": any(by_distance),
    }
    if len(chosen := [option for option, given in ways.items() if given]) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where cells come from; keep one")
    if options.sites and options.clients and options.radius:
        return coverage_by_distance(options.sites, options.clients, options.radius)
    if any(by_distance):
        raise InputError("--sites, --clients and --radius go together; give all three")
    return read_coverage(options.coverage) if options.coverage else None


class Placer:
    """Gives each cleaned row its area and its number of requests, in memory that stays flat."""

    def __init__(
        self,
        options: ReadOptions,
        accounting: Accounting,
        cells: Iterable[str] = (),
        with_cache_log: bool = False,
    ) -> None:
        self._with_cache_log = with_cache_log
        self.areas = AreaFinder(options, cells)
        self._accounting = accounting
        self._viewings = Viewings(_VIEWINGS_REMEMBERED)

    def placed(self, rows: pl.DataFrame, log: Path, cell: str | None) -> pl.DataFrame:
        """Add `area`, `requests`, and for ranges `later_range` and the bytes `viewed` so far.

        A `cell` serves every row of the log. The rows are counted in the accounting.
        """
        skipped = rows["skipped"].to_numpy().copy()
        wanted = skipped == SkipReason.USED
        area = np.full(len(rows), NO_AREA, np.int32)
        by_default = np.zeros(len(rows), np.bool_)
        if wanted.any():
            area[wanted], by_default[wanted] = self._areas_of(rows, wanted, log, cell)
        no_area = SkipReason.UNCOVERED_CLIENT if self.areas.coverage else SkipReason.NO_CELL
        skipped[wanted & (area == NO_AREA)] = no_area
        if "cache_status" in rows.columns:
            passed = rows["cache_status"].to_numpy() == CacheStatus.PASS
            skipped[(skipped == SkipReason.USED) & passed] = SkipReason.NEVER_CACHED
            # An answer made for one user says nothing of the size of a cached copy.
            rows = rows.with_columns(size=pl.when(pl.Series(~passed)).then("size"))
        if "cache_status" in rows.columns and self._with_cache_log:
            others = (skipped >= SkipReason.NOT_GET) & (skipped <= SkipReason.OTHER_STATUS)
            others &= rows["in_time_range"].fill_null(False).to_numpy()
            if others.any():
                area[others] = self._areas_of(rows, others, log, cell)[0]
        self._accounting.rows_read += len(rows)
        for reason, count in enumerate(np.bincount(skipped).tolist()):
            self._accounting.skip(SkipReason(reason), count)
        used = skipped == SkipReason.USED
        self.areas.rows_of_everyone_else += int(np.count_nonzero(by_default & used))
        return self._counted(rows.with_columns(skipped=skipped, area=area), used, log)

    def _counted(self, rows: pl.DataFrame, used: Flags, log: Path) -> pl.DataFrame:
        requests, viewed = used.astype(np.int64), np.zeros(len(rows))
        ranged = used & rows["ranged"].to_numpy()
        if "count" in rows.columns:
            requests[used] = rows["count"].to_numpy()[used]
            ranged &= requests == 1
        named = rows["client"].is_not_null().to_numpy() if "client" in rows.columns else np.False_
        # A cache counts each range, so a cache log marks the later ones and does not merge them.
        each_range = self._with_cache_log and "cache_status" in rows.columns
        later_range = np.zeros(len(rows), np.bool_)
        if (ranged & ~named).any() and not each_range:
            self._accounting.warn(
                f"{log} has ranges (status 206) without a client, so each range counts as a "
                "request for the whole content; name the client with --column client=NAME"
            )
        if (ranged := ranged & named).any():
            ranges = rows.filter(ranged)
            viewer = ranges.select("client", "name", "area")
            found = self._viewings.add(viewer, ranges["time"], ranges["sent"])
            later_range[ranged], viewed[ranged] = ~found.starts, found.viewed
            if later_range.any() and not each_range:
                requests[later_range] = 0
                self._accounting.assume(VIEWINGS_ASSUMED)
        if "reached" in rows.columns:  # better than a sum, which has gaps and repeats
            reached = rows["reached"].to_numpy()
            viewed = np.where((viewed > 0) & (reached > 0), reached, viewed)
        return rows.with_columns(requests=requests, viewed=viewed, later_range=later_range)

    def _areas_of(
        self, rows: pl.DataFrame, wanted: Flags, log: Path, cell: str | None
    ) -> tuple[Ints | int, Flags | bool]:
        if cell is not None:
            return self.areas.of_cells([cell]), False
        if self.areas.coverage:
            if "client" not in rows.columns:
                raise InputError(
                    f"{log}: coverage needs each row's client; name it with --column client=NAME"
                )
            return self.areas.of_clients(rows["client"].filter(wanted))
        if "cell" in rows.columns:
            return self.areas.of_column(rows["cell"].filter(wanted)), False
        if "location" in rows.columns and self._with_cache_log:
            # The statuses of several caches make no sense as those of one.
            self._accounting.assume("Each of the CDN's locations is a cell (--column cell=NAME).")
            locations = rows["location"].filter(wanted).fill_null(ONLY_CELL)
            return self.areas.of_column(locations.replace(["", "-"], ONLY_CELL)), False
        self._accounting.assume(
            f"One cell, {ONLY_CELL!r}, serves every client "
            "(--coverage, --sites, --cell-per-log or --column cell=NAME)."
        )
        return self.areas.of_cells([ONLY_CELL]), False
