from dataclasses import replace
from math import inf

import numpy as np
import polars as pl
import pytest
from naive import optimum
from tiny import random_network, random_problem

from cacheplan import InputError, solve
from cacheplan.model.evaluation import evaluate_stays
from cacheplan.solvers.dispatch import result_of
from cacheplan.solvers.engine import driver
from cacheplan.solvers.interface import Clock, Options
from cacheplan.studies.capacity import (
    RESOURCES,
    STEP,
    avoidable_cost,
    estimate_savings,
    scaled,
    sweep_capacity,
    tightened,
)
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape


def solved(problem):
    """A fixed amount of work and no clock, so that the test repeats exactly."""
    options = Options(Clock(inf), gap=0.002, most_rounds=2)
    solution = driver.run(problem, options)
    evaluation = evaluate_stays(problem, solution.stays)
    return result_of(problem, "auto", solution, evaluation, options.clock)


@pytest.mark.parametrize(
    ("resource", "cache", "backhaul"), [("cache", 0.1, 1.0), ("backhaul", 1.0, 0.06)]
)
def test_estimates_agree_with_real_re_solves(resource, cache, backhaul):
    shape = Shape(3, 1_000, 6_000, 6, cache, backhaul, multi_cell=0.1, zipf=0.6)
    problem = scaled(generate(shape, seed=1), resource, np.array([1.0, 0.4, 2.5]))
    result = solved(problem)
    savings = estimate_savings(problem, result)
    assert savings.filter(pl.col("resource") != resource)["saving"].sum() < 1e-3 * result.cost

    delivered, real_per_size = [], []
    for row in savings.filter(resource=resource).to_dicts():
        one = (problem.cells["cell"] == row["cell"]).to_numpy()
        larger = solved(scaled(problem, resource, 1 + STEP * one))
        delivered.append((result.cost - larger.cost) / row["saving"])
        real_per_size.append((result.cost - larger.cost) / row["capacity"])
    assert real_per_size == sorted(real_per_size, reverse=True)
    # Returns diminish, and fastest in the roomy cell, which is close to having all that it needs.
    assert delivered[:2] == pytest.approx([1, 1], abs=0.15)
    assert 0.3 < delivered[2] < 1.1


def priced(problem, cache_price, backhaul_price):
    rows = [
        (cell, slot, cache_price * number, backhaul_price)
        for number, cell in enumerate(problem.cells["cell"])
        for slot in range(problem.slots)
    ]
    prices = pl.DataFrame(rows, ["cell", "slot", "cache_price", "backhaul_price"], orient="row")
    return replace(solve(problem, method="pba"), prices=prices)


def test_a_capacity_is_worth_the_sum_of_its_slots_prices():
    problem = generate(Shape(2, 20, 200, slots=4))
    savings = estimate_savings(problem, priced(problem, 0.25, 0.125))
    assert savings["resource", "cell", "saving_per_size"].rows() == [
        ("cache", "h1", 1.0),
        ("cache", "h0", 0.0),
        ("backhaul", "h0", 0.5),
        ("backhaul", "h1", 0.5),
    ]
    assert savings["saving"][0] == pytest.approx(STEP * problem.cells["cache_capacity"][1])


def test_no_estimate_exceeds_the_cost_that_can_be_avoided():
    problem = generate(Shape(2, 20, 200, slots=4))
    result = priced(problem, 1e6, 1e6)
    assert avoidable_cost(result) == pytest.approx(result.cost - 200)  # f(0) is 1
    assert estimate_savings(problem, result)["saving"].max() == avoidable_cost(result)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda prices: prices.head(-1),
        lambda prices: prices.with_columns(slot=0),
        lambda prices: prices.with_columns(pl.col("slot") + 1),
        lambda prices: prices.with_columns(pl.col("cell") + "x"),
    ],
)
def test_prices_of_another_problem_are_refused(spoil):
    problem = random_problem(0)
    result = priced(problem, 1.0, 1.0)
    with pytest.raises(InputError, match=r"prices\.csv is not this problem's"):
        estimate_savings(problem, replace(result, prices=spoil(result.prices)))


@pytest.mark.parametrize("seed", range(3))
def test_the_band_of_a_sweep_holds_the_optimum(seed):
    problem = random_problem(seed, slots=2)
    sweep = sweep_capacity(problem, solve(problem, method="pba"), time_limit=0.1)
    assert sweep.points["resource"].unique(maintain_order=True).to_list() == list(RESOURCES)
    for resource, scale, cost, bound in sweep.points.rows():
        assert bound - 1e-6 <= optimum(scaled(problem, resource, scale)) <= cost + 1e-6


def test_plans_carry_to_larger_capacities_and_bounds_to_smaller():
    points = pl.DataFrame(
        {
            "resource": ["cache", "cache", "cache", "backhaul"],
            "scale": [1.0, 0.5, 2.0, 3.0],
            "cost": [10.0, 12.0, 11.0, 20.0],
            "lower_bound": [9.0, 8.0, 7.0, 19.0],
        }
    )
    assert tightened(points).rows() == [
        ("cache", 0.5, 12.0, 9.0),
        ("cache", 1.0, 10.0, 9.0),
        ("cache", 2.0, 10.0, 7.0),
        ("backhaul", 3.0, 20.0, 19.0),
    ]


@pytest.mark.parametrize("seed", range(10))
def test_a_purchase_scales_the_calendar_too(seed):
    problem = random_network(seed, cells=3)
    before = problem.limits_and_prices
    for scale in (2.0, np.array([1.0, 0.5, 3.0])):
        after = scaled(problem, "backhaul", scale).limits_and_prices
        expected = before._replace(backhaul_capacity=(before.backhaul_capacity.T * scale).T)
        np.testing.assert_array_equal(after, expected)


def test_an_estimate_weighs_each_price_by_its_slots_capacity():
    problem = random_problem(3, cells=1, slots=3, requests=40).replace(
        cells=[("cell0", 8, 8)], calendar=[(None, 0, 0, None, 0), (None, 1, 1, None, 2)]
    )
    result = solve(problem, method="pba")
    prices = result.loads.select("cell", "slot", cache_price=0.0, backhaul_price=0.04)
    backhaul = estimate_savings(problem, replace(result, prices=prices)).row(1)
    assert backhaul[:3] == ("backhaul", "cell0", 8)
    assert backhaul[3:] == pytest.approx((0.04 * 10 / 8, STEP * 0.04 * 10))
