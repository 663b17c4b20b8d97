import random

import naive
import polars as pl
import pytest
from tiny import random_network, random_problem

from cacheplan import InvalidPlan, Problem, Staleness, evaluate
from cacheplan.model import evaluation
from cacheplan.model.result import limit_use


def random_plan(problem, rules, rng):
    return [
        (cell, content, *stay)
        for cell in problem.cells["cell"]
        for content in rules.size
        if rng.random() < 0.6
        for stay in rng.choice(
            naive.schedules(problem.slots, rules.initial.get((cell, content), 0))
        )
    ]


@pytest.mark.parametrize("make", [random_problem, random_network])
@pytest.mark.parametrize("seed", range(32))
def test_the_evaluator_equals_the_naive_one(make, seed, monkeypatch):
    monkeypatch.setattr(evaluation, "_CANDIDATES_AT_ONCE", 2 if seed % 4 == 0 else 1000)
    problem = make(seed, cells=3, contents=3, slots=5, requests=25, room=3)
    rules, rng = naive.Rules(problem), random.Random(seed)
    for _ in range(4):
        plan = random_plan(problem, rules, rng)
        rng.shuffle(plan)
        if not rules.released(plan):
            with pytest.raises(InvalidPlan, match="before its release"):
                evaluate(problem, plan)
            plan = [stay for stay in plan if rules.released([stay])]
        load = rules.load(plan)
        if not rules.fits(load):
            with pytest.raises(InvalidPlan, match="over its"):
                evaluate(problem, plan)
            while not rules.fits(load := rules.load(plan)):
                plan.pop()
        scored = evaluate(problem, plan)
        assert scored.cost == pytest.approx(rules.cost(plan), rel=1e-12)
        assert scored.no_cache_cost == pytest.approx(rules.cost([]), rel=1e-12)
        for cell, slot, held, cache, fetched, backhaul in scored.loads.rows():
            assert cache == rules.term[cell, "cache_capacity", slot]
            assert backhaul == rules.term[cell, "backhaul_capacity", slot]
            assert (held, fetched) == (load[cell, "cache", slot], load[cell, "backhaul", slot])


@pytest.fixture
def problem():
    return Problem(
        slots=4,
        cloud_price=1,
        update_price=0.5,
        staleness=Staleness("linear"),
        cells=[("north", 3, 2)],
        contents=[("a", 2), ("b", 1), ("c", 2)],
        requests=[("a", 2, None, "north", 3), ("a", 3, None, "north"), ("b", 0, 1, "north", 4)],
        initial=[("north", "c", 2)],
    )


def test_a_tie_goes_to_the_cache_and_an_older_copy_to_the_cloud(problem):
    scored = evaluate(problem, [("north", "a", 0, 3), ("north", "b", 1, 1)])
    assert (scored.staleness, scored.download, scored.update) == (6, 2, 1.5)
    assert (scored.hit_ratio, scored.size_hit_ratio, scored.mean_age) == (7 / 8, 10 / 12, 6 / 7)


def test_a_limit_binds_where_it_is_nearly_full(problem):
    scored = evaluate(problem, [("north", "a", 0, 3), ("north", "b", 1, 1)])
    cache, backhaul = limit_use(scored, "cache"), limit_use(scored, "backhaul")
    assert cache.binds.tolist() == [[False, True, False, False]]
    assert backhaul.binds.tolist() == [[True, False, False, False]]
    assert (cache.mean_use, cache.peak_use, cache.binding_share) == (0.75, 1, 0.25)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ([("south", "a", 0, 0)], "row 1: the problem has no cell 'south'"),
        ([("north", "z", 0, 0)], "no content 'z'"),
        ([("north", "a", 2, 1)], "from slot 2 to 1 is impossible"),
        ([("north", "a", 0, 4)], "from slot 0 to 4 is impossible"),
        ([("north", "c", -2, -1)], "is impossible"),
        ([("north", "c", -1, 0)], "no such initial copy of age 1"),
        ([("north", "b", 2, 2), ("north", "b", 0, 3)], "row 1: overlaps .* slot 2"),
        ([("north", "c", -2, 0), ("north", "c", 0, 0)], "overlaps"),
        ([("north", "c", -2, 1), ("north", "a", 1, 1)], "holds 4 in slot 1, over its cache"),
        ([("north", "a", 0, 0), ("north", "b", 0, 0)], "fetches 3 in slot 0, over its backhaul"),
    ],
)
def test_each_broken_rule_is_named(problem, plan, message):
    with pytest.raises(InvalidPlan, match=message) as caught:
        evaluate(problem, plan)
    assert caught.value.count == 1


def test_a_speck_of_price_does_not_make_a_limit_bind():
    scored = evaluate(random_problem(0, cells=1, slots=2, room=9), [])
    prices = pl.DataFrame(
        {"cell": "cell0", "slot": [0, 1], "cache_price": [1e-4, 0.5], "backhaul_price": 12.0}
    )
    assert limit_use(scored, "cache", prices).binds.tolist() == [[False, True]]
