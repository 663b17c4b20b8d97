"""The benchmarks' problems: the generator's presets, and awkward variations on `city`.

Usage: python benchmarks/shapes.py NAME SEED FOLDER [NAME SEED FOLDER ...]

`PRESET+VARIATION` varies another preset.
"""

import sys
from dataclasses import replace

import numpy as np
import polars as pl

from cacheplan import Staleness, write_problem
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS, Shape


def ageless(shape, seed):
    """A week of hourly slots, with content that never goes stale."""
    return generate(replace(shape, slots=168), seed).replace(staleness=Staleness("none"))


def slow_ageing(shape, seed):
    """The same week, with every age useful and none free."""
    problem = generate(replace(shape, slots=168), seed)
    return problem.replace(staleness=Staleness("linear", slope=0.05))


def patient(shape, seed):
    """Deadlines up to 12 slots away."""
    return generate(replace(shape, slack=12), seed)


def overlapping(shape, seed):
    """Nine requests in ten can use the two to eight cells nearest to a random point."""
    rng = np.random.default_rng([seed, 1])
    # Sunflower seeds: an even spread over the unit disc for any number of cells.
    turn = np.arange(shape.cells) + 0.5
    sites = np.sqrt(turn / shape.cells) * np.exp(2.39996j * turn)
    users = np.sqrt(rng.random(shape.requests)) * np.exp(2j * np.pi * rng.random(shape.requests))
    return _with_candidates(shape, seed, np.argsort(np.abs(users[:, None] - sites), axis=1))


def scattered(shape, seed):
    """The same, but the candidates are drawn at random from ten cells: set cover at its worst."""
    rng = np.random.default_rng([seed, 1])
    ten = rng.permuted(np.tile(np.arange(10), (shape.requests, 1)), axis=1)
    home = rng.integers(shape.cells, size=(shape.requests, 1))
    return _with_candidates(shape, seed, (home + ten) % shape.cells)


def _with_candidates(shape, seed, ranked):
    problem, rng = generate(shape, seed), np.random.default_rng([seed, 3])
    widths = np.where(rng.random(shape.requests) < 0.9, rng.integers(2, 9, shape.requests), 1)
    names = problem.cells["cell"].to_numpy()
    areas = ["|".join(names[row[:width]]) for row, width in zip(ranked, widths, strict=True)]
    return problem.replace(requests=problem.requests.with_columns(cells=pl.Series(areas)))


def lognormal(shape, seed):
    """Log-normal sizes over six decades; capacities stay the same shares of the catalogue."""
    problem, rng = generate(shape, seed), np.random.default_rng([seed, 1])
    size = np.round(10 ** np.clip(rng.normal(3, 1, shape.contents), 0, 6))
    cells = problem.cells.with_columns(
        cache_capacity=shape.cache * size.sum(), backhaul_capacity=shape.backhaul * size.sum()
    )
    contents = problem.contents.with_columns(size=size)
    return problem.replace(cells=cells, contents=contents, cloud_price=0.11, update_price=0.01)


def uneven(shape, seed):
    """Cells whose capacities differ 100 times."""
    problem = generate(shape, seed)
    factor = np.random.default_rng([seed, 1]).permutation(np.geomspace(0.1, 10, shape.cells))
    scaled = pl.col("cache_capacity", "backhaul_capacity") * factor
    return problem.replace(cells=problem.cells.with_columns(scaled))


def forecast(shape, seed):
    """A fractional count for every cell and slot of the most popular contents."""
    contents = max(1, 2 * shape.requests // (shape.cells * shape.slots))
    problem, rng = generate(shape, seed), np.random.default_rng([seed, 1])
    content, cell, slot = np.indices((contents, shape.cells, shape.slots)).reshape(3, -1)
    rate = (content + 1.0) ** -0.8 * (1.2 + np.sin(2 * np.pi * slot / 24 + cell / 3))
    rate *= rng.lognormal(0, 0.3, len(rate))
    names = problem.cells["cell"]
    shared = rng.random(len(rate)) < 0.4
    requests = {
        "content": problem.contents["content"].gather(content),
        "slot": slot,
        "cells": names.gather(cell) + "|" + names.gather((cell + shared) % shape.cells),
        "count": rate * shape.requests / rate.sum(),
    }
    return problem.replace(requests=requests)


def scaled_prices(factor):
    def build(shape, seed):
        return generate(shape, seed).replace(cloud_price=11 * factor, update_price=factor)

    return build


def shifted(problem, share, seed):
    """`problem` with a `share` of its requests moved to the contents of other requests."""
    rng, requests = np.random.default_rng([seed, 2]), problem.requests
    rows = np.arange(len(requests))
    source = np.where(rng.random(len(rows)) < share, rng.permutation(rows), rows)
    return problem.replace(requests=requests.with_columns(requests["content"].gather(source)))


def tariffs(shape, seed):
    """Format 2: fetches cost half at night, and the cloud's price differs by cell."""
    problem = generate(shape, seed)
    price = np.random.default_rng([seed, 1]).uniform(9, 13, shape.cells)
    night = {"slot": 2, "last_slot": 6, "update_price": 0.5}
    return problem.replace(cells=problem.cells.with_columns(cloud_price=price), calendar=[night])


def small(seed):
    """Up to 4 cells, 14 contents and 10 slots, with limits that hold a few contents."""
    rng = np.random.default_rng([seed, 1])
    cells, contents, requests, slots = rng.integers([1, 3, 10, 2], [5, 15, 151, 11]).tolist()
    cache, backhaul = rng.uniform([0.1, 0.1], [0.6, 0.4]).tolist()
    return generate(Shape(cells, contents, requests, slots, cache, backhaul, zipf=0.8), seed)


VARIATIONS = {
    "ageless": ageless,
    "slow-ageing": slow_ageing,
    "patient": patient,
    "overlapping": overlapping,
    "scattered": scattered,
    "lognormal": lognormal,
    "uneven": uneven,
    "forecast": forecast,
    "tariffs": tariffs,
    "tiny-prices": scaled_prices(1e-9),
    "huge-prices": scaled_prices(1e9),
}


def load(name, seed):
    if name in PRESETS:
        return generate(PRESETS[name], seed)
    if name == "small":
        return small(seed)
    if name == "city-shifted":
        return shifted(load("city", seed), 0.1, seed)
    base, _, variation = name.rpartition("+")
    if variation not in VARIATIONS:
        sys.exit(f"{name} is neither a folder nor one of {', '.join([*PRESETS, *VARIATIONS])}")
    return VARIATIONS[variation](PRESETS[base or "city"], seed)


if __name__ == "__main__":
    for name, seed, folder in zip(*[iter(sys.argv[1:])] * 3, strict=True):
        write_problem(load(name, int(seed)), folder, parquet=True)
