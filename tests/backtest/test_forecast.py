from datetime import UTC, datetime

import polars as pl
import pytest

from cacheplan import InputError
from cacheplan.forecasting import from_logs as forecasting
from cacheplan.forecasting.from_logs import forecast_problem

HOUR = 3600


def requests_of(made, slots=24):
    return forecast_problem(made.trace, made.config, slots).problem.requests


def total(requests, *conditions, **equal):
    return requests.filter(*conditions, **equal)["count"].sum()


def test_steady_demand_is_forecast_at_its_rate(log, traffic):
    requests = requests_of(log(traffic(range(72), 200, contents=20)))
    share_of_first = 1 / sum(1 / rank for rank in range(1, 21))
    assert requests["count"].sum() == pytest.approx(24 * 200, rel=0.1)
    assert total(requests, content="/c0") == pytest.approx(24 * 200 * share_of_first, rel=0.15)
    assert total(requests, content="/c9") == pytest.approx(24 * 20 * share_of_first, rel=0.25)


def test_daily_rhythm(log, traffic):
    requests = requests_of(log(traffic(range(96), lambda hour: 80 if 9 <= hour % 24 < 17 else 4)))
    assert total(requests, slot=12) == pytest.approx(80, rel=0.25)
    assert total(requests, slot=3) < 15


def test_weekly_rhythm(log, traffic):
    rows = traffic(range(19 * 24), lambda hour: 2 if hour // 24 % 7 >= 5 else 12, areas=["a"])
    requests = requests_of(log(rows), 72)
    sunday, monday = (total(requests, pl.col("slot") // 24 == day) for day in (1, 2))
    assert monday > 2 * sunday


def stories(cells_by_age):
    """A story breaks each hour for two days, and is read in these cells in the hours after."""
    return [
        (hour + age + 0.6 + reader / 20, f"/{hour}", 9, cell)
        for hour in range(48)
        for age, cell in enumerate(cells_by_age)
        for reader in range(5)
        if hour + age < 48
    ]


def test_what_was_asked_lately_outranks_what_was_asked_long_ago(log):
    requests = requests_of(log(stories("aaaaaa")), 1)
    assert total(requests, content="/45") > 2.5
    assert total(requests, content="/30") < 0.25


def test_what_is_hot_in_one_cell_is_expected_in_another(log):
    requests = requests_of(log(stories("ab")), 1)
    assert total(requests, content="/47", cells="b") > 1
    assert total(requests, content="/40", cells="b") < 0.25


def test_demand_that_cannot_pay_for_a_fetch_is_left_out(log, traffic):
    rows = traffic(range(24))
    cheap, dear = (requests_of(log(rows, update_price=price), 2) for price in (0.1, 30))
    assert 0 < dear["content"].n_unique() < cheap["content"].n_unique() / 3


@pytest.mark.parametrize(("until", "hour"), [(None, 5), (5, 5), (7, 7), (7.5, 8), (500, 5)])
def test_the_forecast_starts_where_the_logs_end(log, traffic, until, hour):
    made = log(traffic(range(5)))
    end = until and made.config.start + until * HOUR
    problem = forecast_problem(made.trace, made.config, 6, end).problem
    assert (problem.start, problem.slots) == (datetime(2026, 1, 5, hour, tzinfo=UTC), 6)


def test_a_slot_that_has_barely_begun_is_not_taken_for_a_lull(log, traffic):
    rows = traffic(range(30))
    whole = total(requests_of(log(rows)), slot=1)
    assert total(requests_of(log([*rows, (30.01, "/c0", 10, "a")])), slot=0) == whole


def test_limits(log, traffic, monkeypatch):
    made = log(traffic(range(5)))
    with pytest.raises(InputError, match="--horizon needs 24,000 slots"):
        forecasting.horizon_slots(1000 * 24 * HOUR, made.config)
    monkeypatch.setattr(forecasting, "MOST_ROWS", 100)
    problem, warnings = forecast_problem(made.trace, made.config, 4)
    assert 0 < len(problem.requests) <= 100
    assert "/c0" in problem.contents["content"]
    assert "stops at 100 rows" in warnings[0]
