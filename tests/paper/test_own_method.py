"""A researcher's method in the paper's experiments, and the guide to it."""

import re
from pathlib import Path

import pytest

import cacheplan
from cacheplan.base.errors import InputWarning
from cacheplan.studies.paper import experiments
from cacheplan.studies.paper.shapes import Shape

GUIDE = (Path(__file__).parents[2] / "docs" / "guides" / "own-method.md").read_text("utf-8")


def test_the_guide_runs_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)), names := {})
    [shown] = re.findall(r"```text\n(.*?)```", GUIDE, re.DOTALL)
    assert shown in capsys.readouterr().out
    table = names["tables"]["by_requests"]
    own, best = table.filter(method="greedy"), table.filter(method="auto")
    assert own["feasible"].to_list() == [1] * 6
    assert own["reference"].equals(best["reference"])
    assert own["mean_gap"].to_list() == pytest.approx(list(own["cost"] / own["reference"] - 1))
    assert "greedy" in (tmp_path / "study" / "by_requests.svg").read_text()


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


def test_an_invalid_plan_counts_as_none_and_is_named(study):
    with pytest.warns(InputWarning, match="mine gave an invalid plan in 2.*seed 0.*'nowhere'"):
        assert study(lambda problem: [("nowhere", "c0", 0, 0)])["feasible"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": lambda problem: None}, "returned None"),
        ({"method": "greedy"}, "functions by name"),
        ({"method": cacheplan.solve, "name": "rcga"}, "a name of its own"),
        ({"method": cacheplan.solve, "only": "roundng"}, "did you mean 'rounding'"),
    ],
)
def test_mistakes_are_named(study, arguments, message):
    with pytest.raises(cacheplan.InputError, match=message):
        study(**arguments)
