"""What each cell does over time, cut down to a size that a page can carry at any scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats, Longs, spread
from cacheplan.model import Evaluation, Problem, Stays

MOST_CELLS = 250
MOST_COLUMNS = 168  # a week of hours
MOST_SQUARES = 8_000  # cells times columns
MOST_CONTENTS = 20  # in a cell's timeline
NOT_HELD = -1
_ROWS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells shown, and the slots gathered into columns of `span` each."""

    cells: Longs
    slots: int
    span: int

    @classmethod
    def of(cls, evaluation: Evaluation) -> "Grid":
        """The grid for a plan. If there are too many cells, it keeps those that fetch most."""
        slots = evaluation.cache_load.shape[1]
        span = ceil(slots / MOST_COLUMNS)
        room = min(MOST_CELLS, MOST_SQUARES // ceil(slots / span))
        busiest = np.argsort(-evaluation.backhaul_load.sum(axis=1), kind="stable")
        return cls(np.sort(busiest[:room]), slots, span)

    @property
    def starts(self) -> range:
        """The first slot of each column."""
        return range(0, self.slots, self.span)

    def peaks(self, load: Floats) -> Floats:
        """The highest `load` of each shown cell in each column."""
        return np.maximum.reduceat(load[self.cells], self.starts, axis=1)


class CopyTimeline(NamedTuple):
    """A cell's main contents. The last three fields are indexed by content, then column."""

    held: int  # how many contents the cell ever holds, shown or not
    contents: Longs
    age: Longs  # the oldest in the column, or NOT_HELD
    fetches: Longs
    requests: Floats  # arriving within the cell's reach, whoever serves them


def timelines(
    problem: Problem, stays: Stays, grid: Grid, most_contents: int = MOST_CONTENTS
) -> list[CopyTimeline]:
    """For each shown cell, the contents it holds for which the most size is asked in its reach."""
    size = problem.arrays.size
    stays = stays.take(np.isin(stays.cell, grid.cells))
    stay_pairs = stays.cell.astype(np.int64) * len(size) + stays.content
    pairs = np.unique(stay_pairs)
    cell, content = np.divmod(pairs, len(size))
    traffic = size[content] * _requests(problem, pairs, problem.slots)[:, 0]

    ranked = np.lexsort((-traffic, cell))
    first, end = np.searchsorted(cell, [grid.cells, grid.cells + 1])
    picks = [ranked[a : min(b, a + most_contents)] for a, b in zip(first, end, strict=True)]
    main = pairs[np.sort(np.concatenate([ranked[:0], *picks]))]

    shown = np.isin(stay_pairs, main)
    stay_rows = np.searchsorted(main, stay_pairs[shown])
    age = _ages(stays.take(shown), stay_rows, (len(main), problem.slots))
    oldest = np.maximum.reduceat(age, grid.starts, axis=1)
    fetches = np.add.reduceat(age == 0, grid.starts, axis=1, dtype=np.int64)
    requests = _requests(problem, main, grid.span)
    found = []
    for held, pick in zip(end - first, picks, strict=True):
        rows = np.searchsorted(main, pairs[pick])
        found.append(
            CopyTimeline(int(held), content[pick], oldest[rows], fetches[rows], requests[rows])
        )
    return found


def _ages(stays: Stays, rows: Longs, shape: tuple[int, int]) -> Longs:
    """The age of each row's copy in each slot."""
    stay, slot = spread(np.maximum(stays.fetch_slot, 0), stays.last_slot + 1)
    age = np.full(shape, NOT_HELD)
    age[rows[stay], slot] = slot - stays.fetch_slot[stay]
    return age


def _requests(problem: Problem, pairs: Longs, span: int) -> Floats:
    """The requests within reach of each of the sorted `pairs`, by column of `span` slots."""
    arrays = problem.arrays
    counts = np.zeros((len(pairs), ceil(problem.slots / span)))
    for rows, pair in _reaching(problem, pairs):
        np.add.at(counts, (pair, arrays.request_slot[rows] // span), arrays.request_count[rows])
    return counts


def _reaching(problem: Problem, pairs: Longs) -> Iterator[tuple[Longs, Longs]]:
    """Runs of request rows, each with the position of a pair that could serve it."""
    arrays = problem.arrays
    padded = np.append(pairs, -1)
    relevant = np.zeros(len(arrays.size), bool)
    relevant[pairs % len(arrays.size)] = True
    for begin in range(0, len(arrays.request_count), _ROWS_AT_ONCE):
        run = arrays.request_content[begin : begin + _ROWS_AT_ONCE]
        rows = begin + np.flatnonzero(relevant[run])
        request, cell = arrays.candidates(arrays.request_area[rows])
        rows = rows[request]
        wanted = cell.astype(np.int64) * len(arrays.size) + arrays.request_content[rows]
        position = np.searchsorted(pairs, wanted)
        found = padded[position] == wanted
        yield rows[found], position[found]
