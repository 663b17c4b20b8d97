"""From cleaned rows to requests: the cells that can serve each row, and how many it stands for."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import Flags, InputError, Ints
from cacheplan.logs.accounting import Accounting, SkipReason
from cacheplan.logs.cache_status import CacheStatus
from cacheplan.logs.clean.viewings import LONGEST_PAUSE, Viewings
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.place.areas import NO_AREA, ONLY_CELL, Areas

_VIEWINGS_REMEMBERED = 1 << 19
VIEWINGS_ASSUMED = (
    "One client's ranges of one content are one request, until it pauses for "
    f"{LONGEST_PAUSE / 60:g} minutes."
)


class Placer:
    """Its memory does not grow with the rows."""

    def __init__(
        self,
        reading: ReadOptions,
        accounting: Accounting,
        cells: Iterable[str] = (),
        with_cache_log: bool = False,
    ) -> None:
        self._with_cache_log = with_cache_log
        self.areas = Areas(reading, cells)
        self._accounting = accounting
        self._viewings = Viewings(_VIEWINGS_REMEMBERED)

    def placed(self, rows: pl.DataFrame, log: Path, cell: str | None) -> pl.DataFrame:
        """Adds `area`, `requests`, and for ranges the bytes `viewed`. `cell` is the log's own."""
        fate = rows["fate"].to_numpy().copy()
        wanted = fate == SkipReason.USED
        area = np.full(len(rows), NO_AREA, np.int32)
        if wanted.any():
            area[wanted], by_default = self._areas_of(rows, wanted, log, cell)
            self.areas.rows_of_everyone_else += by_default
        homeless = SkipReason.UNCOVERED_CLIENT if self.areas.coverage else SkipReason.NO_CELL
        fate[wanted & (area == NO_AREA)] = homeless
        if "cache_status" in rows.columns:
            passed = rows["cache_status"].to_numpy() == CacheStatus.PASS
            fate[(fate == SkipReason.USED) & passed] = SkipReason.NEVER_CACHED
            others = (fate >= SkipReason.NOT_GET) & (fate <= SkipReason.OTHER_STATUS)
            if (
                self._with_cache_log
                and (others := others & rows["in_time_range"].fill_null(False).to_numpy()).any()
            ):
                area[others] = self._areas_of(rows, others, log, cell)[0]
        self._accounting.rows_read += len(rows)
        for reason, count in enumerate(np.bincount(fate).tolist()):
            self._accounting.skip(SkipReason(reason), count)
        return self._counted(rows.with_columns(fate=fate, area=area), fate == SkipReason.USED, log)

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
    ) -> tuple[Ints | int, int]:
        if cell is not None:
            return self.areas.of_cells([cell]), 0
        if self.areas.coverage:
            if "client" not in rows.columns:
                raise InputError(
                    f"{log}: coverage needs each row's client; name it with --column client=NAME"
                )
            return self.areas.of_clients(rows["client"].filter(wanted))
        if "cell" in rows.columns:
            return self.areas.of_column(rows["cell"].filter(wanted)), 0
        self._accounting.assume(
            f"One cell, {ONLY_CELL!r}, serves every client "
            "(--coverage, --sites, --cell-per-log or --column cell=NAME)."
        )
        return self.areas.of_cells([ONLY_CELL]), 0
