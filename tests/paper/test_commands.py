"""`generate`, `export` and `reproduce`, as a user runs them."""

import json
from dataclasses import replace

import polars as pl
import pytest
from typer.testing import CliRunner

from cacheplan import InputError, InputWarning, read_problem, solve
from cacheplan.cli import app
from cacheplan.solvers.exact.highs import new_highs
from cacheplan.studies.paper import experiments, study
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS, Shape


def cacheplan(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_options_change_the_preset(tmp_path):
    options = ["--preset", "paper3", "--slack", 0, "--triple-ratio", "1:4", "--backhaul", "5%"]
    shape = json.loads(
        cacheplan("generate", "-o", tmp_path, *options, "--seed", 3, "--json").stdout
    )
    expected = replace(PRESETS["paper3"], slack=0, triple_ratio=0.25, backhaul=0.05)
    assert (shape.pop("seed"), Shape(**shape)) == (3, expected)
    assert read_problem(tmp_path).requests.equals(generate(expected, 3).requests)
    called = generate("paper3", slack=0, triple_ratio="1:4", backhaul="5%", seed=3)
    assert called.requests.equals(read_problem(tmp_path).requests)
    assert called.cells.equals(read_problem(tmp_path).cells)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (["--preset", "metr"], "did you mean 'metro'"),
        (["--triple-ratio", "0:0"], "such as 3:1"),
        (["--triple-ratio", "many"], "such as 3:1"),
        (["--multi-cell", "40"], "--multi-cell"),
    ],
)
def test_a_bad_option_writes_nothing(option, message, tmp_path):
    with pytest.raises(InputError, match=message):
        cacheplan("generate", "-o", tmp_path / "problem", *option)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [[], ["--printed"]])
def test_an_exported_model_solves_to_the_optimum(options, tmp_path):
    cacheplan("generate", "-o", tmp_path, "--cells", 3, "--contents", 6, "--requests", 20)
    done = cacheplan("export", tmp_path, "-o", tmp_path / "model.mps", "--json", *options)
    highs = new_highs(mip_rel_gap=0.0)
    highs.readModel(str(tmp_path / "model.mps"))
    assert json.loads(done.stdout)["variables"] == highs.getNumCol()
    highs.run()
    optimum = solve(read_problem(tmp_path), method="ilp").cost
    assert highs.getObjectiveValue() == pytest.approx(optimum)


@pytest.fixture
def solves(monkeypatch):
    """Shrinks the study to a few tiny problems, and lists the methods as they are run."""
    shapes = Shape(3, 8, 20, slots=3), Shape(7, 8, 30, slots=3, backhaul=0.2)

    def runs(*methods):
        return [experiments.Run(shape, 0, m, 60) for shape in shapes for m in ("rcga", *methods)]

    plan = dict.fromkeys(experiments.experiments(quick=True), runs("auto", "pba"))
    online = [
        experiments.Run(replace(shapes[0], backhaul=0.05, slack=slack), 0, method, 60)
        for slack in (0, 2)
        for method in ("auto", "lru")
    ]
    plan |= {"rounding": runs("nrs"), "online": online}
    monkeypatch.setattr(experiments, "experiments", lambda quick: plan)
    methods = []

    def listed(problem, method, **settings):
        methods.append(method)
        result = solve(problem, method=method, **settings)
        return replace(result, status="interrupted") if len(methods) == 3 else result

    monkeypatch.setattr(study, "solve", listed)
    return methods


def test_an_interrupted_study_goes_on_where_it_stopped(solves, tmp_path):
    stopped = cacheplan("reproduce", "-o", tmp_path)
    assert stopped.exit_code == 130
    assert pl.read_csv(tmp_path / "runs.csv")["method"].to_list() == ["rcga", "auto"]

    tables = json.loads(cacheplan("reproduce", "-o", tmp_path, "--json").stdout)
    assert solves[2:] == ["pba", "pba", "rcga", "auto", "pba", "nrs", "nrs", *["auto", "lru"] * 2]
    assert [row["slack"] for row in tables["online"]] == [0, 0, 2, 2]
    assert "slack" not in tables["rounding"][0]
    assert pl.read_csv(tmp_path / "rounding.csv").to_dicts() == tables["rounding"]
    assert "Default engine" in (tmp_path / "by_backhaul.svg").read_text()
    assert (tmp_path / "by_contents.png").read_bytes().startswith(b"\x89PNG")

    again = study.run_study(experiments.experiments(False), tmp_path, {}, progress=None)
    assert {name: table.to_dicts() for name, table in again.items()} == tables


@pytest.mark.parametrize("name", ["runs.csv", "rounding.csv", "online_runs.csv", "online.csv"])
def test_a_users_own_file_is_left_alone(name, solves, tmp_path):
    (tmp_path / name).write_text("day,miles\nMonday,3\n")
    with pytest.raises(InputError, match=name):
        cacheplan("reproduce", "-o", tmp_path)
    assert (tmp_path / name).read_text() == "day,miles\nMonday,3\n"
    assert not solves


def test_gaps_are_over_the_optimum_or_the_lp_or_the_best_bound():
    runs = [
        (3, "ilp", "gap_reached", 100, 100),
        (3, "rcga", "finished", 102, 90),
        (3, "nrs", "no_plan", None, None),
        (7, "rcga", "finished", 110, 100),
        (7, "auto", "stalled", 105, 104),
        (19, "rcga", "time_limit", 200, 0),
        (19, "auto", "time_limit", 101, 100),
    ]
    frame = pl.DataFrame(runs, ["cells", "method", "status", "cost", "lower_bound"], orient="row")
    others = "contents requests backhaul multi_cell triple_ratio seed download update staleness"
    table = study.summarise(frame.with_columns(**dict.fromkeys(others.split(), 1), seconds=1))
    assert table["mean_gap"].round(6).to_list() == [0, 0.02, None, 0.1, 0.05, 1, 0.01]
    assert table["feasible"].to_list() == [1, 1, 0, 1, 1, 1, 1]


def test_the_full_study_has_the_papers_points():
    plan = experiments.experiments(quick=False)
    assert {run.shape.contents for run in plan["by_contents"] if run.shape.cells == 7} == set(
        range(50, 301, 50)
    )
    for preset in "paper3", "paper7":
        seeds = {run.seed for run in plan["rounding"] if run.shape == PRESETS[preset]}
        assert len(seeds) == 100


def test_calls_take_units_and_warn_of_a_forgotten_percent_sign():
    small = {"cells": 1, "contents": 4, "requests": 5}
    with pytest.warns(InputWarning, match='backhaul is 10.*write "10%"'):
        problem = generate(backhaul=10, **small)
    assert problem.cells.equals(generate(backhaul="1000%", **small).cells)
    with pytest.warns(InputWarning, match='gap is 5.*write "5%"'):
        solve(problem, gap=5)
    assert solve(problem, time_limit="5m", gap="1%").gap <= 0.01
    assert solve(problem, method="pba", time_limit="0s").status == "time_limit"
