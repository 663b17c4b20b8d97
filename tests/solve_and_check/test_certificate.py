"""The certificate: what `check` verifies, and what it catches."""

import json
import math
import shutil
from pathlib import Path

import naive
import numpy as np
import polars as pl
import pytest
from tiny import random_of_either_format
from typer.testing import CliRunner

import cacheplan
from cacheplan.cli import app
from cacheplan.solvers import certificate
from cacheplan.solvers.checking import check_bound
from cacheplan.solvers.engine import driver

TIGHT = {"cells": 3, "contents": 40, "requests": 400, "slots": 6, "backhaul": 0.15, "zipf": 0.8}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("solved"), cacheplan.generate(**TIGHT)
    cacheplan.write_problem(problem, folder / "problem")
    cacheplan.write_result(cacheplan.solve(problem, gap=0.2), folder / "result")
    return folder


@pytest.fixture
def folder(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "copy")


def check(folder, *options, plan="result"):
    arguments = ["check", str(folder / "problem"), str(folder / plan), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def change_summary(folder, **changes):
    summary = json.loads((path := folder / "result" / "summary.json").read_text())
    path.write_text(json.dumps(summary | {k: change(summary) for k, change in changes.items()}))


@pytest.mark.parametrize("seed", range(30))
def test_the_lagrangian_equals_enumeration(seed):
    problem = random_of_either_format(seed, cells=2, contents=2, slots=4, requests=12)
    rules, rng, slots = naive.Rules(problem), np.random.default_rng(seed), range(problem.slots)
    places = [(cell, slot) for cell in problem.cells["cell"] for slot in slots]
    price = {(c, k, t): rng.choice([0, 0.5, 3]) for c, t in places for k in ("cache", "backhaul")}
    offered = {request[:4]: rng.uniform(0, 20) for request in rules.requests}
    paid = {
        key: min(value, rules.size[key[0]] * rules.cloud_price(key[3], key[1], key[2]))
        for key, value in offered.items()
    }

    def priced(cell, content, schedule):
        plan, profile = [(cell, content, *stay) for stay in schedule], rules.profile[content]
        if not (rules.released(plan) and rules.fits(load := rules.load(plan))):
            return math.inf
        cost = sum(price[place] * size for place, size in load.items())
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
        expected -= amount * (rules.term[cell, f"{kind}_capacity", slot] // divisor * divisor)

    rows = [(c, t, price[c, "cache", t], price[c, "backhaul", t]) for c, t in places]
    prices = pl.DataFrame(rows, ["cell", "slot", "cache_price", "backhaul_price"], orient="row")
    rows = [(*key, value) for key, value in offered.items()]
    listed = pl.DataFrame(
        rows, ["content", "slot", "deadline", "cells", "multiplier"], orient="row"
    )
    assert certificate.lagrangian(problem, prices, listed) == pytest.approx(expected)
    assert certificate.lagrangian(problem, prices, pl.concat([listed, listed])) == pytest.approx(
        expected
    )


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


@pytest.mark.parametrize("name", ["prices.csv", "multipliers.csv"])
def test_a_damaged_certificate_is_caught(folder, name):
    path = folder / "result" / name
    pl.read_csv(path).with_columns(pl.last() * 0.5).write_csv(path)
    assert check(folder).exit_code == 1
    path.unlink()
    with pytest.raises(cacheplan.InputError, match=f"{name} is missing"):
        check(folder)


def test_the_part_that_rests_on_a_search_is_named(folder):
    problem = cacheplan.generate(cells=2, contents=8, requests=40, slots=4, backhaul=0.2, zipf=0.8)
    shutil.rmtree(folder / "problem")
    cacheplan.write_problem(problem, folder / "problem")
    cacheplan.write_result(cacheplan.solve(problem, gap=0), folder / "result")
    figures = json.loads(check(folder, "--json").stdout)
    assert 0 < figures["verified_bound"] < figures["lower_bound"] == figures["cost"]
    assert figures["verified_bound"] + figures["bound_from_search"] == pytest.approx(
        figures["cost"]
    )
    assert "not verified" in check(folder).stdout


def test_without_a_certificate_the_plan_alone_is_checked(folder):
    old = Path(__file__).parents[1] / "files" / "format1"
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
    frozen = Path(__file__).parents[1] / "files" / "format2"
    checked = check_bound(frozen / "problem", frozen / "certified")
    assert checked.holds
    assert checked.verified_bound == pytest.approx(1.31)
