"""The benchmark's problems: the generator's presets, and awkward variations on one of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan import Problem, Staleness, read_problem
from cacheplan.workloads.synthetic import PRESETS, generate


def changed(problem, **changes):
    names = "slots cloud_price update_price staleness cells contents requests".split()  # noqa: SIM905
    return Problem(**{name: getattr(problem, name) for name in names} | changes)


def ageless(shape, seed):
    """A week of hourly slots, with content that never goes stale."""
    return changed(generate(replace(shape, slots=168), seed), staleness=Staleness("none"))


def slow_ageing(shape, seed):
    """The same week, with every age useful and none free."""
    problem = generate(replace(shape, slots=168), seed)
    return changed(problem, staleness=Staleness("linear", slope=0.05))


def patient(shape, seed):
    """Deadlines up to 12 slots away."""
    return generate(replace(shape, slack=12), seed)


def overlapping(shape, seed):
    """Nine requests in ten have from two to eight candidate cells, near each other on a ring."""
    problem, rng = generate(shape, seed), np.random.default_rng([seed, 1])
    names, areas = problem.cells["cell"].to_list(), []
    for home in rng.integers(shape.cells, size=shape.requests):
        width = rng.integers(2, 9) if rng.random() < 0.9 else 1
        areas.append([names[(home + step) % shape.cells] for step in rng.permutation(10)[:width]])
    return changed(problem, requests=problem.requests.with_columns(cells=pl.Series(areas)))


def lognormal(shape, seed):
    """Log-normal sizes over six decades; capacities stay the same shares of the catalogue."""
    problem, rng = generate(shape, seed), np.random.default_rng([seed, 1])
    size = np.round(10 ** np.clip(rng.normal(3, 1, shape.contents), 0, 6))
    cells = problem.cells.with_columns(
        cache_capacity=shape.cache * size.sum(), backhaul_capacity=shape.backhaul * size.sum()
    )
    contents = problem.contents.with_columns(size=size)
    return changed(problem, cells=cells, contents=contents, cloud_price=0.11, update_price=0.01)


def uneven(shape, seed):
    """Cells whose capacities differ 100 times."""
    problem = generate(shape, seed)
    factor = np.random.default_rng([seed, 1]).permutation(np.geomspace(0.1, 10, shape.cells))
    scaled = pl.col("cache_capacity", "backhaul_capacity") * factor
    return changed(problem, cells=problem.cells.with_columns(scaled))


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
    return changed(problem, requests=requests)


def scaled_prices(factor):
    def build(shape, seed):
        return changed(generate(shape, seed), cloud_price=11 * factor, update_price=factor)

    return build


def shifted(problem, share, seed):
    """`problem` with a `share` of its requests moved to the contents of other requests."""
    rng, requests = np.random.default_rng([seed, 2]), problem.requests
    rows = np.arange(len(requests))
    source = np.where(rng.random(len(rows)) < share, rng.permutation(rows), rows)
    return changed(problem, requests=requests.with_columns(requests["content"].gather(source)))


VARIATIONS = {
    "ageless": ageless,
    "slow-ageing": slow_ageing,
    "patient": patient,
    "overlapping": overlapping,
    "lognormal": lognormal,
    "uneven": uneven,
    "forecast": forecast,
    "tiny-prices": scaled_prices(1e-9),
    "huge-prices": scaled_prices(1e9),
}


def is_folder(name):
    return name not in PRESETS and name not in VARIATIONS


def load(name, seed):
    """A preset, a variation on `city`, or a problem folder."""
    if is_folder(name):
        return read_problem(Path(name))
    if name in PRESETS:
        return generate(PRESETS[name], seed)
    return VARIATIONS[name](PRESETS["city"], seed)
