"""A trace with its copies numbered, ready to be replayed many times in real time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from cacheplan.base import (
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
    """A *pool* is the copies of one content that share requests. Only evictions link two pools."""

    def __init__(self, trace: Trace, url_rule: Ints) -> None:
        """`url_rule` is by content: its position in the terms of each replay."""
        catalog = trace.catalog
        self.cells, self.size = len(catalog.cell_names), catalog.size
        self.url_rule, self._span = url_rule, (float(trace.time[0]), float(trace.time[-1]))
        pair, content, area = _pairs(trace)
        area_start, area_cells = pack_areas(catalog.areas)
        pairs = np.zeros(len(content) + 1, continuous.PAIR)
        pairs["size"][:-1], pairs["url_rule"][:-1] = catalog.size[content], url_rule[content]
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
        unknown = np.zeros(0, np.bool_)
        self.demand = continuous.RequestArrays(trace.time, pair, pairs, candidates, cell, unknown)

    def sort_by_pool(self, stops: Sequence[int], capacity: float) -> None:
        """Make replays several times faster, for caches that are unlimited or do not overlap.

        It reorders the trace's own times. Replays then need no capacity, and end only at `stops`.
        """
        columns: list[Any] = [self.demand.time, self.demand.pair]
        if capacity < np.inf:
            columns.append(evicted := np.empty(len(self.demand.time), np.bool_))
            continuous.mark_evictions(self.demand, *self.empty_caches(capacity), evicted)
            self.demand = self.demand._replace(evicted=evicted)
        cuts = {*stops, *range(0, len(self.demand.time), _ROWS_SORTED_AT_ONCE)}
        for first, stop in pairwise(sorted(cuts)):
            rows, _ = _sorted_rows(self.pool[self.demand.pair[first:stop]])
            for column in columns:
                column[first:stop] = column[first:stop].take(rows)

    def empty_caches(self, capacity: float) -> tuple[Records, continuous.Room]:
        copies, cells = np.zeros(len(self.copy_content), continuous.COPY), self.cells
        copies["fetched"] = -np.inf
        links = np.zeros(0 if capacity == np.inf else cells + len(copies), continuous.LINK)
        links["before"][:cells] = links["after"][:cells] = np.arange(min(cells, len(links)))
        return copies, continuous.Room(capacity * (1 + CAPACITY_TOLERANCE), cells, links)

    def room_needed(self, longest_age: Floats) -> float:
        """About the least cache in which LRU evicts no copy before its longest age."""
        first, last = self._span
        period = (last - first) / _LOAD_PERIODS or 1.0
        changes = np.zeros((self.cells, _LOAD_PERIODS + 2))
        asked = np.full(len(self.copy_content), -np.inf)
        terms = terms_table(longest_age * 0, longest_age)
        continuous.add_load_changes(self.demand, terms, asked, first, period, changes)
        return float(max(changes.cumsum(axis=1).max(), self.size.max()))


def terms_table(weight: Floats, longest_age: Floats) -> Records:
    """From each URL rule's weight and longest age."""
    terms = np.zeros(len(weight), continuous.TERMS)
    terms["weight"], terms["longest_age"] = weight, longest_age
    return terms


def _sorted_rows(key: Ints) -> tuple[Ints, Longs]:
    """The rows in order of their key, and where each key's rows stop."""
    counts = occurrences(key).astype(np.int64)
    rows, places = np.empty_like(key), np.cumsum(counts) - counts
    grouping.sort_rows(key, places, rows)
    return rows, places


def _pairs(trace: Trace) -> tuple[Ints, Ints, Ints]:
    """Each request's pair, and each pair's content and area."""
    pair, latest = np.empty_like(trace.content), np.full(len(trace.catalog.areas), -1, np.int32)
    count = grouping.number_pairs(*_sorted_rows(trace.content), trace.area, latest, pair)
    content, area = np.empty(count, np.int32), np.empty(count, np.int32)
    for rows in pieces(len(pair)):
        content[pair[rows]], area[pair[rows]] = trace.content[rows], trace.area[rows]
    return pair, content, area
