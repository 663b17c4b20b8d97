import time
from functools import cache, partial

import pytest

import cacheplan
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape

PROBLEM = generate(Shape(5, 300, 4000, slots=8, cache=0.12, backhaul=0.06, zipf=0.8))
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}

solve = partial(cacheplan.solve, time_limit=600)  # A solve that is cut short would use up its time.


@cache
def on_threads():
    return solve(PROBLEM, gap=0.02)


def is_sound(result):
    """Whether a plan is a fair one that fits and costs what it says, under a true bound."""
    scored = cacheplan.evaluate(PROBLEM, result.plan)
    is_scored = result.evaluation.summary() == pytest.approx(scored.summary())
    return is_scored and result.gap < 0.2 and result.lower_bound <= on_threads().cost


def once(act, *, with_plan):
    """A `progress` that acts once: at its first call, or at the first with a plan."""
    costs, acts = [], [act]

    def progress(seconds, cost, bound):
        costs.append(cost)
        if acts and (cost < costs[0] or not with_plan):
            acts.pop()()

    progress.costs = costs
    return progress


def wait_until(is_done):
    deadline = time.monotonic() + 120
    while not is_done():
        assert time.monotonic() < deadline
        time.sleep(0.01)
