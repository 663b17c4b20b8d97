"""The figures behind the charts, against the definitions written out slowly."""

from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pytest
from tiny import random_network, random_problem

from cacheplan import Problem, Staleness, evaluate, solve
from cacheplan.base import format_rounded, format_share
from cacheplan.model.plans import PLAN_COLUMNS, Stays, no_stays, stays_of
from cacheplan.report import grid as grids
from cacheplan.report.grid import NOT_HELD, Grid, timelines
from cacheplan.report.labels import Labels, rough
from cacheplan.report.service import MOST_BANDS, AgeBands, service_of
from cacheplan.tables.python_rows import as_table


def planned(seed):
    problem = random_problem(seed, cells=3, contents=6, slots=7, requests=60, room=1.5)
    result = solve(problem, method="pba")
    return problem, result, stays_of(problem, as_table(result.plan, "plan", PLAN_COLUMNS))


def slow_timeline(problem, plan, cell, content, span):
    ages = [NOT_HELD] * problem.slots
    for *_, fetch, last in plan.filter(cell=cell, content=content).rows():
        for slot in range(max(fetch, 0), last + 1):
            ages[slot] = slot - fetch
    requests = [0.0] * problem.slots
    for _, slot, _, cells, count in problem.requests.filter(content=content).rows():
        requests[slot] += count * (cell in cells.split("|"))
    runs = [slice(first, first + span) for first in range(0, problem.slots, span)]
    return [(max(ages[run]), ages[run].count(0), sum(requests[run])) for run in runs]


@pytest.mark.parametrize("span", [1, 3])
@pytest.mark.parametrize("seed", range(12))
def test_timelines_show_the_held_contents_with_the_most_traffic(seed, span, monkeypatch):
    monkeypatch.setattr(grids, "_ROWS_AT_ONCE", 16)
    problem, result, stays = planned(seed)
    names, sizes = problem.arrays.content_names, dict(problem.contents["content", "size"].rows())
    shown = timelines(problem, stays, Grid(np.array([0, 2]), problem.slots, span), most_contents=3)
    for cell, timeline in zip(["cell0", "cell2"], shown, strict=True):
        held = set(result.plan.filter(cell=cell)["content"])
        slow = {name: slow_timeline(problem, result.plan, cell, name, span) for name in held}
        traffic = {name: sizes[name] * sum(column[2] for column in slow[name]) for name in held}
        main = sorted(held, key=lambda name: (-traffic[name], name))[:3]
        assert timeline.held == len(held)
        assert names.gather(timeline.contents).to_list() == main
        columns = zip(timeline.age, timeline.fetches, timeline.requests, strict=True)
        assert [list(zip(*row, strict=True)) for row in columns] == [slow[name] for name in main]


@pytest.mark.parametrize("seed", range(12))
def test_ages_and_misses_add_up_to_the_evaluation(seed):
    problem, result, stays = planned(seed)
    bands = AgeBands(np.arange(12))
    hits, misses, _ = service_of(problem, stays, bands)
    assert hits.sum() == pytest.approx(result.evaluation.hits)
    assert hits @ np.arange(11) == pytest.approx(result.evaluation.total_age)
    assert misses["cost"].sum() == pytest.approx(result.evaluation.download)
    assert misses["cost"].is_sorted(descending=True)


@pytest.mark.parametrize("seed", range(12))
def test_misses_add_up_to_the_download_cost_at_any_prices(seed):
    problem, nothing = random_network(seed, cells=3, contents=6, requests=40), no_stays()
    misses = service_of(problem, nothing, AgeBands.of(nothing)).misses
    assert misses["cost"].sum() == pytest.approx(evaluate(problem, []).download)


@pytest.mark.parametrize("seed", range(12))
def test_a_miss_is_too_large_if_no_candidate_cell_could_fetch_and_hold_it(seed):
    problem = random_problem(seed, cells=3, contents=6, requests=40)
    nothing = no_stays()
    room = {cell: min(limits) for cell, *limits in problem.cells.rows()}
    sizes = dict(problem.contents["content", "size"].rows())
    expected = Counter()
    for content, _, _, cells, count in problem.requests.rows():
        fits = any(sizes[content] <= room[cell] for cell in cells.split("|"))
        expected[content] += 0 if fits else count * sizes[content] * problem.cloud_price
    misses = service_of(problem, nothing, AgeBands.of(nothing)).misses
    assert dict(misses["content", "oversize_cost"].rows()) == pytest.approx(dict(expected))


def test_the_best_opening_brings_the_most_cost_in_reach_for_the_capacity_added():
    problem = Problem(
        slots=1,
        cloud_price=2,
        update_price=1,
        staleness=Staleness("none"),
        cells=[("tiny", 1, 1), ("station", 100, 25), ("stand", 50, 50)],
        contents=[("clip", 28), ("review", 30), ("film", 200), ("crumb", 50.001)],
        requests=[
            ("clip", 0, 0, "tiny|station", 1),
            ("review", 0, 0, "station", 9),
            ("review", 0, 0, "station|stand", 5),
            ("film", 0, 0, "stand", 3),
            ("crumb", 0, 0, "stand", 0.1),
        ],
    )
    nothing = no_stays()
    capacity_step = service_of(problem, nothing, AgeBands.of(nothing)).capacity_step
    assert capacity_step == (
        "station",
        30,
        2 * (28 + 9 * 30),
        2 * (28 + 9 * 30) - 28 - 30,
        {"backhaul": 25},
    )


@pytest.mark.parametrize("oldest", [*range(40), 167, 9_999, 10**9])
def test_a_few_age_bands_cover_every_age_and_keep_fresh_apart(oldest):
    ranges = AgeBands.of(Stays(*np.array([[0], [0], [-oldest], [0]], np.int32))).ranges()
    assert len(ranges) == min(oldest + 1, MOST_BANDS)
    assert (ranges[0], ranges[-1][1]) == ((0, 0), oldest)


def test_labels_are_in_human_units():
    clock = Labels(True, 96, 900, datetime(2027, 3, 13, 14, tzinfo=UTC))
    plain = Labels(False, 96, None, None)
    assert [clock.size(1.5e6), plain.size(1500)] == ["1.5 MB", "1,500"]
    assert [clock.ages(4, 5), plain.ages(1, 3)] == ["60 to 75 min", "1 to 3 slots"]
    assert [clock.tick(1), clock.tick(40), plain.tick(40)] == ["14:15", "14 Mar", "40"]
    assert clock.when(2, 3) == "13 Mar 2027, 14:30 (slots 2 to 3)"
    assert [format_rounded(28_937_280), format_rounded(419_581.3), rough(1_234)] == [
        "28.94 million",
        "419,581",
        "1,200",
    ]


def test_a_share_is_never_rounded_to_nothing_or_to_everything():
    shares = (0, 1e-9, 0.00042, 0.625, 0.99999, 1)
    assert [format_share(share, figures=3) for share in shares] == [
        "0%",
        "<0.001%",
        "0.042%",
        "62.5%",
        ">99.9%",
        "100%",
    ]
    assert format_share(0.998, figures=2) == "99.8%"
