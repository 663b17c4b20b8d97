import math
import shutil
import signal
import sys
from dataclasses import replace

import naive
import numpy as np
import polars as pl
import pytest
from ctrl_c import handling_ctrl_c
from tiny import random_problem

from cacheplan import Problem, Staleness, evaluate, solve
from cacheplan.solvers import must_compile
from cacheplan.solvers.certificate import proven_bound
from cacheplan.solvers.engine import driver, kernels, mip, rounds, tightening, time_budget
from cacheplan.solvers.engine.shard import Shard
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS, Shape

TIGHT = Shape(5, 150, 1500, slots=8, cache=0.12, backhaul=0.06, zipf=0.8)


@pytest.fixture
def four_shards(monkeypatch):
    monkeypatch.setattr(driver, "shard_count", lambda problem: 4)


@pytest.mark.parametrize("seed", range(40))
def test_the_optimum_lies_between_the_bound_and_the_cost(seed):
    cells, contents, slots = [(2, 2, 3), (1, 3, 4), (3, 2, 2), (2, 3, 2)][seed % 4]
    problem = random_problem(seed, cells=cells, contents=contents, slots=slots)
    optimum, result = naive.optimum(problem), solve(problem, gap=1e-4, seed=seed)
    assert result.lower_bound <= optimum * (1 + 1e-12) <= result.cost * (1 + 1e-9)
    assert result.cost == pytest.approx(naive.Rules(problem).cost(result.plan.rows()))
    assert result.status == "gap_reached"


@pytest.mark.parametrize("seed", range(10))
def test_shards_keep_the_bound_and_the_limits(seed, four_shards):
    problem = random_problem(seed, cells=2, contents=3, slots=2)
    optimum, result = naive.optimum(problem), solve(problem, gap=0.01)
    assert result.lower_bound <= optimum * (1 + 1e-12) <= result.cost * (1 + 1e-9)


@pytest.mark.parametrize(("name", "optimum"), [("paper3", 1594.7253), ("paper7", 10813.7204)])
def test_the_papers_shapes_reach_the_default_gap(name, optimum):
    result = solve(generate(PRESETS[name]))
    assert result.status == "gap_reached"
    assert result.gap <= 0.001
    assert result.lower_bound <= optimum <= result.cost + 1e-4


@pytest.mark.parametrize("method", ["auto", "ilp", "rcga", "pba"])
def test_a_method_that_has_run_announces_no_compile(method):
    solve(random_problem(0), method=method)
    assert not must_compile(method)


def test_tight_limits_are_packed_well():
    assert solve(generate(TIGHT), gap=0.025, time_limit=600).status == "gap_reached"


def test_the_thread_count_does_not_sway_the_plan(four_shards):
    one, three = (solve(generate(TIGHT), gap=0.03, threads=n, time_limit=600) for n in (1, 3))
    assert one.status == "gap_reached"
    assert one.plan.equals(three.plan)
    assert one.lower_bound == three.lower_bound


def test_the_seed_sways_the_plan():
    first, second = (solve(generate(TIGHT), gap=0.1, seed=seed) for seed in (1, 2))
    assert not first.plan.equals(second.plan)


@pytest.mark.parametrize("can_use_highs", [True, False])
def test_a_gap_that_the_bound_cannot_close_goes_to_highs(can_use_highs, monkeypatch):
    if not can_use_highs:
        monkeypatch.setattr(mip, "MOST_ASSIGNMENTS", 0)
    # Half of each content would fill the cache better than any whole one.
    problem = Problem(
        slots=1,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("none"),
        cells=[(name, 1, 1) for name in "abc"],
        contents=[("x", 1), ("y", 1)],
        requests=[(item, 0, 0, area) for item in "xy" for area in ("a|b", "b|c", "a|c")],
    )
    result = solve(problem, time_limit=math.inf)
    assert (result.status, result.cost) == ("gap_reached" if can_use_highs else "stalled", 14)
    assert result.lower_bound - result.bound_from_search == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("shards", [1, 4])
def test_with_room_to_spare_each_content_is_solved_alone(shards, monkeypatch):
    monkeypatch.setattr(driver, "shard_count", lambda problem: shards)
    monkeypatch.setattr(tightening, "_ASSIGNMENTS_BY_ROUND", [0])
    result = solve(generate("paper3"), gap=0, time_limit=600)
    assert (result.status, round(result.cost, 4), result.gap) == ("gap_reached", 1594.7253, 0)


def test_knapsacks_lift_the_bound_where_a_limit_holds_few_contents(monkeypatch):
    problem = generate(cells=2, contents=14, requests=150, slots=4, backhaul=0.15, zipf=0.8)
    optimum = solve(problem, method="ilp").cost
    monkeypatch.setattr(mip, "MOST_ASSIGNMENTS", 0)
    one, two = (solve(problem, gap=0.01, threads=n, time_limit=600) for n in (1, 2))
    assert proven_bound(problem, one.multipliers, one.prices).bound < 0.98 * optimum
    assert one.knapsack_certificate.prices.equals(two.knapsack_certificate.prices)
    assert 0.99 * optimum < one.lower_bound <= optimum
    assert (one.lower_bound, one.plan.rows()) == (two.lower_bound, two.plan.rows())


@pytest.mark.parametrize("method", ["auto", "ilp"])
@pytest.mark.parametrize("excess", [(0, 1, 2, 3, 4), (0, 0, 3_000, 20_000, 30_000)])
def test_huge_sizes_that_overfill_a_limit_by_a_little(method, excess):
    problem = Problem(
        slots=2,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("none"),
        cells=[("a", 3e12, 2e12)],
        contents=[(f"c{n}", 1e12 + extra) for n, extra in enumerate(excess)],
        requests=[(f"c{n}", slot, slot, "a", 1 + n) for n in range(5) for slot in (0, 1)],
    )
    optimum, result = naive.optimum(problem), solve(problem, method=method, gap=0)
    assert result.status == "gap_reached"
    assert result.lower_bound <= optimum * (1 + 1e-12)
    assert result.cost == pytest.approx(optimum, rel=1e-11)


def test_with_no_time_to_build_every_shard_the_most_requested_contents_are_planned(
    four_shards, monkeypatch
):
    monkeypatch.setattr(driver, "grace_period", lambda clock: 0.0)
    monkeypatch.setattr(time_budget, "grace_period", lambda clock: 600.0)
    result = solve(generate(TIGHT), time_limit=0, threads=1)
    assert (result.status, result.multipliers) == ("time_limit", None)
    asked = generate(TIGHT).requests["content"].is_in(set(result.plan["content"]))
    assert result.plan["content"].n_unique() <= 5
    assert 0.1 <= asked.mean() <= 0.25


def test_a_large_problem_starts_from_a_sample(monkeypatch):
    monkeypatch.setattr(rounds, "_ENTRIES_TO_SAMPLE", 0)
    bounds = []
    problem = generate(TIGHT, contents=1200, requests=8000, cache=0.03, backhaul=0.015)
    result = solve(problem, gap=0.05, progress=lambda *at: bounds.append(at[2]))
    assert len(bounds) < 20
    assert bounds[0] > 0.7 * result.lower_bound


def test_no_time_at_all_still_gives_a_plan():
    result = solve(generate(TIGHT), time_limit=0)
    assert result.status == "time_limit"
    assert result.lower_bound <= result.cost <= result.evaluation.no_cache_cost


@handling_ctrl_c()
def test_ctrl_c_returns_the_best_plan_so_far():
    calls = []

    def interrupt_once(*figures):
        calls.append(figures)
        if len(calls) == 10:
            signal.raise_signal(signal.SIGINT)

    result = solve(generate(TIGHT), gap=0, progress=interrupt_once)
    assert result.status == "interrupted"
    assert result.lower_bound < result.cost < result.evaluation.no_cache_cost


def test_progress_only_improves_and_ends_at_the_result():
    seen = []
    result = solve(generate(TIGHT), gap=0.05, progress=lambda *figures: seen.append(figures))
    seconds, costs, bounds = np.transpose(seen)
    assert (np.diff([seconds, -costs, bounds]) >= 0).all()
    assert (costs[-1], bounds[-1]) == pytest.approx((result.cost, result.lower_bound))


def test_a_warm_start_is_never_lost():
    problem = generate(TIGHT)
    good = solve(problem, gap=0.03)
    for start in (good, good.plan):
        assert solve(problem, gap=1, warm_start=start, seed=5).cost <= good.cost


@pytest.mark.parametrize("seed", range(12))
def test_a_warm_start_from_another_problem_is_repaired(seed):
    roomy = random_problem(seed + 100, cells=3, contents=3, slots=4, room=9)
    problem = random_problem(seed, cells=2, contents=2, slots=3)
    optimum, result = naive.optimum(problem), solve(problem, warm_start=solve(roomy, gap=0.1))
    assert result.lower_bound <= optimum * (1 + 1e-12) <= result.cost * (1 + 1e-9)


@pytest.mark.parametrize("factor", [2.0**-30, 2.0**30])
def test_the_unit_of_cost_does_not_matter(factor):
    problem = generate(TIGHT)
    scaled = problem.replace(
        cloud_price=11 * factor,
        update_price=factor,
        staleness=Staleness("exp", scale=factor),
    )
    plain, result = solve(problem, gap=0.03), solve(scaled, gap=0.03)
    assert result.plan.equals(plain.plan)
    assert result.lower_bound == pytest.approx(plain.lower_bound * factor)


def test_fractional_sizes_fill_a_cache_exactly():
    problem = Problem(
        slots=1,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("none"),
        cells=[("a", 0.3, 0.3)],
        contents=[(name, 0.1) for name in "wxyz"],
        requests=[(name, 0, 0, "a") for name in "wxyz"],
    )
    assert len(solve(problem).plan) == 3


def test_free_fetches_and_unlimited_room():
    problem = generate(TIGHT)
    cells = problem.cells.with_columns(cache_capacity=1e30, backhaul_capacity=1e30)
    result = solve(problem.replace(cells=cells, update_price=0))
    assert (result.status, result.cost) == ("gap_reached", TIGHT.requests)


@pytest.mark.parametrize("staleness", [Staleness("none"), Staleness("linear", slope=0.01)])
def test_long_horizons_with_long_waits(staleness):
    shape = replace(TIGHT, cells=2, contents=30, requests=200, slots=1000, slack=400, cache=0.1)
    problem = generate(shape).replace(staleness=staleness)
    result = solve(problem, gap=0.25, time_limit=600)
    assert result.status == "gap_reached"
    assert evaluate(problem, result.plan).cost == result.cost


def test_prices_mark_the_limit_that_binds():
    prices = solve(generate(PRESETS["choked7"]), gap=0.05).prices
    assert prices.select(pl.col("cache_price").max()).item() == 0
    assert prices.select(pl.col("backhaul_price").mean()).item() > 0.5


def one_cell(slots, cell, size, requests, **rest):
    prices = {"cloud_price": 1, "update_price": 0, "staleness": Staleness("none")}
    tables = {"cells": [("a", *cell)], "contents": [("x", size)], "requests": requests}
    return Problem(slots=slots, **tables, **prices | rest)


@pytest.mark.parametrize("size", [1, 2e8, 1e15])
def test_an_initial_copy_serves_in_a_cell_without_backhaul_whatever_its_size(size):
    problem = one_cell(2, (size, 0), size, [("x", 0, 0, ["a"], 1)], initial=[("a", "x", 1)])
    result = solve(problem)
    assert (result.cost, result.lower_bound) == (0, 0)


def test_a_large_late_request_does_not_hide_small_early_ones_from_the_bound():
    requests = [("x", slot, slot, ["a"], 1e-8 if slot < 9_999 else 1e9) for slot in range(10_000)]
    shard = Shard(one_cell(10_000, (1, 1), 1, requests, staleness=Staleness("none", max_age=0)))
    _, load = shard.solve_subproblems(np.zeros((1, 10_000, 2)), 0.0)
    assert load.all()


def test_balancing_finds_prices_that_differ_by_slot_sooner_than_the_ascent_alone(monkeypatch):
    problem = generate(Shape(3, 3_000, 90_000, slots=24, cache=0.2, backhaul=0.03, zipf=0.8), 0)
    rush_hour = pl.when(pl.col("slot") % 8 == 7).then(30.0).otherwise(0.1)
    problem = problem.replace(requests=problem.requests.with_columns(count=rush_hour))

    def bound_at_first_plan():
        bounds, no_caching = [], 0.999 * evaluate(problem, []).cost

        def listen(_, cost, bound):
            if cost < no_caching:
                bounds.append(bound)
                raise StopIteration

        with pytest.raises(StopIteration):
            solve(problem, progress=listen, time_limit=math.inf)
        return bounds[0]

    balanced = bound_at_first_plan()
    monkeypatch.setattr(rounds, "_UNEVEN", math.inf)
    assert balanced > 1.05 * bound_at_first_plan()


def test_a_child_that_cannot_start_or_compile_is_no_error(monkeypatch):
    for executable in ("/nowhere/python", shutil.which("false")):
        monkeypatch.setattr(sys, "executable", executable)
        with kernels._compiling_beside("repacking"):
            assert kernels.repacking.repack.signatures
