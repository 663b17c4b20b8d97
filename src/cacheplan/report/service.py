"""What users get under a plan: how old the copies are, and what still comes from the cloud."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.model.arrays import Arrays, Floats, Longs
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


class Service(NamedTuple):
    hits_by_band: Floats
    # The contents with a download cost, the costliest first:
    # content, size, requests, missed, cost, oversize_cost, held
    misses: pl.DataFrame


def service_of(problem: Problem, stays: Stays, bands: AgeBands) -> Service:
    """`oversize_cost` is for the misses that none of their candidate cells could ever fetch."""
    arrays = problem.arrays
    contents = len(arrays.size)
    largest = _largest_fetch(arrays)
    hits = np.zeros(len(bands.edges) - 1)
    requests, missed, oversize = np.zeros((3, contents))
    for rows, age in served_ages(problem, stays):
        content, count = arrays.request_content[rows], arrays.request_count[rows]
        miss = age == CLOUD
        too_large = arrays.size[content] > largest[arrays.request_area[rows]]
        hits += np.bincount(bands.band(age[~miss]), count[~miss], len(hits))
        np.add.at(requests, content, count)
        np.add.at(missed, content, count * miss)
        np.add.at(oversize, content, count * (miss & too_large))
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
    return Service(hits, costly.sort("cost", descending=True, maintain_order=True))


def _largest_fetch(arrays: Arrays) -> Floats:
    """For each area, the largest content that one of its cells can both fetch and hold."""
    areas = np.arange(len(arrays.area_start) - 1, dtype=np.int32)
    area, cell = arrays.candidates(areas)
    largest = np.zeros(len(areas))
    np.maximum.at(largest, area, np.minimum(arrays.cache_capacity, arrays.backhaul_capacity)[cell])
    return largest
