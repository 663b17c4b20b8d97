"""A problem's tables as flat arrays, with names replaced by positions."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, Longs, no_ints, spread
from cacheplan.model.terms import Calendar


@dataclass(frozen=True, eq=False)
class Arrays:
    """A problem's tables as arrays.

    An *area* is a distinct set of candidate cells; requests refer to it by position.
    """

    cell_names: pl.Series
    cache_capacity: (
        Floats  # before the calendar: `Problem.limits_and_prices` has what holds in each slot
    )
    backhaul_capacity: Floats

    content_names: pl.Series
    size: Floats
    profile: Ints  # position in `Problem.staleness`

    area_start: Ints  # area a is area_cells[area_start[a] : area_start[a + 1]], ascending
    area_cells: Ints

    request_content: Ints
    request_slot: Ints
    request_deadline: Ints
    request_area: Ints
    request_count: Floats

    initial_cell: Ints = field(default_factory=no_ints)
    initial_content: Ints = field(default_factory=no_ints)
    initial_age: Ints = field(default_factory=no_ints)

    # Format 2. Each is None where the problem does not use it.
    update_price: Floats | None = None  # by cell; NaN leaves it to the problem's
    cloud_price: Floats | None = None
    calendar: Calendar | None = None
    release_slot: Ints | None = None  # by content

    def released(self, content: Ints | Longs) -> Ints:
        """The first slot in which each `content` may be fetched. It may be past the horizon."""
        if self.release_slot is None:
            return np.zeros(len(content), np.int32)
        return self.release_slot[content]

    def candidates(self, areas: Ints) -> tuple[Longs, Ints]:
        """One item per candidate cell of each of `areas`: its position in `areas`, and the cell."""
        owner, place = spread(self.area_start[areas], self.area_start[areas + 1])
        return owner, self.area_cells[place]

    def runs(self, areas: Ints, most: int) -> Iterator[slice]:
        """Runs of `areas` with at most `most` candidate cells in all, to keep memory small."""
        widths = np.diff(self.area_start)
        begin = 0
        while begin < len(areas):
            candidates = np.cumsum(widths[areas[begin : begin + most]])
            end = begin + max(1, int(np.searchsorted(candidates, most, side="right")))
            yield slice(begin, end)
            begin = end


def pack_areas(areas: list[tuple[int, ...]]) -> tuple[Ints, Ints]:
    """`area_start` and `area_cells` for a list of ascending cell tuples."""
    start = np.cumsum([0, *map(len, areas)], dtype=np.int32)
    return start, np.array([cell for area in areas for cell in area], np.int32)
