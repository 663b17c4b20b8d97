"""What every method owes its caller, on problems small enough to enumerate."""

import math
from dataclasses import replace
from functools import cache

import naive
import numpy as np
import pytest
from tiny import random_network, random_problem

from cacheplan import NoPlanFound, Problem, Staleness, solve
from cacheplan.model.problem import with_arrays
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS

METHODS = ["ilp", "auto", "rcga", "nrs", "pba"]
SHAPES = [{}, {"cells": 1, "contents": 4, "slots": 4}, {"cells": 3, "contents": 2, "slots": 2}]


@cache
def tiny(seed):
    problem = random_problem(seed, **SHAPES[seed % len(SHAPES)])
    return problem, naive.optimum(problem)


def check_every_method(problem, optimum):
    """`solve` has passed each plan through the evaluator, so only the figures are left to check."""
    exact = solve(problem, method="ilp", warm_start=[])
    assert exact.cost == pytest.approx(optimum, rel=1e-8, abs=0)
    assert exact.status == "gap_reached"
    assert optimum * (1 - 2e-6) <= exact.lower_bound <= optimum * (1 + 1e-9)
    for method in METHODS[1:]:
        try:
            result = solve(problem, method=method)
        except NoPlanFound:
            assert method == "nrs"
            continue
        assert result.status in ("finished", "gap_reached")
        assert result.cost >= optimum * (1 - 1e-12)
        assert (result.lower_bound or 0) <= optimum * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(21))
def test_ilp_equals_enumeration_and_no_bound_exceeds_it(seed):
    check_every_method(*tiny(seed))


@pytest.mark.parametrize("seed", range(30))
def test_calendars_prices_by_cell_and_releases_hold_in_every_method(seed):
    problem = random_network(seed, **SHAPES[seed % len(SHAPES)])
    check_every_method(problem, naive.optimum(problem))


@pytest.mark.parametrize("seed", range(15))
def test_ilp_from_the_engines_plan_equals_enumeration(seed):
    problem, optimum = tiny(seed)
    assert solve(problem, method="ilp").cost == pytest.approx(optimum)


@pytest.mark.parametrize("size_unit", [2.0**-70, 2.0**70])
@pytest.mark.parametrize("count_unit", [1e-20, 1e20])
@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_matter(seed, size_unit, count_unit):
    problem, optimum = tiny(seed)
    arrays = problem.arrays
    scaled = with_arrays(
        problem,
        replace(
            arrays,
            size=arrays.size * size_unit,
            cache_capacity=arrays.cache_capacity * size_unit,
            backhaul_capacity=arrays.backhaul_capacity * size_unit,
            request_count=arrays.request_count * count_unit,
        ),
    )
    scaled.cloud_price /= size_unit
    scaled.update_price *= count_unit / size_unit
    check_every_method(scaled, optimum * count_unit)


def lopsided(seed):
    """Counts and sizes far apart, and capacities that some contents miss by a hair."""
    problem, rng = random_problem(seed, **SHAPES[seed % len(SHAPES)]), np.random.default_rng(seed)
    arrays = problem.arrays
    size = arrays.size * rng.choice([1, 1, 1e-4, 1e-7, 1e-10], len(arrays.size))

    def capacities():
        sums = [size @ rng.integers(0, 2, len(size)) for _ in arrays.cell_names]
        return sums * rng.choice([1, 1 - 1e-7, 1 - 1e-10], len(sums))

    count = arrays.request_count * rng.choice([1, 1, 1e-6, 1e6, 1e13], len(arrays.request_count))
    changes = {"cache_capacity": capacities(), "backhaul_capacity": capacities()}
    return with_arrays(problem, replace(arrays, size=size, request_count=count, **changes))


@pytest.mark.parametrize("seed", [*range(30), 245, 428])
def test_tolerances_do_not_leak_into_plans_or_bounds(seed):
    problem = lopsided(seed)
    check_every_method(problem, naive.optimum(problem))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"requests": []}, 0),
        ({"contents": [], "requests": []}, 0),
        ({"cells": [("north", 0, 0)]}, 23),
        ({"cloud_price": 0}, 1),
        ({"requests": [("logo", 1, 1, "north", 0)]}, 0),
    ],
)
def test_nothing_to_cache(method, changes, cost):
    parts = {
        "slots": 2,
        "cloud_price": 11,
        "update_price": 1,
        "staleness": Staleness("exp"),
        "cells": [("north", 5, 5)],
        "contents": [("logo", 2)],
        "requests": [("logo", 1, 1, "north", 1)],
    }
    result = solve(Problem(**parts | changes), method=method)
    assert (result.cost, len(result.plan)) == (cost, 0)


@pytest.mark.parametrize("method", METHODS)
def test_no_time_still_gives_a_plan(method):
    result = solve(generate(PRESETS["paper3"]), method=method, time_limit=0)
    assert result.status == "time_limit"
    assert result.cost <= result.evaluation.no_cache_cost
    assert (result.lower_bound or 0) <= 1594.7253


@pytest.mark.parametrize("method", ["ilp", "rcga", "pba"])
def test_no_time_limit_at_all(method):
    problem, optimum = tiny(4)
    assert solve(problem, method=method, time_limit=math.inf).cost >= optimum * (1 - 1e-12)
