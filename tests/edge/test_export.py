"""A plan as a list of actions."""

from datetime import UTC, datetime

import polars as pl
from edge.plans import crowded_problem

from cacheplan import Staleness, solve
from cacheplan.edge.apply import Targets
from cacheplan.edge.export import export_actions
from cacheplan.edge.target import expected_outcome


def export(cacheplan, folder, output="actions.csv"):
    problem, result = folder / "problem", folder / "result"
    return cacheplan("export", problem, "--actions", result, "-o", folder / output)


def test_the_list_is_timed_and_in_order(plan, cacheplan):
    stays = [("https://a.test/é", 0, 1), ("https://a.test/é", 2, 3), ("old", -1, 3)]
    stays += [("b", 1, 1), ("/b", 2, 2)]
    folder = plan(
        *stays,
        ("unwanted", 3, 3),
        initial=[("north", "old", 1), ("north", "unwanted", 5)],
        staleness=Staleness("none", max_age=2),
        start=datetime(2100, 1, 1, 23, tzinfo=UTC),
        slot_seconds=1800,
    )
    assert export(cacheplan, folder).err == ""
    assert (folder / "actions.csv").read_text().splitlines() == [
        "time,cell,action,url,slot",
        "2100-01-01T23:00:00Z,north,drop,/unwanted,0",
        "2100-01-01T23:00:00Z,north,fetch,https://a.test/%C3%A9,0",
        "2100-01-01T23:30:00Z,north,fetch,/b,1",
        "2100-01-02T00:00:00Z,north,drop,/old,2",
        "2100-01-02T00:00:00Z,north,refresh,/b,2",
        "2100-01-02T00:00:00Z,north,refresh,https://a.test/%C3%A9,2",
        "2100-01-02T00:30:00Z,north,drop,/b,3",
        "2100-01-02T00:30:00Z,north,fetch,/unwanted,3",
    ]


def test_it_lists_what_apply_would_do():
    problem = crowded_problem(seed=1)
    result = solve(problem, method="pba")
    targets = Targets(problem, result.plan)
    presumed = {
        (cell, action.action, action.content, slot)
        for cell in targets.cells
        for slot in range(problem.slots)
        for action in expected_outcome(targets.of(cell, slot, 0)).actions
    }
    assert {action for _, action, _, _ in presumed} == {"drop", "fetch", "refresh"}
    assert sorted(export_actions(problem, result).drop("time").rows()) == sorted(presumed)


def test_a_plan_off_the_clock_an_empty_one_and_outputs_that_would_do_harm(plan, cacheplan):
    folder = plan(("a", 1, 3))
    assert "the times are empty" in export(cacheplan, folder).err
    assert pl.read_csv(folder / "actions.csv").rows() == [(None, "north", "fetch", "/a", 1)]
    assert export(cacheplan, plan()).code == 0
    assert "ends in .csv" in export(cacheplan, folder, "actions.mps").err
    assert (
        "belongs to the problem or the result" in export(cacheplan, folder, "result/plan.csv").err
    )
