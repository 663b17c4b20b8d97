"""The online methods and a user's policy: blind to the future, feasible, and truly scored."""

import gc
import math
import pickle
from types import ModuleType

import naive
import numpy as np
import polars as pl
import pytest
from tiny import random_of_either_format

from cacheplan import InputError, InputWarning, Orders, Policy, Problem, Staleness, generate, solve
from cacheplan.solvers.interface import Clock

SHAPE = {"cells": 3, "contents": 5, "slots": 9, "requests": 50}


def with_other_future(problem, slot, seed):
    """The same requests up to `slot`, in another order, and quite different ones after it."""
    other = random_of_either_format(seed + 1000, **SHAPE | {"requests": seed % 3 * 60 + 5})
    later = other.requests.filter(pl.col("slot") > slot).with_columns(pl.col("count") * 1000)
    rows = pl.concat([later, problem.requests.filter(pl.col("slot") <= slot)])
    return problem.replace(requests=rows.sample(fraction=1, shuffle=True, seed=seed))


def decisions_until(plan, slot):
    return plan.filter(pl.col("fetch_slot") <= slot).with_columns(pl.col("last_slot").clip(0, slot))


@pytest.mark.parametrize("method", ["online", "lru"])
def test_changing_later_requests_never_changes_earlier_decisions(method):
    compared = changed = 0
    for seed in range(16):
        problem, slot = random_of_either_format(seed, **SHAPE), seed % 8
        plan = solve(problem, method=method).plan
        other = solve(with_other_future(problem, slot, seed), method=method).plan
        assert decisions_until(plan, slot).equals(decisions_until(other, slot)), seed
        compared += len(decisions_until(plan, slot))
        changed += not plan.equals(other)
    assert compared > 50 and changed > 10


class Recorder(Policy):
    """Keeps all that can be reached from what it is shown."""

    def __init__(self):
        self.shown = []

    def observe(self, requests, caches):
        self.shown.append(reachable([requests, caches]))


def reachable(start):
    found, stack = [], [start]
    while stack:
        thing = stack.pop()
        if isinstance(thing, np.ndarray):
            found.append(thing.tobytes())
            stack.append(thing.base)
        elif isinstance(thing, pl.Series):
            found.append(thing.to_list())
        elif isinstance(thing, int | float | str | bytes):
            found.append(repr(thing))
        elif hasattr(thing, "__dict__") and not isinstance(thing, type | ModuleType):
            stack.extend(vars(thing).values())
        elif not isinstance(thing, type | ModuleType):
            stack.extend(gc.get_referents(thing))
    return found


@pytest.mark.parametrize("seed", range(8))
def test_nothing_that_a_policy_is_shown_depends_on_later_requests(seed):
    problem, first, second = random_of_either_format(seed, **SHAPE), Recorder(), Recorder()
    solve(problem, method=first)
    solve(with_other_future(problem, seed, seed), method=second)
    assert first.shown[: seed + 1] == second.shown[: seed + 1]
    assert first.shown[seed + 1 :] != second.shown[seed + 1 :]


class Scribbler(Policy):
    def observe(self, requests, caches):
        for array in (*requests, *caches.waiting(), *caches.held(), *caches.limits):
            array[:] = 0
        caches.site.catalog.size[:] = 0


def test_a_policy_cannot_change_its_score_by_writing_to_what_it_is_shown():
    problem = generate("paper3", requests=60)
    cost = solve(problem, method="lru").cost
    assert solve(problem, method=Scribbler()).cost == cost


@pytest.mark.parametrize("seed", range(12))
def test_with_no_future_the_planner_is_optimal_for_one_cell(seed):
    problem = random_of_either_format(seed, cells=1, contents=4, slots=1, requests=8)
    assert solve(problem, method="online").cost == pytest.approx(naive.optimum(problem))


def one_cell(requests, cache=2, backhaul=2, **changes):
    parts = {"slots": 5, "cloud_price": 10, "update_price": 1, "staleness": Staleness("none")}
    contents = [(name, 1) for name in "abc"]
    cells = [("h", cache, backhaul)]
    return Problem(**parts | changes, cells=cells, contents=contents, requests=requests)


def test_lru_evicts_the_copy_that_was_used_longest_ago():
    problem = one_cell([(name, slot, slot, "h") for slot, name in enumerate("abacb")])
    stays = [("a", 0, 3), ("b", 1, 2), ("b", 4, 4), ("c", 3, 4)]
    assert solve(problem, method="lru").plan.drop("cell").rows() == stays


def test_lru_fetches_once_for_overlapping_areas_into_a_cell_with_backhaul():
    cells = [("g", 2, 0), ("h", 2, 2), ("i", 2, 2)]
    requests = [("a", 0, 0, "g|h"), ("a", 0, 0, "h|i"), ("a", 1, 1, "h|i")]
    problem = one_cell([]).replace(cells=cells, requests=requests)
    assert solve(problem, method="lru").plan.rows() == [("h", "a", 0, 4)]


def test_lru_fetches_again_once_the_cloud_is_cheaper_than_its_copy():
    requests = [("a", slot, slot, "h") for slot in range(5)]
    problem = one_cell(requests, staleness=Staleness("linear", slope=5))
    assert solve(problem, method="lru").plan["fetch_slot"].to_list() == [0, 3]


def test_the_planner_waits_for_a_deadline_so_that_one_fetch_serves_three_requests():
    requests = [("a", slot, 2, "h") for slot in range(3)]
    problem = one_cell(requests, slots=3, staleness=Staleness("none", max_age=0))
    assert solve(problem, method="online").plan.rows() == [("h", "a", 2, 2)]


def test_the_planner_fetches_ahead_of_a_closed_backhaul():
    requests = [("a", slot, slot, "h") for slot in range(5)]
    calendar = [{"slot": 3, "last_slot": 4, "backhaul_capacity": 0}]
    problem = one_cell(requests, staleness=Staleness("none", max_age=2), calendar=calendar)
    assert solve(problem, method="online").plan["fetch_slot"].to_list() == [0, 2]


def test_the_planner_fetches_a_copy_that_takes_many_slots_to_pay():
    problem = one_cell([("a", slot, slot, "h") for slot in range(30)], slots=30, update_price=80)
    assert solve(problem, method="online").plan.rows() == [("h", "a", 0, 29)]


def test_the_planner_follows_demand_that_moves():
    requests = [("ab"[slot >= 20], slot, slot, "h", 5) for slot in range(40)]
    problem = one_cell(requests, cache=1, slots=40, update_price=120)
    assert solve(problem, method="online").plan.filter(content="b")["fetch_slot"].item() <= 23


@pytest.mark.parametrize(("backhaul", "most"), [(0.3, 1.04), (0.1, 1.1)])
def test_the_planner_comes_near_the_bound_that_knows_the_future(backhaul, most):
    problem = generate("paper3", seed=7, backhaul=backhaul)
    bound = solve(problem, method="rcga").lower_bound
    assert bound < solve(problem, method="online").cost < most * bound


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["online", "lru"])
@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"requests": []}, 0),
        ({"contents": [], "requests": []}, 0),
        ({"cells": [], "requests": []}, 0),
        ({"cells": [("h", 0, 0)]}, 10),
        ({"cells": [("h", math.inf, "unlimited")]}, 1),
        ({"cells": [("h", 0, math.inf)], "calendar": [{"slot": 1, "cache_capacity": math.inf}]}, 1),
        ({"contents": [("a", 0), ("b", 1)], "requests": [("a", 0, 0, "h"), ("b", 2, 2, "h")]}, 1),
        ({"requests": [("a", 1, 1, "h", 0)]}, 0),
    ],
)
def test_edge_cases(method, changes, cost):
    result = solve(one_cell([("a", 1, 1, "h")]).replace(**changes), method=method)
    assert (result.cost, result.lower_bound, result.status) == (cost, None, "finished")


def test_many_small_sizes_fill_a_cache_as_the_evaluator_adds_them():
    names = [f"c{number}" for number in range(100_001)]
    problem = one_cell([], 10_000, math.inf).replace(
        contents={"content": names, "size": [0.1] * len(names)}
    )
    with pytest.warns(InputWarning, match="skipped 2 of"):
        solve(problem, method=Fixed(Orders([(0, content) for content in range(len(names))])))


def test_a_policy_is_shown_no_limit_as_infinity():
    class Reader(Policy):
        def observe(self, requests, caches):
            self.limits = np.ravel(caches.limits).tolist()

    solve(one_cell([], cache="unlimited"), method=(reader := Reader()))
    assert reader.limits == [math.inf, 2, 1, 10]


def test_a_time_limit_only_ends_the_plan_early(monkeypatch):
    problem = generate("paper3", requests=100, slots=5)
    whole, polls = solve(problem, method="online"), iter([False] * 3)
    monkeypatch.setattr(Clock, "expired", lambda clock: next(polls, True))
    with pytest.warns(InputWarning, match="after 3 of 5 slots"):
        cut = solve(problem, method="online")
    assert cut.status == "time_limit"
    assert cut.plan.equals(decisions_until(whole.plan, 2))


class Fixed(Policy):
    def __init__(self, orders, eviction=None):
        self.orders, self.eviction = orders, eviction

    def decide(self, caches):
        return self.orders if caches.slot == 0 else Orders()


def test_fetches_are_taken_in_order_and_those_that_do_not_fit_are_reported():
    with pytest.warns(InputWarning, match="Fixed: skipped 1 of its fetches"):
        result = solve(one_cell([]), method=Fixed(Orders([(0, 2), (0, 0), (0, 2), (0, 1)])))
    assert result.plan["content"].to_list() == ["a", "c"]
    assert pickle.loads(pickle.dumps(result)).method == "Fixed"


def test_an_error_in_a_policys_generator_is_its_own():
    with pytest.raises(ValueError, match="invalid literal"):
        solve(one_cell([]), method=Fixed(Orders((0, int(name)) for name in "a")))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Fixed, r"an instance, as in Fixed\(\)"),
        (print, "or a Policy"),
        (Fixed(None), "returned a NoneType"),
        (Fixed(Orders([("h", "a")])), "as positions"),
        (Fixed(Orders([(0, 1), (0,)])), "as positions"),
        (Fixed(Orders([(0, 3)])), "outside the 1 cells"),
        (Fixed(Orders(), "gdsf"), "use 'lru' or None"),
    ],
)
def test_mistakes_are_named(method, message):
    with pytest.raises(InputError, match=message):
        solve(one_cell([]), method=method)
