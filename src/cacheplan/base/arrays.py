"""Array types, and the loops over long or ragged arrays that many packages need."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

ITEMS_AT_ONCE = 1 << 20

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]
Flags = NDArray[np.bool_]


def no_ints() -> Ints:
    """An empty array of `Ints`."""
    return np.zeros(0, np.int32)


def pair_keys(content: Ints, area: Ints) -> Longs:
    """One sortable number for each pair of a content and an area."""
    return content.astype(np.int64) << 32 | area


def split_keys(keys: Longs) -> tuple[Ints, Ints]:
    """The contents and the areas that `pair_keys` packed."""
    return (keys >> 32).astype(np.int32), keys.astype(np.int32)


def pieces(length: int) -> Iterator[slice]:
    """Slices that cover a long array, to work through it without a temporary copy."""
    return (slice(at, at + ITEMS_AT_ONCE) for at in range(0, length, ITEMS_AT_ONCE))


def occurrences(numbers: Ints) -> Floats:
    """How often each number from 0 to the largest occurs."""
    counts = np.zeros(numbers.max(initial=-1) + 1)
    for piece in pieces(len(numbers)):
        np.add.at(counts, numbers[piece], 1.0)
    return counts


def spread(
    start: NDArray[Any] | int, stop: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Flatten ranges: `(k, value)` for each k, and each value in `range(start[k], stop[k])`."""
    stop = stop.astype(np.int64)
    length = np.maximum(stop - start, 0)
    owner = np.repeat(np.arange(len(length)), length)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(length))[owner]


def run_starts(*columns: NDArray[Any]) -> NDArray[np.bool_]:
    """Marks the first row, and each row that differs from the one before it."""
    starts = np.ones(len(columns[0]), np.bool_)
    starts[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return starts


def last_covering(
    shape: tuple[int, int], line: NDArray[Any], first: NDArray[Any], last: NDArray[Any]
) -> NDArray[np.int32]:
    """For each place of a grid, the highest k whose run covers it, or -1.

    Run k is `grid[line[k], first[k] : last[k] + 1]`. It is the union of two runs whose length is
    a power of two, and each of those splits in halves, so long runs cost no more than short ones.
    """
    grid = np.full(shape, -1, np.int32)
    level = _levels(first, last)
    for power in range(level.max(initial=0), -1, -1):
        runs, length = np.flatnonzero(level == power).astype(np.int32), 1 << power
        for start in (first[runs], last[runs] - length + 1):
            np.maximum.at(grid, (line[runs], start), runs)
        if half := length // 2:
            grid[:, half:] = np.maximum(grid[:, half:], grid[:, :-half])
    return grid


def least_within(
    grid: NDArray[np.float64], line: NDArray[Any], first: NDArray[Any], last: NDArray[Any]
) -> NDArray[np.float64]:
    """The least of `grid[line[k], first[k] : last[k] + 1]`, for each k."""
    least = np.empty(len(line))
    level = _levels(first, last)
    for power in range(level.max(initial=0) + 1):
        runs, length = np.flatnonzero(level == power), 1 << power
        if half := length // 2:
            grid = np.minimum(grid[:, half:], grid[:, :-half])
        lines = line[runs]
        least[runs] = np.minimum(grid[lines, first[runs]], grid[lines, last[runs] - length + 1])
    return least


def _levels(first: NDArray[Any], last: NDArray[Any]) -> NDArray[np.int32]:
    """The exponent of the largest power of two that fits in each run."""
    levels: NDArray[np.int32] = np.frexp(last - first + 1)[1] - 1
    return levels


def reduce_runs(operation: np.ufunc, table: NDArray[Any], starts: NDArray[Any]) -> NDArray[Any]:
    """Reduce each run of columns to one column. The runs begin at `starts`."""
    return table if len(starts) == table.shape[1] else operation.reduceat(table, starts, axis=1)


def first_matching_groups(text: pl.Series, patterns: Sequence[str], required: str) -> pl.DataFrame:
    """For each text, the named groups of the first pattern whose `required` group matches.

    Later patterns see only what earlier ones missed, so put the common, cheap one first.
    """
    rest = text.alias("text").to_frame().with_row_index("row")
    parts: list[pl.DataFrame] = []
    for pattern in patterns:
        groups = rest["text"].str.extract_groups(pattern).struct.unnest()
        found = groups[required].is_not_null()
        if not parts and found.all():
            return groups
        parts.append(groups.with_columns(rest["row"]).filter(found))
        rest = rest.filter(~found)
        if rest.is_empty():
            break
    return pl.concat([*parts, rest.select("row")], how="diagonal").sort("row").drop("row")
