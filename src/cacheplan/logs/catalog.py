"""The contents and cells that a log mentions, and the stretch of time that it covers."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.base import ITEMS_AT_ONCE, Floats, Ints, occurrences, pair_keys, pieces, split_keys
from cacheplan.logs.urls import merge_spellings

Array = TypeVar("Array", bound=NDArray[Any])


@dataclass(frozen=True, eq=False)
class Catalog:
    """The contents, sorted by name, the cells and the areas. Requests refer to them by position."""

    content_names: pl.Series
    size: Floats  # the largest complete answer for each content
    cell_names: list[str]
    areas: list[tuple[int, ...]]  # each is a set of candidate cells, ascending
    host: str | None = None  # of the names that are paths, if the logs name just one


@dataclass(frozen=True)
class Extent:
    """The period and the volume of some logs, on which defaults depend. Times are epoch seconds."""

    first: float
    last: float
    origin: float  # a slot boundary
    footprint: float  # the size of the distinct contents that a cell is asked for, on average
    sample: float = 1.0
    in_bytes: bool = True  # false when the logs give no size, and each content counts as 1
    usual_size: float = 0.0  # nine requests in ten ask for a content no larger


def with_room(by_content: Array, content: Ints) -> Array:
    """An array that has a row for each of the `content` numbers. New rows are zeros."""
    if (needed := int(content.max(initial=-1)) + 1) <= len(by_content):
        return by_content
    grown = np.zeros((len(by_content) + needed, *by_content.shape[1:]), by_content.dtype)
    grown[: len(by_content)] = by_content
    return cast(Array, grown)


def usual_size(catalog: Catalog, requests: Floats) -> float:
    """The size that nine requests in ten do not exceed."""
    return float(np.quantile(catalog.size, 0.9, weights=requests, method="inverted_cdf"))


def mean_footprint(catalog: Catalog, content: Ints, area: Ints) -> float:
    """The mean, over the cells that have demand, of the size of their distinct contents."""
    if len(catalog.areas) == 1:
        return float(catalog.size.sum())
    footprint = np.zeros(len(catalog.cell_names))
    for pairs in _distinct_pairs(content, area):
        asked: dict[int, list[pl.Series]] = {}
        for (number,), rows in pairs.group_by("area"):
            for cell in catalog.areas[number]:
                asked.setdefault(cell, []).append(rows["content"])
        for cell, parts in asked.items():
            footprint[cell] += catalog.size[pl.concat(parts).unique().sort().to_numpy()].sum()
    return float(footprint[footprint > 0].mean())


def _distinct_pairs(content: Ints, area: Ints) -> Iterator[pl.DataFrame]:
    """The distinct pairs of content and area, in parts, as there may be as many as rows."""
    part_of = (np.cumsum(occurrences(content)) // (2 * ITEMS_AT_ONCE)).astype(np.int64)
    starts = np.flatnonzero(np.diff(part_of, prepend=-1, append=-1))
    for low, high in pairwise(starts.tolist()):
        keys = []
        for piece in pieces(len(content)):
            rows = np.flatnonzero((content[piece] >= low) & (content[piece] < high))
            keys.append(pl.Series(pair_keys(content[piece][rows], area[piece][rows])))
        distinct = pl.concat(keys).unique().to_numpy()
        yield pl.DataFrame(dict(zip(("content", "area"), split_keys(distinct), strict=True)))


class SizeSource(IntEnum):
    """What a size is known from, best first."""

    USED_ROW = 0
    SKIPPED_ROW = 1  # for its time or its client
    VIEWING = 2  # the sum of its ranges


class NameTable:
    """Numbers names in the order in which they turn up."""

    def __init__(self) -> None:
        # Polars forgets the categories once no column uses them.
        self._anchor = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def numbers(self, names: pl.Series) -> Ints:
        numbers = names.cast(self._anchor.dtype).to_physical().to_numpy().astype(np.int32)
        self._count = max(self._count, int(numbers.max(initial=-1)) + 1)
        return numbers

    def names(self, numbers: Ints | None = None) -> pl.Series:
        """The names of `numbers`, or else all of them."""
        wanted = pl.Series(np.arange(self._count) if numbers is None else numbers).cast(pl.UInt32)
        return wanted.cat.to(self._anchor.dtype).cast(pl.String)


class Contents(NameTable):
    """The contents as they are met, with the largest size that each source gives them."""

    def __init__(self) -> None:
        super().__init__()
        self.sole_host: str | None = None
        self._largest = np.zeros((len(SizeSource), 0))

    def note_sizes(self, content: Ints, size: Floats, source: SizeSource) -> None:
        if len(self) > self._largest.shape[1]:
            self._largest = np.pad(self._largest, ((0, 0), (0, len(self))))
        np.maximum.at(self._largest[source], content, np.nan_to_num(size))

    def merged(self) -> tuple[pl.Series, Floats, Ints]:
        """The final names in order, their sizes (0 if unknown), and each number's place in them."""
        names, self.sole_host = merge_spellings(self.names())
        place = (names.rank("dense") - 1).to_numpy().astype(np.int32)
        number_at = np.zeros(place.max() + 1, np.int32)
        number_at[place] = np.arange(len(place))
        largest = np.zeros((len(SizeSource), len(number_at)))
        for merged, sizes in zip(largest, self._largest, strict=True):
            np.maximum.at(merged, place, sizes[: len(place)])
        best = np.take_along_axis(largest, (largest > 0).argmax(axis=0)[None], axis=0)[0]
        return names.gather(number_at), best, place


class SizeSteps(NamedTuple):
    """The rows, in time order, at which a content's largest size so far grows."""

    time: Floats
    content: Ints
    size: Floats


class StepFinder:
    """Finds the `SizeSteps` of rows in any order, and keeps only the rows that may be steps."""

    def __init__(self) -> None:
        self._found = [SizeSteps(np.zeros(0), np.zeros(0, np.int32), np.zeros(0))]
        self._waiting = 0
        self._largest, self._largest_since = np.zeros(0), np.zeros(0)

    def add(self, time: Floats, content: Ints, size: Floats) -> None:
        self._largest = with_room(self._largest, content)
        self._largest_since = with_room(self._largest_since, content)
        largest, since = self._largest, self._largest_since
        new = (size > largest[content]) | ((size > 0) & (time < since[content]))
        time, content, size = time[new], content[new], size[new]
        since[content[size > largest[content]]] = np.inf
        np.maximum.at(largest, content, size)
        is_largest = size == largest[content]
        np.minimum.at(since, content[is_largest], time[is_largest])
        early = time <= since[content]
        self._found.append(SizeSteps(time[early], content[early], size[early]))
        self._waiting += int(early.sum())
        if self._waiting > 2 * max(len(self._found[0].time), len(largest)):
            self._found, self._waiting = [_steps(*self._joined())], 0

    def steps(self, final: Ints, first: float, last: float) -> SizeSteps:
        """The steps, by the contents' `final` numbers. A row before `first` counts as at it."""
        time, content, size = self._joined()
        kept = (final[content] >= 0) & (time <= last)
        return _steps(np.maximum(time[kept], first), final[content[kept]], size[kept])

    def _joined(self) -> SizeSteps:
        return SizeSteps(*map(np.concatenate, zip(*self._found, strict=True)))


def _steps(time: Floats, content: Ints, size: Floats) -> SizeSteps:
    rows = pl.DataFrame({"time": time, "content": content, "size": size})
    rows = rows.sort("content", "time", "size", descending=[False, False, True])
    # One running maximum serves all contents, once each one's ranks lie above the last one's.
    rank = pl.col("content").cast(pl.Int64) * (len(rows) + 1) + pl.col("size").rank("dense")
    rows = rows.filter(rank > rank.cum_max().shift(fill_value=-1)).sort("time", "content")
    return SizeSteps(rows["time"].to_numpy(), rows["content"].to_numpy(), rows["size"].to_numpy())
