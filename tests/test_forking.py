"""Polars does not survive a fork, so a forked worker must fail at once rather than hang."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing

import gymnasium

import cacheplan
from cacheplan import generate, solve

CALLS = [
    "solve(problem, method='lru')",
    "cacheplan.solve(problem, method='lru')",
    "generate('paper3')",
    "cacheplan.evaluate(problem, result.plan)",
    "problem.replace(update_price=2)",
    "result.summary()",
    "result.loads",
    "gymnasium.make('cacheplan.gym:Caching-v0')",
]


def call(text, problem, result):
    return eval(text)


def cost(seed):
    return solve(generate("paper3", seed), method="lru").cost


fork = multiprocessing.get_context("fork")
with fork.Pool(1) as pool:
    before = pool.apply_async(cost, [0]).get(120)
problem = generate("paper3")
result = solve(problem, method="lru")
assert result.cost == before
with fork.Pool(1) as pool:
    assert pool.apply_async(call, ["result.cost", problem, result]).get(120) == before
    for job, arguments in [(solve, [problem]), *((call, [c, problem, result]) for c in CALLS)]:
        try:
            pool.apply_async(job, arguments).get(120)
        except RuntimeError as error:
            print(error)
"""

LATE_IMPORT = """
import multiprocessing

import polars as pl


def slots():
    import cacheplan

    try:
        return cacheplan.generate("paper3").slots
    except RuntimeError as error:
        return error


for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(slots).get(120))
    pl.DataFrame({"a": [2, 1]}).sort("a")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a list of threads")
def test_the_fork_is_noticed_if_cacheplan_is_first_imported_after_it():
    printed = subprocess.check_output([sys.executable, "-c", LATE_IMPORT], text=True)
    before, after = printed.splitlines()
    assert before == "12" and "spawn" in after


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_works_before_the_first_solve_and_names_spawn_after_it():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    assert printed.count('get_context("spawn")') == 9
