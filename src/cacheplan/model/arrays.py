"""A problem's tables as flat arrays, with names replaced by positions."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.model.ranges import spread

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]
Flags = NDArray[np.bool_]


def no_ints() -> Ints:
    return np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Arrays:
    """An *area* is a distinct set of candidate cells; requests refer to it by position."""

    cell_names: pl.Series
    cache_capacity: Floats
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

    def candidates(self, areas: Ints) -> tuple[Longs, Ints]:
        """One item per candidate cell of each of `areas`: its position in `areas`, and the cell."""
        owner, place = spread(self.area_start[areas], self.area_start[areas + 1])
        return owner, self.area_cells[place]


def pack_areas(areas: list[tuple[int, ...]]) -> tuple[Ints, Ints]:
    """`area_start` and `area_cells` for a list of ascending cell tuples."""
    start = np.cumsum([0, *map(len, areas)], dtype=np.int32)
    return start, np.array([cell for area in areas for cell in area], np.int32)
