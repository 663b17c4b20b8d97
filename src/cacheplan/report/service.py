"""What users get under a plan: how old the copies are, and what still comes from the cloud."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, Longs
from cacheplan.model import CLOUD, Arrays, Problem, Stays, cloud_prices, served_ages

MOST_BANDS = 8


class AgeBands(NamedTuple):
    """Ranges of age that share a colour. Older bands are wider.

    Band `b` runs from `edges[b]` to just under `edges[b + 1]`.
    """

    edges: Longs

    @classmethod
    def of(cls, stays: Stays) -> "AgeBands":
        end = int((stays.last_slot - stays.fetch_slot).max(initial=0)) + 1
        edges = [0, 1]
        while edges[-1] < end:
            growth = (end / edges[-1]) ** (1 / (MOST_BANDS + 1 - len(edges)))
            step = 1 if end <= MOST_BANDS else max(1, round(edges[-1] * (growth - 1)))
            edges.append(edges[-1] + step)
        return cls(np.array(edges))

    def ranges(self) -> list[tuple[int, int]]:
        """The least and the greatest age of each band."""
        return list(zip(self.edges[:-1].tolist(), (self.edges[1:] - 1).tolist(), strict=True))

    def band(self, age: Longs) -> Longs:
        """The band of each age, or -1 for a negative age."""
        return np.searchsorted(self.edges, age, side="right") - 1


class CapacityStep(NamedTuple):
    """A purchase that lets in contents that are too large to fetch today.

    If `cell` could fetch and hold `size`, downloads that cost `cost` would come in reach.
    """

    cell: str
    size: float
    cost: float
    saving: float  # at most: `cost`, less one fetch of each content
    short_of: dict[str, float]  # the capacities that are below `size`


class Service(NamedTuple):
    """The ages that a plan serves, and the misses that it leaves."""

    hits_by_band: Floats
    # The contents with a download cost, the costliest first:
    # content, size, requests, missed, unreleased, cost, oversize_cost, held
    misses: pl.DataFrame
    capacity_step: CapacityStep | None


def service_of(problem: Problem, stays: Stays, bands: AgeBands) -> Service:
    """Count a plan's hits by age, and its misses by content.

    `oversize_cost` is for the misses that none of their candidate cells could ever fetch.
    """
    arrays = problem.arrays
    contents = len(arrays.size)
    by_slot = problem.limits_and_prices
    limits = {"cache": by_slot.cache_capacity.max(1), "backhaul": by_slot.backhaul_capacity.max(1)}
    largest = np.minimum(limits["cache"], limits["backhaul"])
    roomiest = _roomiest_cells(arrays, largest)
    too_large_rows = []
    hits = np.zeros(len(bands.edges) - 1)
    requests, missed, unreleased, cost, oversize = np.zeros((5, contents))
    for rows, age in served_ages(problem, stays):
        content, count = arrays.request_content[rows], arrays.request_count[rows]
        miss = age == CLOUD
        cell, size = roomiest[arrays.request_area[rows]], arrays.size[content]
        early = miss & (arrays.request_deadline[rows] < arrays.released(content))
        too_large = miss & ~early & (size > largest[cell])
        fees = cloud_prices(problem, rows) * size * count
        requested = pl.DataFrame({"cell": cell, "content": content, "cost": fees})
        too_large_rows.append(_summed(requested.filter(too_large), "content"))
        hits += np.bincount(bands.band(age[~miss]), count[~miss], len(hits))
        np.add.at(requests, content, count)
        np.add.at(missed, content, count * miss)
        np.add.at(unreleased, content, count * early)
        np.add.at(cost, content, fees * miss)
        np.add.at(oversize, content, fees * too_large)
    misses = pl.DataFrame(
        {
            "content": arrays.content_names,
            "size": arrays.size,
            "requests": requests,
            "missed": missed,
            "unreleased": unreleased,
            "cost": cost,
            "oversize_cost": oversize,
            "held": np.bincount(stays.content, minlength=contents) > 0,
        }
    )
    costly = misses.filter(pl.col("cost") > 0)
    capacity_step = (
        _best_step(problem, limits, _summed(pl.concat(too_large_rows), "content"))
        if too_large_rows
        else None
    )
    return Service(hits, costly.sort("cost", descending=True, maintain_order=True), capacity_step)


def _roomiest_cells(arrays: Arrays, largest: Floats) -> Ints:
    """For each area, its cell that can take the `largest` content."""
    area, cell = arrays.candidates(np.arange(len(arrays.area_start) - 1, dtype=np.int32))
    return cell[np.lexsort((-largest[cell], area))][arrays.area_start[:-1]]


def _summed(misses: pl.DataFrame, by: str) -> pl.DataFrame:
    return misses.group_by("cell", by).sum().sort("cell", by)


def _best_step(
    problem: Problem, limits: dict[str, Floats], too_large_rows: pl.DataFrame
) -> CapacityStep | None:
    """The purchase that could save the most for each unit of capacity added."""
    cell, content, cost = (column.to_numpy() for column in too_large_rows)
    size = problem.arrays.size[content]
    saving = np.maximum(cost - size * problem.limits_and_prices.update_price.min(axis=1)[cell], 0)
    by_size = pl.DataFrame({"cell": cell, "size": size, "cost": cost, "saving": saving})
    steps = _summed(by_size, "size").with_columns(pl.col("cost", "saving").cum_sum().over("cell"))
    cell, size, cost, saving = (column.to_numpy() for column in steps)
    if not saving.any():
        return None
    added = sum(np.maximum(size - limit[cell], 0) for limit in limits.values())
    # A step of one byte can have the best ratio, and still be worth nothing.
    best = int(np.argmax(np.where(saving >= 0.1 * saving.max(), saving / added, 0)))
    present = {name: float(limit[cell[best]]) for name, limit in limits.items()}
    return CapacityStep(
        problem.arrays.cell_names[int(cell[best])],
        float(size[best]),
        float(cost[best]),
        float(saving[best]),
        {name: limit for name, limit in present.items() if limit < size[best]},
    )
