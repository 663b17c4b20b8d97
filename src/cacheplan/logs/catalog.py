"""The contents and cells that a log mentions, and the stretch of time that it covers."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.base import ITEMS_AT_ONCE, Floats, Ints, occurrences, pair_keys, pieces, split_keys

Array = TypeVar("Array", bound=NDArray[Any])


@dataclass(frozen=True, eq=False)
class Catalog:
    """Requests refer to contents and areas by position. Contents are sorted by name."""

    content_names: pl.Series
    size: Floats  # the largest complete answer for each content
    cell_names: list[str]
    areas: list[tuple[int, ...]]  # each is a set of candidate cells, ascending
    host: str | None = None  # of the names that are paths, if the logs name just one


@dataclass(frozen=True)
class Extent:
    """What the defaults depend on. Times are in epoch seconds."""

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
    """For one range of contents at a time, since a long trace may have as many pairs as rows."""
    part_of = (np.cumsum(occurrences(content)) // (2 * ITEMS_AT_ONCE)).astype(np.int64)
    starts = np.flatnonzero(np.diff(part_of, prepend=-1, append=-1))
    for low, high in pairwise(starts.tolist()):
        keys = []
        for piece in pieces(len(content)):
            rows = np.flatnonzero((content[piece] >= low) & (content[piece] < high))
            keys.append(pl.Series(pair_keys(content[piece][rows], area[piece][rows])))
        distinct = pl.concat(keys).unique().to_numpy()
        yield pl.DataFrame(dict(zip(("content", "area"), split_keys(distinct), strict=True)))
