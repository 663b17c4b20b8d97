"""What `forecast` takes besides the logs: events, and the copies of an earlier plan."""

import json
from dataclasses import replace

import polars as pl
import pytest

from cacheplan import InputError, InputWarning, solve, write_result
from cacheplan.forecasting.from_logs import forecast, run_forecast

MONDAY, HOUR = 1_799_625_600, 3600  # 2027-01-11T00:00:00Z
LAUNCH = {"content": "/new", "size": 50, "release": "2027-01-12 10:00", "requests": 80}


def log(hours=24):
    """Three requests an hour in `a`, and one in `b`."""
    rows = [
        (MONDAY + hour * HOUR + 900 * number + 800, "/old", 10, cell)
        for hour in range(hours)
        for number, cell in enumerate("aaab")
    ]
    frame = pl.DataFrame(rows, ["time", "url", "size", "cell"], orient="row")
    return frame.with_columns(status=200, method=pl.lit("GET"))


def made(*events, hours=24, horizon=None, held=None, **options):
    rows = [LAUNCH | {"duration": "2h"} | event for event in events] or None
    return run_forecast(log(hours), {"cache": 200} | options, horizon, rows, held)


def demand(problem, content="/new"):
    return problem.requests.filter(content=content).select("slot", "cells", "count").rows()


def test_an_event_is_spread_over_its_time_and_as_the_logs_are_over_cells():
    problem = made({"start": "2027-01-12 10:30"}).problem
    by_slot = {10: 20, 11: 40, 12: 20}
    shares = {"a": 0.75, "b": 0.25}
    assert demand(problem) == [(s, c, n * shares[c]) for s, n in by_slot.items() for c in shares]
    assert problem.contents.select("content", "release_slot").rows() == [("/new", 10), ("/old", 0)]
    assert demand(problem, "/old") == demand(made().problem, "/old")
    assert problem.is_forecast


def test_rows_add_up_and_may_name_cells_in_local_time():
    later = {"size": None, "release": None, "start": "2027-01-12 11:00", "cells": "b|a"}
    problem = made({"cells": "a|b"}, later, timezone="Europe/Oslo").problem
    assert demand(problem) == [(9, "a|b", 40), (10, "a|b", 80), (11, "a|b", 40)]


@pytest.mark.parametrize("release", ["13.01.2027 10:00", "1/13/2027 10:00 AM", "13 Jan 2027 10:00"])
def test_a_date_may_be_as_a_spreadsheet_saved_it(release):
    assert demand(made({"release": release}).problem)[0][0] == 34


def test_an_event_adds_to_a_content_of_the_logs():
    event = {"content": "/old", "size": None, "release": None, "start": "2027-01-12 10:00"}
    before, after = made().problem, made(event).problem
    assert after.requests["count"].sum() == pytest.approx(before.requests["count"].sum() + 80)
    assert (after.format, len(after.requests)) == (1, len(before.requests))


def test_the_horizon_reaches_the_last_event_unless_it_is_given():
    friday = {"release": "2027-01-15 18:00"}
    assert made(friday).problem.slots == 3 * 24 + 20
    (warning,) = made(friday, horizon="91h").accounting.warnings
    assert "row 1: 40 requests are left out" in warning
    assert "/new" not in made(friday, horizon="1d").problem.contents["content"]


@pytest.mark.parametrize(
    ("event", "options", "warning"),
    [
        ({"release": "2027-01-11 23:00"}, {}, "40 requests are left out of the forecast, as they"),
        ({"release": "2027-01-12 10:30"}, {}, "25% of the requests for '/new' miss in any plan"),
        ({}, {"fill_window": "2-6"}, "give that time as release"),
        ({"release": "2027-01-12", "start": "2027-01-12 18:00"}, {"fill_window": "2-6"}, "expired"),
        ({"size": 101}, {}, "no cell can fetch it within one slot"),
        ({"content": "/old"}, {}, "'/old' is in the logs already"),
    ],
)
def test_a_launch_that_cannot_work_gets_a_warning(event, options, warning):
    assert warning in made(event, **options).accounting.warnings[0]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([{"release": "Friday"}], "row 1: release is 'Friday'"),
        ([{"release": 18}], "release is '18'"),
        ([{"release": "01/02/2027 18:00"}], "write a time such as"),
        ([{"release": None}], "both empty"),
        ([{"release": "2072-01-12"}], "ends over 10,000 slots after"),
        ([{"start": "2027-01-12 09:00"}], "start is before the release"),
        ([{"duration": 6}], "add a unit"),
        ([{"size": None}], "the logs have no '/new'"),
        ([{}, {"size": 51}], "row 2: '/new' has another size"),
        ([{}, {"release": "2027-01-13"}], "row 2: .* as start"),
        ([{}, {"cells": "a|c"}], "row 2: unknown cell 'c'"),
    ],
)
def test_a_bad_event_is_named(events, message):
    with pytest.raises(InputError, match=message):
        made(*events)


@pytest.fixture(scope="module")
def yesterday():
    """A result for Tuesday, in hours."""
    result = solve(forecast(log(), cache=200), method="pba")
    stays = [("a", "/old", 2, 5), ("a", "/old", 6, 23), ("b", "/old", 0, 3), ("b", "/gone", 0, 23)]
    return replace(result, plan=pl.DataFrame(stays, result.plan.schema, orient="row"))


@pytest.mark.parametrize(
    ("hours", "options", "copies"),
    [
        (24, {}, []),
        (28, {}, [("a", "/old", 2), ("b", "/old", 4)]),
        (30, {}, [("a", "/old", 4)]),
        (30, {"slot": "3h"}, [("a", "/old", 2)]),
        (48, {}, [("a", "/old", 18)]),
    ],
)
def test_today_starts_with_what_yesterday_holds_by_then(
    yesterday, tmp_path, hours, options, copies
):
    write_result(yesterday, tmp_path)
    for held in (yesterday, tmp_path):
        today = made(hours=hours, held=held, **options)
        assert (today.problem.initial.rows(), today.accounting.warnings) == (copies, [])


def test_a_plan_for_another_time_is_refused_or_doubted(yesterday, tmp_path):
    assert "ended 2 h before" in made(hours=50, held=yesterday).accounting.warnings[0]
    with pytest.raises(InputError, match="after this forecast"):
        made(hours=20, held=yesterday)
    with pytest.raises(InputError, match="give a result folder"):
        made(held=tmp_path)
    write_result(yesterday, tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(yesterday.summary() | {"start": None}))
    with pytest.raises(InputError, match="does not say when its slots were"):
        made(held=tmp_path)


def test_an_event_may_be_as_a_spreadsheet_shows_it():
    plain = made({"requests": 1500, "duration": "6h"}).problem
    assert made({"requests": "1,500", "duration": "6:00"}).problem.requests.equals(plain.requests)


def test_a_size_that_has_lost_its_unit_gets_a_warning():
    large = log().with_columns(size=50_000)
    with pytest.warns(InputWarning, match="row 1: size 50 has no unit"):
        forecast(large, cache="1MB", events=[LAUNCH | {"duration": "2h"}])
