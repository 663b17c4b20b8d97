"""What has to be solved or estimated to judge a result."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from cacheplan.model import Problem, Result
from cacheplan.report.popularity import Baseline, popularity_baseline
from cacheplan.studies import Sweep, estimate_savings

GIVEN = "given"  # the method of a plan that came as a table


@dataclass(frozen=True, eq=False)
class Findings:
    result: Result
    popularity: Baseline
    savings: pl.DataFrame | None
    sweep: Sweep | None

    @classmethod
    def of(cls, problem: Problem, result: Result, sweep: Sweep | None = None) -> "Findings":
        priced = sweep.present if sweep and result.prices is None else result
        savings = estimate_savings(problem, priced)
        return cls(result, popularity_baseline(problem), savings, sweep)

    def summary(self) -> dict[str, Any]:
        return {
            "cost": self.result.cost,
            "lower_bound": self.result.lower_bound,
            "gap": self.result.gap,
            "no_cache_cost": self.result.evaluation.no_cache_cost,
            "popularity_cost": self.popularity.evaluation.cost,
            "estimates": None if self.savings is None else self.savings.to_dicts(),
            "sweep": self.sweep and self.sweep.points.to_dicts(),
        }
