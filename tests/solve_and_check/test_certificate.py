"""The certificate: what `check` verifies, and what it catches."""

import json
import math
import shlex
import shutil
from fractions import Fraction
from pathlib import Path

import naive
import numpy as np
import polars as pl
import pytest
from tiny import random_of_either_format
from typer.testing import CliRunner

import cacheplan
from cacheplan.base import format_cost
from cacheplan.cli import app
from cacheplan.model import KNAPSACK_PRICE_COLUMNS
from cacheplan.solvers import certificate
from cacheplan.solvers.checking import check_bound
from cacheplan.solvers.engine import driver, mip
from cacheplan.solvers.exact.highs import new_highs

TIGHT = {"cells": 3, "contents": 40, "requests": 400, "slots": 6, "backhaul": 0.15, "zipf": 0.8}
FEW = {"cells": 2, "contents": 14, "requests": 150, "slots": 4, "backhaul": 0.15, "zipf": 0.8}
KNAPSACK_FILES = ["knapsack_prices.csv", "knapsack_multipliers.csv"]
FROZEN = Path(__file__).parents[1] / "files"


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("solved"), cacheplan.generate(**TIGHT)
    cacheplan.write_problem(problem, folder / "problem")
    cacheplan.write_result(cacheplan.solve(problem, gap=0.2), folder / "result")
    return folder


@pytest.fixture
def folder(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "copy")


@pytest.fixture
def knapsack_folder(tmp_path):
    """A copy of the frozen problem and result whose bound the knapsacks lift."""
    return shutil.copytree(FROZEN / "knapsack_certificate", tmp_path / "copy")


def check(folder, *options, plan="result"):
    arguments = ["check", str(folder / "problem"), str(folder / plan), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def change_summary(folder, **changes):
    summary = json.loads((path := folder / "result" / "summary.json").read_text())
    path.write_text(json.dumps(summary | {k: change(summary) for k, change in changes.items()}))


def best_packing(items, capacity):
    """The slow twin of `most_profit`, in exact arithmetic. An item is a size and a profit."""
    packings = [(0, 0)]
    for size, profit in items:
        packings += [(load + Fraction(size), sum_ + Fraction(profit)) for load, sum_ in packings]
    return max(profit for load, profit in packings if load <= capacity)


def random_knapsack(seed):
    """Whole, fractional, lopsided or nearly equal sizes, with profits that follow them or not."""
    rng = np.random.default_rng(seed)
    size = [
        rng.integers(1, 12, 9).astype(float),
        rng.uniform(1, 9, 9) * 10 ** rng.uniform(-20, 20),
        10 ** rng.uniform(-25, 5, 9),
        1e14 + rng.integers(0, 4, 9),
    ][seed % 4]
    factor = [rng.uniform(0, 1, 9), 1.0, rng.uniform(1, 1.01, 9), 10 ** rng.uniform(-30, 30, 9)]
    capacity = size[rng.random(9) < 0.5].sum() - (seed % 4 == 3) * rng.integers(0, 2)
    return size, size * factor[seed // 4 % 4], max(0.0, capacity)


@pytest.mark.parametrize("seed", range(64))
def test_a_knapsack_is_solved_exactly_and_never_too_low(seed, monkeypatch):
    size, profit, capacity = random_knapsack(seed)
    items = list(zip(size, profit, strict=True))
    exact = best_packing(items, Fraction(capacity))
    with_slack = best_packing(items, Fraction(capacity * (1 + 3e-15)))
    assert exact <= certificate.most_profit(size, profit, capacity) <= with_slack * (1 + 1e-13)
    monkeypatch.setattr(certificate, "_MOST_PACKINGS", 2)
    assert exact <= certificate.most_profit(size, profit, capacity)


def test_a_knapsack_too_hard_to_solve_exactly_gets_a_close_bound():
    size = np.random.default_rng(0).uniform(1, 2, 80)
    capacity = size[::2].sum()
    assert capacity <= certificate.most_profit(size, size, capacity) <= capacity * 1.001


@pytest.mark.parametrize("with_knapsacks", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_lagrangian_equals_enumeration(seed, with_knapsacks):
    problem = random_of_either_format(seed, cells=2, contents=3, slots=4, requests=12)
    rules, rng, slots = naive.Rules(problem), np.random.default_rng(seed), range(problem.slots)
    places = [(cell, slot) for cell in problem.cells["cell"] for slot in slots]
    price = {(c, k, t): rng.choice([0, 0.5, 3]) for c, t in places for k in ("cache", "backhaul")}
    offered = {request[:4]: rng.uniform(0, 20) for request in rules.requests}
    paid = {
        key: min(value, rules.size[key[0]] * rules.cloud_price(key[3], key[1], key[2]))
        for key, value in offered.items()
    }

    asked = sorted({(cell, r[0]) for r in rules.requests for cell in r[3].split("|")})
    own = {
        (cell, content, kind, slot): rng.choice([0, 1, 2.5, 7]) * with_knapsacks
        for cell, content in asked
        for kind in ("cache", "backhaul")
        for slot in slots
    }

    def priced(cell, content, schedule):
        plan, profile = [(cell, content, *stay) for stay in schedule], rules.profile[content]
        if not (rules.released(plan) and rules.fits(load := rules.load(plan))):
            return math.inf
        cost = sum(price[place] * size for place, size in load.items())
        cost += sum(own.get((cell, content, kind, slot), 0) for _, kind, slot in load)
        cost += sum(
            rules.term[cell, "update_price", f] * rules.size[content] for f, _ in schedule if f >= 0
        )
        for *key, count in rules.requests:
            age = naive.youngest(schedule, key[1], key[2])
            if key[0] == content and cell in key[3].split("|") and age is not None:
                excess = naive.staleness(profile, age) - naive.staleness(profile, 0)
                cost -= count * max(0, paid[tuple(key)] - excess)
        return cost

    expected = sum(
        r[4] * (naive.staleness(rules.profile[r[0]], 0) + paid[r[:4]]) for r in rules.requests
    )
    for cell, content in (
        (cell, content) for cell in problem.cells["cell"] for content in rules.size
    ):
        every = naive.schedules(problem.slots, rules.initial.get((cell, content), 0))
        expected += min(priced(cell, content, schedule) for schedule in every)
    sizes = list(rules.size.values())
    divisor = math.gcd(*map(int, sizes)) if all(size % 1 == 0 for size in sizes) else 1e-15
    for (cell, kind, slot), amount in price.items():
        capacity = rules.term[cell, f"{kind}_capacity", slot]
        items = [(rules.size[i], own[cell, i, kind, slot]) for c, i in asked if c == cell]
        expected -= amount * (capacity // divisor * divisor) + best_packing(items, capacity)

    rows = [(c, t, price[c, "cache", t], price[c, "backhaul", t]) for c, t in places]
    prices = pl.DataFrame(rows, ["cell", "slot", "cache_price", "backhaul_price"], orient="row")
    rows = [(*key, value) for key, value in offered.items()]
    listed = pl.DataFrame(
        rows, ["content", "slot", "deadline", "cells", "multiplier"], orient="row"
    )
    rows = [(*p, t, own[*p, "cache", t], own[*p, "backhaul", t]) for p in asked for t in slots]
    knapsack = pl.DataFrame(rows, KNAPSACK_PRICE_COLUMNS, orient="row")
    for copies in (1, 2):
        tables = (pl.concat([table] * copies) for table in (listed, prices, knapsack))
        assert certificate.proven_bound(problem, *tables).bound == pytest.approx(expected)


def test_rounding_cannot_lift_the_verified_bound():
    """Fees of 10^16 cancel to leave an optimum of 0.3, and each addition rounds by about 1."""
    for seed in range(10):
        counts = np.random.default_rng(seed).uniform(1e14, 1e15, 12)
        problem = cacheplan.Problem(
            slots=12,
            cloud_price=1.1,
            update_price=0.3,
            staleness=cacheplan.Staleness("none"),
            cells=[("a", 1, 1)],
            contents=[("x", 1)],
            requests=[("x", slot, slot, "a", count) for slot, count in enumerate(counts)],
        )
        assert check_bound(problem, cacheplan.solve(problem)).verified_bound <= 0.3


@pytest.mark.parametrize(("method", "shards"), [("auto", 1), ("auto", 4), ("rcga", 1)])
def test_the_certificate_proves_the_whole_bound(method, shards, monkeypatch):
    monkeypatch.setattr(driver, "shard_count", lambda problem: shards)
    monkeypatch.setattr(certificate, "_MOST_STEPS_UNCOMPILED", 0)
    problem = cacheplan.generate(**TIGHT)
    result = cacheplan.solve(problem, method=method, gap=0.5)
    assert result.bound_from_search == 0
    assert check_bound(problem, result).verified_bound == pytest.approx(
        result.lower_bound, rel=1e-9
    )


def test_check_verifies_a_stored_result(folder):
    figures = json.loads(check(folder, "--json").stdout)
    assert figures["verified_bound"] == pytest.approx(figures["lower_bound"], rel=1e-9)
    assert figures["bound_holds"]
    stored = cacheplan.read_result(folder / "result", folder / "problem")
    assert check_bound(folder / "problem", stored).verified_bound == pytest.approx(
        figures["verified_bound"]
    )


def test_a_raised_bound_is_caught(folder):
    change_summary(folder, lower_bound=lambda summary: summary["lower_bound"] * (1 + 1e-8))
    done = check(folder)
    assert done.exit_code == 1
    assert "higher than its certificate proves" in done.stdout


def test_a_bound_above_the_plans_cost_is_caught_though_it_is_put_down_to_a_search(folder):
    change_summary(
        folder,
        lower_bound=lambda summary: summary["cost"] * 1.001,
        bound_from_search=lambda summary: summary["cost"],
    )
    done = check(folder)
    assert done.exit_code == 1
    assert "higher than the cost of this valid plan" in done.stdout
    assert json.loads(check(folder, "--json").stdout)["bound_holds"] is False
    assert not check_bound(folder / "problem", folder / "result").holds
    with pytest.warns(cacheplan.InputWarning, match="lower bound of .* is untrue"):
        stored = cacheplan.read_result(folder / "result", folder / "problem")
    assert (stored.lower_bound, stored.gap, stored.bound_from_search) == (None, None, None)


@pytest.mark.parametrize("name", ["prices.csv", "multipliers.csv"])
def test_a_damaged_certificate_is_caught(folder, name):
    path = folder / "result" / name
    pl.read_csv(path).with_columns(pl.last() * 0.5).write_csv(path)
    assert check(folder).exit_code == 1
    path.unlink()
    with pytest.raises(cacheplan.InputError, match=f"{name} is missing"):
        check(folder)


def test_the_part_that_rests_on_a_search_is_named_and_can_be_confirmed(folder, monkeypatch):
    problem = cacheplan.generate(cells=2, contents=8, requests=40, slots=4, backhaul=0.2, zipf=0.8)
    shutil.rmtree(folder / "problem")
    cacheplan.write_problem(problem, folder / "problem")
    cacheplan.write_result(cacheplan.solve(problem, gap=0), folder / "result")
    figures = json.loads(check(folder, "--json").stdout)
    assert 0 < figures["verified_bound"] < figures["lower_bound"] == figures["cost"]
    assert figures["verified_bound"] + figures["bound_from_search"] == pytest.approx(
        figures["cost"]
    )
    printed = check(folder).stdout
    assert "not verified" in printed

    command = next(line for line in printed.splitlines() if "cacheplan export" in line)
    monkeypatch.chdir(folder)
    assert CliRunner().invoke(app, shlex.split(command)[1:]).exit_code == 0
    highs = new_highs(mip_rel_gap=0.0)
    highs.readModel("model.mps")
    highs.run()
    assert f"best bound reaches {format_cost(highs.getInfo().mip_dual_bound)}." in printed


def test_without_a_certificate_the_plan_alone_is_checked(folder):
    old = FROZEN / "format1"
    change_summary(folder, problem=lambda summary: "another")
    for done in (
        check(old, "--json"),
        check(folder, "--json"),
        check(folder, "--json", plan="result/plan.csv"),
    ):
        assert (done.exit_code, json.loads(done.stdout)["verified_bound"]) == (0, None)


def test_a_warm_start_begins_at_the_stored_bound(folder):
    earlier, bounds = cacheplan.read_result(folder / "result", folder / "problem"), []
    cacheplan.solve(
        folder / "problem", gap=0.2, warm_start=earlier, progress=lambda *at: bounds.append(at[2])
    )
    assert bounds[0] == pytest.approx(earlier.lower_bound)


def test_a_plan_alone_has_no_bound_to_check(solved):
    with pytest.raises(cacheplan.InputError, match="give a Result or its folder"):
        check_bound(solved / "problem", [("cell0", "item0", 0, 0)])


def test_the_frozen_sample_of_a_certificate_still_proves_its_bound():
    frozen = FROZEN / "format2"
    checked = check_bound(frozen / "problem", frozen / "certified")
    assert checked.holds
    assert checked.verified_bound == pytest.approx(1.31)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_certificate_covers_what_the_knapsacks_add(threads, tmp_path, monkeypatch):
    monkeypatch.setattr(mip, "MOST_ASSIGNMENTS", 0)
    monkeypatch.setattr(certificate, "_MOST_STEPS_UNCOMPILED", 0)
    problem = cacheplan.generate(**FEW)
    result = cacheplan.solve(problem, gap=0.01, threads=threads, time_limit=600)
    plain = certificate.proven_bound(problem, result.multipliers, result.prices).bound
    assert plain < 0.98 * result.lower_bound
    assert result.bound_from_search == 0
    cacheplan.write_result(result, tmp_path)
    for given in result, tmp_path, cacheplan.read_result(tmp_path, problem):
        checked = check_bound(problem, given)
        assert checked.holds
        assert checked.verified_bound == pytest.approx(result.lower_bound, rel=1e-9)


def test_the_frozen_sample_of_a_knapsack_certificate_still_proves_its_bound(knapsack_folder):
    figures = json.loads(check(knapsack_folder, "--json").stdout)
    assert (figures["bound_holds"], figures["bound_from_search"]) == (True, 0)
    assert figures["verified_bound"] == pytest.approx(564.64793)
    assert "export" not in check(knapsack_folder).stdout


@pytest.mark.parametrize("name", KNAPSACK_FILES)
def test_a_damaged_knapsack_certificate_is_caught(knapsack_folder, name):
    path = knapsack_folder / "result" / name
    pl.read_csv(path).with_columns(pl.last() * 0.5).write_csv(path)
    assert check(knapsack_folder).exit_code == 1
    path.unlink()
    with pytest.raises(cacheplan.InputError, match=f"{name} is missing"):
        check(knapsack_folder)
    stored = cacheplan.read_result(path.parent, knapsack_folder / "problem")
    assert check_bound(knapsack_folder / "problem", stored) is None


@pytest.mark.parametrize("name", KNAPSACK_FILES)
def test_a_new_result_removes_our_knapsack_files_but_nobody_elses(knapsack_folder, name):
    result, folder = (
        cacheplan.solve(knapsack_folder / "problem", gap="900%"),
        knapsack_folder / "result",
    )
    cacheplan.write_result(result, folder)
    assert not (folder / name).exists()
    (folder / name).write_text("mine")
    with pytest.raises(cacheplan.InputError, match=name):
        cacheplan.write_result(result, folder)
    assert (folder / name).read_text() == "mine"
    assert check(knapsack_folder).exit_code == 0
