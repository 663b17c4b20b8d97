"""What more cache or backhaul would save: estimated from dual prices, or measured by re-solving."""

from dataclasses import replace
from itertools import count
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Floats, InputError, Progress, silent
from cacheplan.model import Problem, Result, with_arrays
from cacheplan.solvers import Status, solve
from cacheplan.tables import positions_in

Resource = Literal["cache", "backhaul"]
RESOURCES: tuple[Resource, ...] = ("cache", "backhaul")

STEP = 0.1  # the share of a cell's capacity that an estimate adds
SMALLER = (0.75, 0.5)
LARGER = (1.25, 1.5, 2.0, 3.0)
_SOLVES = 1 + len(RESOURCES) * (len(SMALLER) + len(LARGER))


class Sweep(NamedTuple):
    """The cost of the best plan found at each of several capacities."""

    points: pl.DataFrame  # resource, scale, cost, lower_bound
    present: Result  # the re-solve at today's capacities

    def cost(self, resource: Resource, scale: float) -> float:
        return float(self.points.filter(resource=resource, scale=scale)["cost"].item())


def estimate_savings(problem: Problem, result: Result) -> pl.DataFrame | None:
    """Estimate from the dual prices what more cache or backhaul would save in each cell.

    The columns are `resource, cell, capacity, saving_per_size, saving`, with the best buy of each
    resource first. `capacity` is a cell's highest, and a purchase raises that of every slot by the
    same share. `saving` is for `STEP` more. Prices give the slope at today's capacity and returns
    diminish, so the estimates tend to be high. A result without prices gives None.
    """
    prices = result.prices
    if prices is None:
        return None
    _check_prices(problem, prices)
    names, limits = problem.arrays.cell_names, problem.limits_and_prices
    cell, slot = positions_in(prices["cell"], names), prices["slot"].to_numpy()

    def estimates(resource: Resource) -> pl.DataFrame:
        capacity = getattr(limits, f"{resource}_capacity")
        peak = capacity.max(axis=1)
        share = np.divide(
            capacity[cell, slot], peak[cell], np.ones(len(cell)), where=peak[cell] > 0
        )
        per_size = np.bincount(cell, prices[f"{resource}_price"].to_numpy() * share, len(names))
        saving = np.minimum(STEP * peak * per_size, avoidable_cost(result))
        columns = {"cell": names, "capacity": peak, "saving_per_size": per_size, "saving": saving}
        ranked = pl.DataFrame(columns).sort("saving_per_size", descending=True, maintain_order=True)
        return ranked.select(pl.lit(resource).alias("resource"), pl.all())

    return pl.concat(map(estimates, RESOURCES))


def avoidable_cost(result: Result) -> float:
    """The most that any capacity could save: all but the staleness of fresh copies."""
    evaluation = result.evaluation
    return max(0.0, result.cost - (evaluation.no_cache_cost - evaluation.no_cache_download))


def scaled(problem: Problem, resource: Resource, scale: float | Floats) -> Problem:
    """`problem` with one capacity multiplied by `scale`: one number, or one for each cell."""
    arrays, name = problem.arrays, f"{resource}_capacity"
    changes = {name: getattr(arrays, name) * scale}
    if arrays.calendar:
        changes["calendar"] = arrays.calendar.scaled(name, scale)
    return with_arrays(problem, replace(arrays, **changes))


def sweep_capacity(
    problem: Problem,
    result: Result,
    time_limit: float,
    progress: Progress = silent,
) -> Sweep:
    """Solve again with each resource scaled in all cells, each time from the nearest plan."""
    begun = count()

    def resolve(resource: Resource, scale: float, neighbour: Result) -> Result:
        progress(f"re-solving with {scale:.0%} of the {resource}", next(begun) / _SOLVES)
        solved = solve(
            scaled(problem, resource, scale), time_limit=time_limit, warm_start=neighbour
        )
        if solved.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return solved

    present = resolve("cache", 1.0, result)
    rows = []
    for resource in RESOURCES:
        rows.append((resource, 1.0, min(present.cost, result.cost), present.lower_bound))
        for scales in (SMALLER, LARGER):
            solved = present
            for scale in scales:
                solved = resolve(resource, scale, solved)
                rows.append((resource, scale, solved.cost, solved.lower_bound))
    schema = {"resource": str, "scale": float, "cost": float, "lower_bound": float}
    return Sweep(tightened(pl.DataFrame(rows, schema, orient="row")), present)


def tightened(points: pl.DataFrame) -> pl.DataFrame:
    """Improve each point of a sweep from its neighbours.

    A plan stays feasible as capacity grows, and a bound stays valid as capacity shrinks.
    """
    return (
        points.sort("scale")
        .with_columns(
            pl.col("cost").cum_min().over("resource"),
            pl.col("lower_bound").fill_null(0.0).cum_max(reverse=True).over("resource"),
        )
        .sort(pl.col("resource").cast(pl.Enum(RESOURCES)), "scale")
    )


def _check_prices(problem: Problem, prices: pl.DataFrame) -> None:
    names = problem.arrays.cell_names
    own = prices.filter(pl.col("cell").is_in(names.implode()), pl.col("slot") < problem.slots)
    if not len(prices) == own.n_unique(["cell", "slot"]) == len(names) * problem.slots:
        raise InputError(
            "the result's prices.csv is not this problem's: it should have one row for each of "
            f"{len(names):,} cells in each of {problem.slots:,} slots; solve again"
        )
