"""A capacity without a limit acts like one that is too large to matter."""

import math

import highspy
import pandas as pd
import polars as pl
import pytest

from cacheplan import (
    InputError,
    Problem,
    Staleness,
    generate,
    read_problem,
    read_result,
    solve,
    write_problem,
    write_result,
)
from cacheplan.model import limit_use

BASE = generate(cells=3, contents=8, requests=60, slots=4)
AMPLE = 2 * BASE.contents["size"].sum()


def with_capacity(capacity, columns):
    return BASE.replace(cells=BASE.cells.with_columns(**dict.fromkeys(columns, capacity)))


def build(cells, **more):
    prices = {"cloud_price": 11, "update_price": 1, "staleness": Staleness("none")}
    tables = {"cells": cells, "contents": [("a", 2)], "requests": [("a", 0, 0, "north", 3)]}
    return Problem(slots=2, **prices, **tables, **more)


@pytest.mark.parametrize("capacity", [math.inf, "inf", " Unlimited", None])
def test_spellings(capacity):
    assert build([("north", capacity, capacity)]).cells.row(0) == ("north", math.inf, math.inf)


@pytest.mark.parametrize(
    "cells",
    [
        [("north", 5)],
        [{"cell": "north", "cache_capacity": 5, "backhaul_capacity": ""}],
        pl.DataFrame({"cell": ["north"], "cache_capacity": [5], "backhaul_capacity": [None]}),
        pd.DataFrame({"cell": ["north"], "cache_capacity": [5], "backhaul_capacity": [math.nan]}),
    ],
)
def test_a_gap_is_not_taken_for_no_limit(cells):
    with pytest.raises(InputError, match=r"or write unlimited|no column 'backhaul_capacity'"):
        build(cells)


def test_the_calendar_can_lift_a_limit_and_none_leaves_it():
    problem = build([("north", 5, 1)], calendar=[(None, 1, 1, None, "unlimited")])
    assert solve(problem).loads.select("cache_capacity", "backhaul_capacity").rows() == [
        (5, 1),
        (5, math.inf),
    ]


@pytest.mark.parametrize(
    "columns", [["cache_capacity"], ["backhaul_capacity"], ["cache_capacity", "backhaul_capacity"]]
)
def test_every_method_solves_it_and_no_bound_passes_the_optimum(columns):
    unlimited, ample = (with_capacity(capacity, columns) for capacity in (math.inf, AMPLE))
    best = solve(ample, method="ilp", gap=0).cost
    for method in ("auto", "ilp"):
        assert solve(unlimited, method=method, gap=0).cost == pytest.approx(best)
    for method in ("auto", "ilp", "rcga", *(["nrs"] if len(columns) == 2 else [])):
        result = solve(unlimited, method=method)
        assert result.lower_bound <= best * (1 + 1e-9)
    assert solve(unlimited, method="pba").cost == solve(ample, method="pba").cost


def test_it_is_stored_in_format_1_and_exported(tmp_path, command):
    problem = with_capacity(math.inf, ["cache_capacity"])
    result = solve(problem, gap=0)
    write_problem(problem, tmp_path / "problem")
    write_result(result, tmp_path / "result")
    assert pl.read_csv(tmp_path / "problem" / "cells.csv")["cache_capacity"][0] == 1e30
    again = read_problem(tmp_path / "problem")
    assert again.format == 1
    assert again.cells.equals(problem.cells)
    assert read_result(tmp_path / "result", again).cost == result.cost

    command("export", tmp_path / "problem", "-o", tmp_path / "model.mps")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(result.cost, rel=1e-4)


def test_use_is_measured_where_there_is_a_limit():
    result = solve(build([("north", 4, math.inf), ("east", math.inf, math.inf)]))
    assert limit_use(result.evaluation, "cache").peak_use == 0.5
    assert limit_use(result.evaluation, "cache").mean_use >= 0.25
    assert limit_use(result.evaluation, "backhaul").peak_use == 0
