"""What users get under a plan: how old the copies are, and what still comes from the cloud."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.model.arrays import Arrays, Floats, Ints, Longs
from cacheplan.model.evaluation import CLOUD, served_ages
from cacheplan.model.problem import Problem
from cacheplan.model.stays import Stays

MOST_BANDS = 8


class AgeBands(NamedTuple):
    """Band `b` runs from `edges[b]` to just under `edges[b + 1]`. Older bands are wider."""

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
        return list(zip(self.edges[:-1].tolist(), (self.edges[1:] - 1).tolist(), strict=True))

    def band(self, age: Longs) -> Longs:
        """-1 for a negative age."""
        return np.searchsorted(self.edges, age, side="right") - 1


class Opening(NamedTuple):
    """If `cell` could fetch and hold `size`, downloads that cost `cost` would come in reach."""

    cell: str
    size: float
    cost: float
    short_of: dict[str, float]  # the capacities that are below `size`


class Service(NamedTuple):
    hits_by_band: Floats
    # The contents with a download cost, the costliest first:
    # content, size, requests, missed, cost, oversize_cost, held
    misses: pl.DataFrame
    opening: Opening | None


def service_of(problem: Problem, stays: Stays, bands: AgeBands) -> Service:
    """`oversize_cost` is for the misses that none of their candidate cells could ever fetch."""
    arrays = problem.arrays
    contents = len(arrays.size)
    largest = np.minimum(arrays.cache_capacity, arrays.backhaul_capacity)
    roomiest = _roomiest_cells(arrays, largest)
    shut_out = []
    hits = np.zeros(len(bands.edges) - 1)
    requests, missed, oversize = np.zeros((3, contents))
    for rows, age in served_ages(problem, stays):
        content, count = arrays.request_content[rows], arrays.request_count[rows]
        miss = age == CLOUD
        cell, size = roomiest[arrays.request_area[rows]], arrays.size[content]
        too_large = miss & (size > largest[cell])
        requested = {"cell": cell, "size": size, "cost": problem.cloud_price * size * count}
        shut_out.append(_by_cell_and_size(pl.DataFrame(requested).filter(too_large)))
        hits += np.bincount(bands.band(age[~miss]), count[~miss], len(hits))
        np.add.at(requests, content, count)
        np.add.at(missed, content, count * miss)
        np.add.at(oversize, content, count * too_large)
    misses = pl.DataFrame(
        {
            "content": arrays.content_names,
            "size": arrays.size,
            "requests": requests,
            "missed": missed,
            "cost": problem.cloud_price * arrays.size * missed,
            "oversize_cost": problem.cloud_price * arrays.size * oversize,
            "held": np.bincount(stays.content, minlength=contents) > 0,
        }
    )
    costly = misses.filter(pl.col("cost") > 0)
    opening = _best_opening(arrays, _by_cell_and_size(pl.concat(shut_out))) if shut_out else None
    return Service(hits, costly.sort("cost", descending=True, maintain_order=True), opening)


def _roomiest_cells(arrays: Arrays, largest: Floats) -> Ints:
    """For each area, its cell that can take the `largest` content."""
    area, cell = arrays.candidates(np.arange(len(arrays.area_start) - 1, dtype=np.int32))
    return cell[np.lexsort((-largest[cell], area))][arrays.area_start[:-1]]


def _by_cell_and_size(misses: pl.DataFrame) -> pl.DataFrame:
    return misses.group_by("cell", "size").sum().sort("cell", "size")


def _best_opening(arrays: Arrays, shut_out: pl.DataFrame) -> Opening | None:
    """The purchase that brings the most cost within reach for each unit of capacity added."""
    cell, size = shut_out["cell"].to_numpy(), shut_out["size"].to_numpy()
    cost = shut_out.select(pl.col("cost").cum_sum().over("cell"))["cost"].to_numpy()
    if not cost.any():
        return None
    limits = {"cache": arrays.cache_capacity[cell], "backhaul": arrays.backhaul_capacity[cell]}
    added = sum(np.maximum(size - limit, 0) for limit in limits.values())
    # A step of one byte can have the best ratio, and still be worth nothing.
    best = int(np.argmax(np.where(cost >= 0.1 * cost.max(), cost / added, 0)))
    short_of = {
        name: float(limit[best]) for name, limit in limits.items() if limit[best] < size[best]
    }
    return Opening(
        arrays.cell_names[int(cell[best])], float(size[best]), float(cost[best]), short_of
    )
