"""Options, defaults, and the streaming count against a plain one."""

import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from cacheplan import InputError, solve
from cacheplan.cli import app
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.trace import read_trace
from cacheplan.scenario.options import SiteOptions
from cacheplan.scenario.site_config import resolve_defaults

MIDNIGHT = 1_772_323_200  # 2026-03-01T00:00:00Z
HOUR, DAY = 3600, 86_400


def table(rows):
    return ["time,url,size,cells", *(",".join(map(str, row)) for row in rows)]


@pytest.mark.parametrize(
    ("span", "slot"),
    [(90, 1), (HOUR, 300), (11 * HOUR, 900), (DAY, HOUR), (31 * DAY, HOUR), (400 * DAY, DAY)],
)
@pytest.mark.parametrize("ordered", [True, False])
def test_streaming_counts_equal_plain_ones(span, slot, ordered, run, write, small_chunks):
    rng = random.Random(span)
    rows = [
        (MIDNIGHT + rng.randrange(span), f"/{rng.randrange(9)}", rng.randrange(1, 99), cell)
        for cell in rng.choices("ab", k=700)
    ]
    log = write(table(sorted(rows) if ordered else rows))
    outcome = run(log)
    start = outcome.problem.start.timestamp()
    counts = Counter((url, (time - start) // slot, cell) for time, url, _, cell in rows)
    assert outcome.problem.slot_seconds == slot
    assert outcome.requests == sorted((*key, count) for key, count in counts.items())
    assert outcome.sizes == {url: size for _, url, size, _ in sorted(rows, key=lambda row: row[2])}
    settled = resolve_defaults(
        SiteOptions(), read_trace(ReadOptions([Path(log)])).extent, ["a", "b"]
    )
    assert settled.summary().items() <= outcome.figures.items()


def test_a_trace_is_in_time_order_with_each_rows_own_size(write):
    rows = [(30, "/b", 7, "x"), (10, "/a", 0, "x|y"), (20, "/a", 5, "y"), (10, "/b", 9, "x")]
    trace = read_trace(ReadOptions([Path(write(table([*rows, (15, "/unsized", 0, "x")])))]))
    catalog = trace.catalog
    assert trace.time.tolist() == [10, 10, 20, 30]
    assert catalog.content_names.gather(trace.content).to_list() == ["/a", "/b", "/a", "/b"]
    assert [catalog.areas[area] for area in trace.area] == [(0, 1), (0,), (1,), (0,)]
    assert np.array(trace.size_steps).T.tolist() == [[10, 1, 9], [20, 0, 5]]
    assert catalog.size.tolist() == [5, 9]
    assert trace.extent.footprint == (14 + 5) / 2


def test_defaults_are_stated_and_solve(run, write):
    log = write(table((MIDNIGHT + n * 900, f"/{n % 50}", 1000, "x") for n in range(96)))
    outcome = run(log)
    assert outcome.problem.cells.rows() == [("x", 5000, 2500)]
    assert outcome.problem.staleness["default"].max_age == 5
    stated = " ".join(outcome.figures["assumed"])
    options = ["--slot", "--cache", "--backhaul", "--max-age", "--cloud-price", "--update-price"]
    assert all(option in stated for option in options)
    result = solve(outcome.problem, method="pba")
    assert result.cost < result.evaluation.no_cache_cost

    given = zip(options, ["30m", "50%", "2kB", "2h", "3", "0"], strict=True)
    outcome = run(log, *(f"{option}={value}" for option, value in given))
    problem = outcome.problem
    assert outcome.figures["assumed"] == []
    assert (problem.slots, problem.cloud_price, problem.update_price) == (48, 3, 0)
    assert problem.cells.rows() == [("x", 25_000, 2000)]


@pytest.mark.parametrize(("age", "slots"), [("6h", 5), ("1h", 0), ("150m", 1), ("none", None)])
def test_no_copy_outlives_the_maximum_age(age, slots, run, write, line):
    problem = run(write([line()]), "--slot", "1h", "--max-age", age).problem
    assert problem.staleness["default"].max_age == slots


def test_the_default_slot_fits_a_short_maximum_age(run, write, line):
    log = write([line(), line(day="02/Mar/2026")])
    assert run(log, "--max-age", "10m").problem.slot_seconds == 300


def test_a_time_range_sets_the_horizon_and_other_rows_only_fill_in_sizes(run, write):
    times = [MIDNIGHT, MIDNIGHT + 8 * HOUR, MIDNIGHT + DAY + 5 * HOUR]
    rows = [(t, "/a", size, "x") for t, size in zip(times, (90, 50, 70), strict=True)]
    rows += [(times[0], "/b", 30, "x"), (times[1], "/b", 0, "x")]
    range_ = ["--since", "2026-03-01", "--until", "2026-03-02", "--timezone", "America/New_York"]
    outcome = run(write(table(rows)), *range_)
    assert (outcome.figures["start"], outcome.problem.slots) == ("2026-03-01T05:00:00Z", 24)
    assert outcome.requests == [("/a", 3, "x", 1), ("/b", 3, "x", 1)]
    assert outcome.sizes == {"/a": 50, "/b": 30}


def test_a_sample_keeps_whole_contents_and_shrinks_the_cache(run, write):
    log = write(table((MIDNIGHT, f"/{n % 2000}", 10, "x") for n in range(4000)))
    half = set(run(log, "--sample", "50%").sizes)
    outcome = run(log, "--sample", "10%", "--cache", "1MB")
    assert 160 < len(outcome.sizes) < 240
    assert set(outcome.sizes) < half
    assert {count for *_, count in outcome.requests} == {2}
    assert outcome.problem.cells.rows() == [("x", 100_000, 50_000)]


def test_queries_can_be_dropped(run, write, line):
    log = write([line("/a?x=1", 5), line("/a?x=2", 6)])
    assert run(log).sizes == {"/a?x=1": 5, "/a?x=2": 6}
    assert run(log, "--drop-query").sizes == {"/a": 6}


@pytest.mark.parametrize(
    "options",
    [
        "--slot=0",
        "--slot=1s",
        "--slot=1h --max-age=5m",
        "--cache=lots",
        "--cache=0.1",
        "--cloud-price=nan",
        "--sample=200%",
        "--since=yesterday",
        "--until=2026-01-01 --since=2026-02-01",
        "--timezone=Mars/Olympus",
        "--time-format=%Q",
        "--format=apachy",
        "--column=colour=x",
        "--column=size=70",
    ],
)
def test_a_bad_option_is_named(options, run, write, line):
    with pytest.raises(InputError, match=options.partition("=")[0]):
        run(write([line(), line(day="02/Mar/2026")]), *options.split())


def test_the_summary_accounts_for_every_row(write, line):
    log = write([line(), line(status=404)])
    text = " ".join(CliRunner().invoke(app, ["import", log, "-o", "problem"]).stdout.split())
    assert "rows read 2 combined rows used 1 skipped 1 error_status" in text
    assert "Assumed: Slots last" in text
