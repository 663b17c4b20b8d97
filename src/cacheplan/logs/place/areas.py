"""The candidate cells of each row: by its log, by a column, or by its client."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import polars as pl

from cacheplan.base import MAX_CELLS, InputError, Ints
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.place.coverage import Coverage, read_coverage, split_cells
from cacheplan.logs.place.coverage_by_distance import coverage_by_distance

NO_AREA = -1
ONLY_CELL = "edge"
_CLIENTS_REMEMBERED = 1 << 18


class Areas:
    """Numbers the cells, and the sets of candidate cells, as they turn up."""

    def __init__(self, reading: ReadOptions, cells: Iterable[str] = ()) -> None:
        self.coverage = _coverage(reading)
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

    def of_clients(self, clients: pl.Series) -> tuple[Ints, int]:
        """The area of each row's client, and the number of rows that only `*` covers."""
        distinct = clients.fill_null("").unique(maintain_order=True)
        # Each area is doubled, plus one where only `*` covers the client.
        coded = _spread(clients, distinct, list(map(self._area_of_client, distinct.to_list())))
        return coded >> 1, int(np.count_nonzero(coded & 1))

    def _find_client(self, client: str) -> int:
        assert self.coverage
        cells = self.coverage.cells_of(client)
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


def _coverage(reading: ReadOptions) -> Coverage | None:
    by_distance = (reading.sites, reading.clients, reading.radius)
    ways = {
        "--cell-per-log": reading.cell_per_log,
        "--column cell=": "cell" in reading.columns,
        "--coverage": reading.coverage,
        "--sites": any(by_distance),
    }
    if len(chosen := [option for option, given in ways.items() if given]) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where cells come from; keep one")
    if reading.sites and reading.clients and reading.radius:
        return coverage_by_distance(reading.sites, reading.clients, reading.radius)
    if any(by_distance):
        raise InputError("--sites, --clients and --radius go together; give all three")
    return read_coverage(reading.coverage) if reading.coverage else None
