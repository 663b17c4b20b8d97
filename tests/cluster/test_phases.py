"""A search in fewer phases than shards, as on a large cluster; here on threads."""

import math
from collections import Counter

import naive
import pytest
from cluster.problem import PROBLEM
from tiny import random_problem

from cacheplan.model.evaluation import evaluate_stays
from cacheplan.solvers.engine import driver
from cacheplan.solvers.engine.pool import LocalPool
from cacheplan.solvers.interface import Clock, Options


def one_round(monkeypatch, problem, shards, phases):
    """The plan's cost, which the evaluator gives only if it fits; the bound; and the calls."""
    calls = Counter()

    class ShardPool(LocalPool):
        def map(self, method, arguments):
            calls[method.__name__] += 1
            return super().map(method, arguments)

    pool = ShardPool(shards, 1)
    pool.phases = phases
    monkeypatch.setattr(driver, "shard_count", lambda *_: shards)
    monkeypatch.setattr(driver, "LocalPool", lambda *_: pool)
    solution = driver.run(problem, Options(Clock(math.inf), gap=0, most_rounds=1))
    return evaluate_stays(problem, solution.stays).cost, solution.lower_bound, calls


def test_more_shards_need_no_more_calls_each_and_find_as_good_a_plan(monkeypatch):
    few, _, few_calls = one_round(monkeypatch, PROBLEM, shards=3, phases=3)
    many, _, many_calls = one_round(monkeypatch, PROBLEM, shards=14, phases=3)
    assert many_calls["sweep_responses"] == few_calls["sweep_responses"] > 0
    assert many == pytest.approx(few, rel=0.015)


@pytest.mark.parametrize("seed", range(6))
def test_shards_that_share_a_block_keep_within_its_limits(monkeypatch, seed):
    problem = random_problem(seed, cells=2, contents=3, slots=2)
    cost, bound, _ = one_round(monkeypatch, problem, shards=3, phases=1 + seed % 2)
    assert bound <= naive.optimum(problem) * (1 + 1e-12) <= cost * (1 + 1e-9)
