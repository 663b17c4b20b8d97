"""A researcher's method in the paper's experiments, and the guide to it."""

import ast
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from tiny import random_network

import cacheplan
from cacheplan.base.errors import InputWarning
from cacheplan.studies.paper import experiments
from cacheplan.studies.paper.shapes import Shape

GUIDE = (Path(__file__).parents[2] / "docs" / "guides" / "own-method.md").read_text("utf-8")


*SCRIPT, SWEEP = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)


def test_the_guide_runs_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # The built-in methods are tested elsewhere, so the online experiment gets small problems.
    small = replace(experiments.ONLINE_SHAPE, cells=2, contents=10, requests=30, slots=4, zipf=1)
    monkeypatch.setattr(experiments, "ONLINE_SHAPE", small)
    exec("\n".join(SCRIPT), names := {})
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in re.findall(r"```text\n(.*?)```", GUIDE, re.DOTALL))
    assert "…" not in printed
    table = names["tables"]["by_requests"]
    own, best = table.filter(method="greedy"), table.filter(method="auto")
    assert own["feasible"].to_list() == [1] * 6
    assert own["reference"].equals(best["reference"])
    assert own["mean_gap"].to_list() == pytest.approx(list(own["cost"] / own["reference"] - 1))
    assert "greedy" in (tmp_path / "study" / "by_requests.svg").read_text()
    assert names["online"].filter(method="deadline")["feasible"].to_list() == [1] * 6
    assert ">deadline<" in (tmp_path / "study" / "online.svg").read_text()


@pytest.mark.filterwarnings("ignore:AtTheDeadline. skipped")
def test_the_guides_methods_run_on_format_2():
    exec(SCRIPT[0] + SCRIPT[3].partition("for method in")[0], names := {})
    stays = 0
    for problem in map(random_network, range(10)):
        cacheplan.evaluate(problem, plan := names["greedy"](problem))
        stays += min(len(plan), len(cacheplan.solve(problem, method=names["AtTheDeadline"]()).plan))
    assert stays > 5


def test_the_guides_sweep_runs_in_parallel(tmp_path):
    (script := tmp_path / "sweep.py").write_text(SWEEP)
    costs = ast.literal_eval(subprocess.check_output([sys.executable, script], text=True))
    assert costs["30%"] == cacheplan.solve(cacheplan.generate("paper3"), method="lru").cost


@pytest.fixture
def study(tmp_path, monkeypatch):
    runs = [experiments.Run(Shape(3, 8, 20, slots=3), seed, "rcga", 60) for seed in (0, 1)]
    monkeypatch.setattr(experiments, "experiments", lambda quick: {"rounding": runs})

    def run(method, name="mine", **options):
        tables = cacheplan.reproduce(tmp_path, methods={name: method}, **options)
        return tables["rounding"].filter(method=name).row(0, named=True)

    return run


def test_a_changed_method_runs_again(study):
    assert study(lambda problem: [])["mean_gap"] > 1
    assert study(cacheplan.solve)["mean_gap"] < 0.1


def test_a_method_may_bear_the_name_of_an_online_one(study):
    assert study(lambda problem: [], name="lru")["update"] == 0


def test_each_run_gets_a_policy_that_has_seen_nothing(study):
    class Counting(cacheplan.Policy):
        slots = 0

        def observe(self, requests, caches):
            assert self.slots == caches.slot
            self.slots += 1

    assert study(Counting())["feasible"] == 1


def test_an_invalid_plan_counts_as_none_and_is_named(study):
    with pytest.warns(InputWarning, match="mine gave an invalid plan in 2.*seed 0.*'nowhere'"):
        assert study(lambda problem: [("nowhere", "c0", 0, 0)])["feasible"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": lambda problem: None}, "returned None"),
        ({"method": cacheplan.Policy}, "give an instance"),
        ({"method": "greedy"}, "functions by name"),
        ({"method": cacheplan.solve, "name": "rcga"}, "a name of its own"),
        ({"method": cacheplan.solve, "only": "roundng"}, "did you mean 'rounding'"),
    ],
)
def test_mistakes_are_named(study, arguments, message):
    with pytest.raises(cacheplan.InputError, match=message):
        study(**arguments)
