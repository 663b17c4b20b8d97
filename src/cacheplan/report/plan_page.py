"""The page of `cacheplan report`: how good a plan is, what it does, and what to buy."""

from dataclasses import dataclass
from typing import Any

import altair as alt
import polars as pl

from cacheplan.base import counted, format_price, format_span
from cacheplan.model import (
    NEARLY_FULL,
    PLAN_COLUMNS,
    Evaluation,
    Problem,
    Result,
    limit_use,
    stays_of,
)
from cacheplan.report import cell_charts, charts, theme
from cacheplan.report.document import render
from cacheplan.report.grid import MOST_CONTENTS, Grid, timelines
from cacheplan.report.labels import Labels
from cacheplan.report.popularity import Baseline, popularity_baseline
from cacheplan.report.service import AgeBands, Service, service_of
from cacheplan.studies import RESOURCES, STEP, Resource, Sweep, avoidable_cost, estimate_savings
from cacheplan.tables import as_table

GIVEN = "given"  # the method of a plan that came as a table
MOST_LISTED = 10
_NEARLY_AS_GOOD = 0.9
_NEGLIGIBLE = 0.001  # prices are noisy at the scale of the default gap


@dataclass(frozen=True, eq=False)
class PlanAnalysis:
    """A result, and all that has to be solved or estimated to judge it."""

    result: Result
    popularity: Baseline
    savings: pl.DataFrame | None
    sweep: Sweep | None

    @classmethod
    def of(cls, problem: Problem, result: Result, sweep: Sweep | None = None) -> "PlanAnalysis":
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


def plan_page(name: str, problem: Problem, findings: PlanAnalysis) -> str:
    """The HTML of a plan's report, headed by `name`."""
    result, evaluation = findings.result, findings.result.evaluation
    stays = stays_of(problem, as_table(result.plan, "plan", PLAN_COLUMNS))
    labels, grid, bands = Labels.of(problem), Grid.of(evaluation), AgeBands.of(stays)
    cell_timelines = timelines(problem, stays, grid)
    service = service_of(problem, stays, bands)
    names = [labels.ages(*ages) for ages in bands.ranges()]
    age_key = list(zip(names, theme.age_colours(len(names)), strict=True))
    advice = {resource: _advice(findings, resource, labels) for resource in RESOURCES}

    drawn: dict[str, alt.TopLevelMixin] = {
        "cost": _cost_chart(findings),
        "timeline": cell_charts.timeline_chart(grid, theme.age_colours(len(names)), labels),
        "ages": _age_chart(evaluation, service, age_key),
    }
    for resource in RESOURCES:
        varies = getattr(evaluation, f"{resource}_capacity").shape[1] > 1
        drawn[f"{resource}-map"] = cell_charts.use_map(resource, grid, labels)
        drawn[f"{resource}-use"] = cell_charts.cell_use(resource, grid, labels, varies)
        if findings.sweep:
            slope = advice[resource]["total"] / STEP if advice[resource] else None
            drawn[f"{resource}-sweep"] = charts.sweep_chart(findings.sweep.points, resource, slope)

    shared = cell_charts.shared_data(problem, evaluation, grid, cell_timelines, bands, labels)
    fetched = evaluation.backhaul_load[grid.cells].sum(axis=1)
    context = {
        "name": name,
        "problem": problem,
        "findings": findings,
        "result": result,
        "evaluation": evaluation,
        "labels": labels,
        "is_given": result.method == GIVEN,
        "has_fractions": bool((problem.arrays.request_count % 1).any()),
        "prices_and_limits": _prices_and_limits(problem),
        "cost_key": charts.COST_COLOURS.items(),
        "age_key": age_key,
        "theme": theme,
        "grid": grid,
        "cache": limit_use(evaluation, "cache", result.prices),
        "backhaul": limit_use(evaluation, "backhaul", result.prices),
        "nearly_full": NEARLY_FULL,
        "cell_names": shared["parameters"]["cellNames"],
        "busiest": max(range(len(fetched)), key=fetched.__getitem__, default=0),
        "timelines": cell_timelines,
        "most_contents": MOST_CONTENTS,
        "misses": service.misses,
        "oversize": service.misses.filter(pl.col("oversize_cost") > 0),
        "capacity_step": service.capacity_step,
        "most_listed": MOST_LISTED,
        "advice": advice,
        "step": STEP,
    }
    return render("plan.html", drawn, context, shared)


def _prices_and_limits(problem: Problem) -> list[str]:
    """Sentences on the prices, the slots that allow fetches, and the late releases."""
    limits, release = problem.limits_and_prices, problem.arrays.release_slot
    miss, fetch = (format_span(t, format_price) for t in (limits.cloud_price, limits.update_price))
    sentences = [f"A miss costs {miss}, and a planned fetch {fetch}."]
    if (allowed := int(limits.backhaul_capacity.any(axis=0).sum())) < problem.slots:
        sentences.append(f"Fetches are allowed in {allowed:,} of {counted(problem.slots, 'slot')}.")
    if release is not None:
        later = counted(int((release > 0).sum()), "content")
        sentences.append(f"{later} cannot be fetched from the start.")
    return sentences


def _cost_chart(findings: PlanAnalysis) -> alt.TopLevelMixin:
    plan, popularity = findings.result.evaluation, findings.popularity.evaluation
    download = plan.no_cache_download
    costs = {
        "No caching": (max(0.0, plan.no_cache_cost - download), download, 0.0),
        "Popularity": (popularity.staleness, popularity.download, popularity.update),
        "This plan": (plan.staleness, plan.download, plan.update),
    }
    return charts.cost_bars(costs, findings.result.lower_bound)


def _age_chart(
    evaluation: Evaluation, service: Service, key: list[tuple[str, str]]
) -> alt.TopLevelMixin:
    counts = [*service.hits_by_band.tolist(), max(0.0, evaluation.requests - evaluation.hits)]
    bars = [
        charts.Bar(name, count / (evaluation.requests or 1), colour, counted(count, "request"))
        for (name, colour), count in zip([*key, ("Cloud", theme.GREY)], counts, strict=True)
    ]
    return charts.share_bars(bars, "Age of the copy", "Share of requests")


def _advice(findings: PlanAnalysis, resource: Resource, labels: Labels) -> dict[str, Any]:
    """What the page says about buying more of `resource`. It is empty without dual prices."""
    if findings.savings is None:
        return {}
    ranked = findings.savings.filter(resource=resource)
    per_size = pl.col("saving_per_size")
    matters = ranked["saving"].sum() > _NEGLIGIBLE * findings.result.cost
    worthwhile = ranked.filter(matters, pl.col("saving") > _NEGLIGIBLE * pl.col("saving").max())
    # One unit for both resources, so that their prices can be compared.
    unit, unit_name = labels.pricing_unit(max(findings.savings["capacity"], default=0.0))
    return {
        "total": min(float(worthwhile["saving"].sum()), avoidable_cost(findings.result)),
        "cells": worthwhile.head(MOST_LISTED).to_dicts(),
        "count": len(worthwhile),
        "rivals": worthwhile.filter(per_size >= _NEARLY_AS_GOOD * per_size.max()).height - 1,
        "best": max(findings.savings.filter(pl.col("saving") > 0)["saving_per_size"], default=0),
        "unit": unit,
        "unit_name": unit_name,
    }
