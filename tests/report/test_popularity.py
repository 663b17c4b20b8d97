"""The simple rules that a report compares a plan with."""

import pytest
from tiny import random_of_either_format

from cacheplan import Problem, Staleness, solve
from cacheplan.model import evaluate_stays, plan_frame
from cacheplan.report.popularity import fill_ahead, popularity_baseline


def night_window(staleness, requests):
    """One cell with room for two contents, which may fetch only in slots 0 and 3."""
    return Problem(
        slots=6,
        cloud_price=4,
        update_price=1,
        staleness=staleness,
        cells=[("edge", 2, 2)],
        contents=[(name, 1) for name in "abc"],
        calendar=[(None, 1, 2, None, 0), (None, 4, 5, None, 0)],
        requests=[(content, slot, slot, "edge", count) for content, slot, count in requests],
    )


def test_under_a_fill_window_the_baseline_fetches_ahead():
    problem = night_window(Staleness("none"), [("a", 5, 9), ("b", 2, 5), ("c", 4, 3)])
    stays = plan_frame(problem, fill_ahead(problem)).drop("cell").rows()
    assert stays == [("a", 0, 5), ("b", 0, 2), ("c", 3, 4)]
    baseline = popularity_baseline(problem)
    assert (baseline.fetches_ahead, baseline.evaluation.cost) == (True, 3)
    assert solve(problem, method="pba").cost == 4 * 17


def test_a_copy_that_is_too_old_is_fetched_again():
    problem = night_window(Staleness("none", max_age=2), [("a", 1, 9), ("a", 5, 9)])
    assert plan_frame(problem, fill_ahead(problem)).drop("cell").rows() == [
        ("a", 0, 2),
        ("a", 3, 5),
    ]


def test_where_age_is_dear_the_baseline_fetches_on_request():
    baseline = popularity_baseline(night_window(Staleness("linear"), [("a", 3, 9)]))
    assert (baseline.fetches_ahead, baseline.evaluation.cost) == (False, 1)


@pytest.mark.parametrize("seed", range(16))
def test_filling_ahead_keeps_the_rules_and_the_better_rule_is_taken(seed):
    problem = random_of_either_format(seed, cells=3, contents=5, slots=6, requests=40)
    ahead = evaluate_stays(problem, fill_ahead(problem)).cost
    on_request = solve(problem, method="pba").cost
    assert popularity_baseline(problem).evaluation.cost == min(ahead, on_request)
