"""Capacities and prices, which may differ by cell and by slot.

A pickled problem names this module and its classes, so they must stay importable from here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cacheplan.base import UNLIMITED, Floats, Ints, last_covering, spread

ALL_CELLS = -1


class LimitsAndPrices(NamedTuple):
    """The two capacities and the two prices.

    Those of a problem are indexed by cell, then slot. Those of one slot are indexed by cell.
    """

    cache_capacity: Floats
    backhaul_capacity: Floats
    update_price: Floats
    cloud_price: Floats


Terms = LimitsAndPrices  # the name by which some pickled problems know it


@dataclass(frozen=True, eq=False)
class Calendar:
    """Rows that each set some capacities or prices for a run of slots. A later row wins."""

    shape: tuple[int, int]  # cells, slots
    cell: Ints  # or `ALL_CELLS`
    slot: Ints
    last_slot: Ints
    values: LimitsAndPrices  # by row; NaN changes nothing

    @cached_property
    def changes(self) -> LimitsAndPrices:
        """Each capacity and price where a row sets it, else NaN, in a shape that broadcasts."""
        return LimitsAndPrices(*map(self._changes, self.values))

    def scaled(self, name: str, scale: float | Floats) -> "Calendar":
        """A calendar with column `name` multiplied by `scale`: one number, or one for each cell."""
        row, cell = np.arange(len(self.cell)), self.cell
        if isinstance(scale, np.ndarray):
            row, own = spread(cell.clip(0), np.where(cell == ALL_CELLS, self.shape[0], cell + 1))
            cell, scale = own.astype(np.int32), scale[own]
        values = {key: column[row] for key, column in self.values._asdict().items()}
        values[name] *= scale
        return Calendar(
            self.shape, cell, self.slot[row], self.last_slot[row], LimitsAndPrices(**values)
        )

    def _changes(self, values: Floats) -> Floats:
        cells, slots = self.shape
        given = ~np.isnan(values)
        winner = np.full((1, 1), -1)
        for is_own, lines in ((False, 1), (True, cells)):
            rows = np.flatnonzero(given & ((self.cell != ALL_CELLS) == is_own))
            if len(rows):
                runs = np.maximum(self.cell[rows], 0), self.slot[rows], self.last_slot[rows]
                winner = np.maximum(
                    winner, np.append(rows, -1)[last_covering((lines, slots), *runs)]
                )
        changes: Floats = np.append(values, np.nan)[winner]
        return changes


def overlaid(usual: Floats | float, changes: Floats) -> Floats:
    """Lay `changes` over the `usual` values, which stay wherever a change is NaN."""
    return np.where(np.isnan(changes), usual, changes)


def compact(values: Floats) -> Floats:
    """A broadcast array without its repeats: each axis that does not vary has length 1."""
    return values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]


def with_infinity(capacities: Floats) -> Floats:
    """Capacities as users see them, with `inf` where there is no limit."""
    return np.where(capacities >= UNLIMITED, np.inf, capacities)
