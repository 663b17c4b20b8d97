"""A trace with its copies numbered, ready to be replayed many times in real time."""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np

from cacheplan.base import (
    Flags,
    Floats,
    Ints,
    Longs,
    Records,
    occurrences,
    pair_keys,
    pieces,
    split_keys,
    spread,
)
from cacheplan.logs import Trace
from cacheplan.model import CAPACITY_TOLERANCE, pack_areas
from cacheplan.replay.kernels import continuous, grouping
from cacheplan.replay.kernels.homes import cell_salts, home_rank

_ROWS_SORTED_AT_ONCE = 1 << 23
_LOAD_PERIODS = 500


class Workload:
    """Requests with their copies numbered, to be replayed under many settings.

    A *pool* is the copies of one content that share requests. Only evictions link two pools.
    """

    def __init__(self, trace: Trace, url_rule: Ints) -> None:
        """`url_rule` is by content: its position in the settings of each replay."""
        catalog = trace.catalog
        self.cells, self.size = len(catalog.cell_names), catalog.size
        self.url_rule, self._span = url_rule, (float(trace.time[0]), float(trace.time[-1]))
        pair, content, area = _pairs(trace)
        self.pair_area = area
        area_start, area_cells = pack_areas(catalog.areas)
        pairs = np.zeros(len(content) + 1, continuous.PAIR)
        pairs["size"][:-1], pairs["url_rule"][:-1] = catalog.size[content], url_rule[content]
        pairs["content"][:-1] = content
        np.cumsum(np.diff(area_start)[area], out=pairs["first"][1:])
        self.overlaps = len(area_cells) > len(catalog.areas)
        if self.overlaps:
            owner, place = spread(area_start[area], area_start[area + 1])
            wanted, cell = content[owner], area_cells[place]
            home_first = np.lexsort((-home_rank(wanted, cell_salts(self.cells)[cell]), owner))
            keys, found = np.unique(pair_keys(wanted, cell)[home_first], return_inverse=True)
            (self.copy_content, cell), candidates = split_keys(keys), found.astype(np.int32)
            pool = np.arange(len(keys), dtype=np.int32)
            grouping.pool_copies(pairs, candidates, pool)
            self.pool: Ints = pool[candidates[pairs["first"][:-1]]]  # by pair
        else:
            self.copy_content, cell = content, area_cells[area]
            self.pool = candidates = np.arange(len(content), dtype=np.int32)
        self.demand = continuous.RequestArrays(
            trace.time, pair, pairs, candidates, cell, np.zeros(0, np.uint8)
        )

    def split(self, parts: Sequence[Flags]) -> list["Workload"]:
        """Move the requests for each set of contents to a workload of its own.

        Those keep the numbers of contents and copies, and this one is left with no requests.
        """
        demand, workloads = self.demand, [copy(self) for _ in parts]
        self.demand = _of_rows(demand, np.zeros(0, np.int64))
        for workload, contents in zip(workloads, parts, strict=True):
            if not contents.all():
                wanted, rows = contents[demand.pairs["content"]], np.empty(len(demand.time), bool)
                for piece in pieces(len(rows)):
                    rows[piece] = wanted[demand.pair[piece]]
                workload.demand = _of_rows(demand, rows)
        return workloads

    def resize(self, size: Floats) -> None:
        """Give the contents other sizes."""
        self.size, pairs = size, self.demand.pairs
        pairs["size"] = size[pairs["content"]]

    def requests_by_content(self, first_row: int) -> Longs:
        """How often each content is asked for, from `first_row` on."""
        by_pair = occurrences(self.demand.pair[first_row:])
        content = self.demand.pairs["content"][: len(by_pair)]
        return np.bincount(content, by_pair, len(self.size)).astype(np.int64)

    def sort_by_pool(self, stops: Sequence[int], capacity: float) -> None:
        """Reorder the requests, in place, so that replays run several times as fast.

        The caches must be unlimited or not overlap. Replays then need no capacity, and may end
        only at the rows `stops`.
        """
        if capacity < np.inf:
            self.demand = self.demand._replace(finds=self.evictions(capacity))
        columns: list[Any] = [self.demand.time, self.demand.pair]
        columns += [self.demand.finds] if len(self.demand.finds) else []
        cuts = {*stops, *range(0, len(self.demand.time), _ROWS_SORTED_AT_ONCE)}
        for first, stop in pairwise(sorted(cuts)):
            rows, _ = sorted_rows(self.pool[self.demand.pair[first:stop]])
            for column in columns:
                column[first:stop] = column[first:stop].take(rows)

    def evictions(self, capacity: float) -> continuous.Codes:
        """By request, GONE if LRU has evicted its copy. Without overlap, no policy changes that."""
        finds = np.zeros(len(self.demand.time), np.uint8)
        continuous.mark_evictions(self.demand, *self.empty_caches(capacity), finds)
        return finds

    def empty_caches(self, capacity: float) -> tuple[Records, continuous.LruLists]:
        copies, cells = np.zeros(len(self.copy_content), continuous.COPY), self.cells
        copies["fetched"] = -np.inf
        links = np.zeros(0 if capacity == np.inf else cells + len(copies), continuous.LINK)
        links["before"][:cells] = links["after"][:cells] = np.arange(min(cells, len(links)))
        return copies, continuous.LruLists(capacity * (1 + CAPACITY_TOLERANCE), cells, links)

    def room_needed(self, longest_age: Floats) -> float:
        """About the least cache in which LRU evicts no copy before its longest age."""
        first, last = self._span
        period = (last - first) / _LOAD_PERIODS or 1.0
        changes = np.zeros((self.cells, _LOAD_PERIODS + 2))
        asked = np.full(len(self.copy_content), -np.inf)
        continuous.add_load_changes(self.demand, longest_age, asked, first, period, changes)
        return float(max(changes.cumsum(axis=1).max(), self.size.max()))


def _of_rows(demand: continuous.RequestArrays, rows: Flags | Longs) -> continuous.RequestArrays:
    finds = demand.finds[rows] if len(demand.finds) else demand.finds
    return demand._replace(time=demand.time[rows], pair=demand.pair[rows], finds=finds)


def url_settings(weight: Floats, longest_age: Floats) -> Records:
    """Each URL rule's weight and longest age, as the kernels take them."""
    settings = np.zeros(len(weight), continuous.URL_SETTINGS)
    settings["weight"], settings["longest_age"] = weight, longest_age
    return settings


def sorted_rows(key: Ints) -> tuple[Ints, Longs]:
    """The rows in order of their key, and where each key's rows stop."""
    counts = occurrences(key).astype(np.int64)
    rows, places = np.empty_like(key), np.cumsum(counts) - counts
    grouping.sort_rows(key, places, rows)
    return rows, places


def _pairs(trace: Trace) -> tuple[Ints, Ints, Ints]:
    """Each request's pair, and each pair's content and area."""
    pair, latest = np.empty_like(trace.content), np.full(len(trace.catalog.areas), -1, np.int32)
    count = grouping.number_pairs(*sorted_rows(trace.content), trace.area, latest, pair)
    content, area = np.empty(count, np.int32), np.empty(count, np.int32)
    for rows in pieces(len(pair)):
        content[pair[rows]], area[pair[rows]] = trace.content[rows], trace.area[rows]
    return pair, content, area
