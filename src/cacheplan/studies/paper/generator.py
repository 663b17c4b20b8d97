"""Seeded synthetic problems: the paper's generator, with a few more options."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, checked_whole_number
from cacheplan.model import Problem, Staleness, pack_areas, with_arrays
from cacheplan.studies.paper.shapes import Shape, shape_of

_CLOUD_PRICE, _UPDATE_PRICE = 11, 1
_LARGEST_SIZE = 1e12

Area = tuple[int, ...]


def generate(
    preset: str | Shape = "paper7",
    seed: int = 0,
    *,
    cells: int | None = None,
    contents: int | None = None,
    requests: int | None = None,
    slots: int | None = None,
    cache: float | str | None = None,
    backhaul: float | str | None = None,
    multi_cell: float | str | None = None,
    triple_ratio: float | str | None = None,
    slack: int | None = None,
    zipf: float | None = None,
    size_tail: float | None = None,
) -> Problem:
    """Make a synthetic problem with the paper's generator.

    The same arguments always give the same problem. Each keyword changes one part of the preset.
    A share is a fraction, or text such as `"5%"`.

    Args:
        preset: The shape to start from: `"paper3"`, `"paper7"`, `"choked7"`, `"zipf7"`, `"city"`,
            `"metro"` or `"nation"`. They range from 500 requests to 10 million.
        seed: The number that fixes the random draws.
        cells: The number of cells, which lie on a hexagonal grid.
        contents: The number of contents.
        requests: The number of requests.
        slots: The number of time slots.
        cache: Each cell's cache capacity, as a share of the total size of the contents.
        backhaul: What each cell can fetch in a slot, as a share of the same.
        multi_cell: The share of the requests that two or three cells could serve.
        triple_ratio: The ratio of requests with three such cells to those with two, as a number
            or as text such as `"1:3"`.
        slack: The most slots by which a request's deadline may follow its arrival.
        zipf: An exponent for Zipf popularity, in place of the paper's binomial popularity.
        size_tail: An exponent for Pareto sizes from 1 up, in place of sizes from 1 to 10.

    Returns:
        The `Problem`.

    Raises:
        InputError: The preset is unknown, or a value is out of range.

    Example:
        >>> problem = cacheplan.generate("paper7", seed=1, contents=20, backhaul="5%")
        >>> len(problem.cells), len(problem.contents), problem.requests["count"].sum()
        (7, 20, 5000.0)
    """
    shape = shape_of(preset, locals())
    # The order of the draws is part of the result: published figures name a shape and a seed.
    rng = np.random.default_rng(checked_whole_number("seed", seed, 0, 2**63 - 1))
    return with_new_demand(_network(shape, _draw_sizes(shape, rng)), shape, rng)


def with_new_demand(network: Problem, shape: Shape, rng: np.random.Generator) -> Problem:
    """A problem of this shape, with its requests drawn again."""
    content = _draw_contents(shape, rng)
    areas, area = _draw_areas(shape, rng)
    slot = rng.integers(0, shape.slots, shape.requests).astype(np.int32)
    wait = rng.integers(0, shape.slack + 1, shape.requests).astype(np.int32)
    area_start, area_cells = pack_areas(areas)
    arrays = replace(
        network.arrays,
        area_start=area_start,
        area_cells=area_cells,
        request_content=content,
        request_slot=slot,
        request_deadline=np.minimum(slot + wait, shape.slots - 1),
        request_area=area,
        request_count=np.ones(shape.requests),
    )
    return with_arrays(network, arrays)


def _network(shape: Shape, size: Floats) -> Problem:
    """The problem without its requests."""

    def names(prefix: str, count: int) -> pl.Series:
        return prefix + pl.int_range(count, eager=True).cast(pl.String)

    return Problem(
        slots=shape.slots,
        cloud_price=_CLOUD_PRICE,
        update_price=_UPDATE_PRICE,
        staleness=Staleness("exp"),
        cells={
            "cell": names("h", shape.cells),
            "cache_capacity": np.full(shape.cells, np.floor(shape.cache * size.sum())),
            "backhaul_capacity": np.full(shape.cells, np.floor(shape.backhaul * size.sum())),
        },
        contents={"content": names("c", shape.contents), "size": size},
        requests=[],
    )


def _draw_sizes(shape: Shape, rng: np.random.Generator) -> Floats:
    if shape.size_tail is None:
        return rng.integers(1, 11, shape.contents).astype(np.float64)
    return np.minimum(np.floor(1 + rng.pareto(shape.size_tail, shape.contents)), _LARGEST_SIZE)


def _draw_contents(shape: Shape, rng: np.random.Generator) -> Ints:
    if shape.zipf is None:
        drawn = np.minimum(rng.binomial(shape.contents, 0.5, shape.requests), shape.contents - 1)
    else:
        popularity = np.arange(1.0, shape.contents + 1) ** -shape.zipf
        drawn = rng.choice(shape.contents, shape.requests, p=popularity / popularity.sum())
    return drawn.astype(np.int32)


def _draw_areas(shape: Shape, rng: np.random.Generator) -> tuple[list[Area], Ints]:
    """Every area, and each request's. Too few cells for a triple give a pair, or a single cell."""
    singles, pairs, triples = _hexagonal_areas(shape.cells)
    kind = rng.random(shape.requests)
    area = rng.integers(0, len(singles), shape.requests).astype(np.int32)
    is_multi_cell = kind < shape.multi_cell
    is_triple = is_multi_cell & (kind >= shape.multi_cell / (1 + shape.triple_ratio))
    areas = singles
    for wider, chosen in ((pairs, is_multi_cell), (triples, is_triple)):
        if wider:
            area[chosen] = len(areas) + rng.integers(0, len(wider), shape.requests)[chosen]
            areas = areas + wider
    return areas, area


@lru_cache(maxsize=1)
def _hexagonal_areas(cells: int) -> tuple[list[Area], list[Area], list[Area]]:
    """Each cell, each two neighbours and each three that meet, on a honeycomb filled by rings."""
    radius = math.isqrt(cells // 3) + 1
    # Cube coordinates: x + y + z = 0, and neighbours differ by at most 1 in each.
    x, y = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    ring = np.abs([x, y, x + y]).max(axis=0)
    spiral = np.lexsort((np.arctan2(math.sqrt(3) * y, 2 * x + y), ring))[:cells]
    cell_at = {(int(x[point]), int(y[point])): cell for cell, point in enumerate(spiral)}
    steps = [(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1) if dx != dy]
    later = [
        sorted(other for dx, dy in steps if (other := cell_at.get((a + dx, b + dy), -1)) > cell)
        for (a, b), cell in cell_at.items()
    ]
    pairs: list[Area] = [(cell, other) for cell in range(cells) for other in later[cell]]
    triples: list[Area] = [(a, b, c) for a, b in pairs for c in later[b] if c in later[a]]
    return [(cell,) for cell in range(cells)], pairs, triples
