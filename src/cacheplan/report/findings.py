"""What has to be solved or estimated to judge a result."""

import math
from dataclasses import dataclass
from typing import Any

import polars as pl

from cacheplan.model.errors import InputError
from cacheplan.model.problem import Problem
from cacheplan.model.result import Result
from cacheplan.model.table import positions_in
from cacheplan.solvers.dispatch import solve
from cacheplan.solvers.interface import Status
from cacheplan.studies.capacity import Sweep, estimate_savings

_ROUNDING = 1e-6
_SECONDS_TO_CHECK = 10


@dataclass(frozen=True, eq=False)
class Findings:
    result: Result
    popularity: Result
    savings: pl.DataFrame | None
    sweep: Sweep | None

    @classmethod
    def of(cls, problem: Problem, result: Result, sweep: Sweep | None = None) -> "Findings":
        popularity = solve(problem, method="pba", time_limit=math.inf)
        if popularity.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        _check_bound(result, popularity)
        priced = sweep.present if sweep and result.prices is None else result
        savings = estimate_savings(problem, priced)
        if sweep:
            _check_bound(result, sweep.present)
        elif _leaves_priced_room(problem, result):
            _check_bound(result, solve(problem, time_limit=_SECONDS_TO_CHECK, warm_start=result))
        return cls(result, popularity, savings, sweep)

    def summary(self) -> dict[str, Any]:
        return {
            "cost": self.result.cost,
            "lower_bound": self.result.lower_bound,
            "gap": self.result.gap,
            "no_cache_cost": self.result.evaluation.no_cache_cost,
            "popularity_cost": self.popularity.cost,
            "estimates": None if self.savings is None else self.savings.to_dicts(),
            "sweep": self.sweep and self.sweep.points.to_dicts(),
        }


def _check_bound(result: Result, other: Result) -> None:
    """A plan also fits a problem with more capacity, but its bound does not hold there."""
    slack = _ROUNDING * result.evaluation.no_cache_cost
    if result.lower_bound is not None and other.cost < result.lower_bound - slack:
        raise InputError(
            f"the result is not this problem's: a plan that costs {other.cost:,.10g} beats its "
            f"lower bound of {result.lower_bound:,.10g}. Has a capacity changed? Solve again"
        )


def _leaves_priced_room(problem: Problem, result: Result) -> bool:
    """A sign that capacity was added after the solve, which only a cheaper plan can prove.

    At the prices that gave the bound, the capacity that a plan leaves idle is worth at most the
    gap. The factor of two allows for a method whose bound came from other prices than its last.
    """
    prices, arrays, evaluation = result.prices, problem.arrays, result.evaluation
    if prices is None or result.lower_bound is None:
        return False
    cell, slot = positions_in(prices["cell"], arrays.cell_names), prices["slot"].to_numpy()
    cache = arrays.cache_capacity[cell] - evaluation.cache_load[cell, slot]
    backhaul = arrays.backhaul_capacity[cell] - evaluation.backhaul_load[cell, slot]
    idle = cache @ prices["cache_price"].to_numpy() + backhaul @ prices["backhaul_price"].to_numpy()
    return bool(idle > 2 * (result.cost - result.lower_bound) + _ROUNDING * result.cost)
