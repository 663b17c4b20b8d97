"""What is read from a log's cache status."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import cacheplan
from cacheplan import InputError
from cacheplan.base import arrays
from cacheplan.logs import CacheStatus, LogFeed, only_passes, read_options_of, read_trace
from cacheplan.logs.parse import frames

T = 1_772_359_200
HEADING = "time,client,host,method,url,status,bytes,cache_status,age,cache_control"
MIXED = f"""{HEADING}
{T + 9},c,a.org,GET,/page,200,700,HIT,8,max-age=60
{T + 1},c,a.org,GET,/page,200,900,MISS,0,max-age=60
{T + 2},c,a.org,GET,/page,304,0,STALE,,max-age=5
{T + 2},c,a.org,GET,/page,200,5000,BYPASS,,private
{T + 3},c,a.org,GET,/film,206,2000,MISS,,must-revalidate
{T + 4},c,a.org,GET,/film,206,3000,ODD,,
{T + 4},c,a.org,GET,/probe,206,10,MISS,,
{T + 5},c,scanner.test,GET,/x,404,30,MISS,,
{T + 5},c,a.org,POST,/form,200,40,PASS,,
{T + 6},c,a.org,GET,/old,301,50,HIT,,
{T + 7},c,A.org:80,PURGE,/page,200,1,-,,
{T + 7},c,a.org,PURGE,/page,405,1,-,,
{T + 7},c,a.org,PURGE,/unasked,200,1,-,,
{T + 7},c,a.org,PURGE,/news/*,200,1,-,,
{T + 7},c,a.org,BAN,/,200,1,-,,
5,c,a.org,GET,/far,404,1,MISS,,
"""


def traced(log, **options):
    return read_trace(read_options_of(log, **options), with_cache_log=True)


def test_each_kind_of_row_lands_in_its_part_of_the_cache_log(write):
    trace = traced(write(MIXED))
    log = trace.cache_log
    assert trace.catalog.content_names.to_list() == ["/film", "/page"]
    assert trace.catalog.size.tolist() == [5000, 900]
    assert (trace.time - T).tolist() == [1, 2, 3, 4, 9]
    assert [CacheStatus(s).name for s in log.status] == ["MISS", "STALE", "MISS", "UNKNOWN", "HIT"]
    np.testing.assert_equal(log.size, [900, np.nan, np.nan, np.nan, 700])
    np.testing.assert_equal(log.age, [0, np.nan, np.nan, np.nan, 8])
    np.testing.assert_equal(log.stated_lifetime, [np.nan, 60])
    assert log.must_revalidate.tolist() == [True, False]
    assert ([*zip(*log.purges, strict=True)], log.bans) == ([(T + 7, 1, 0)], 2)
    assert log.others.rows() == [
        (T + 2, "/page", 5000, "passed", CacheStatus.PASS, 0),
        (T + 4, "/probe", 10, "no_size", CacheStatus.MISS, 0),
        (T + 5, "http://scanner.test/x", 30, "error", CacheStatus.MISS, 0),
        (T + 5, "/form", 40, "method", CacheStatus.PASS, 0),
        (T + 6, "/old", 50, "redirect", CacheStatus.HIT, 0),
    ]
    assert log.time_resolution == 1
    assert "1 row is not understood: 'ODD' (1)" in "".join(trace.accounting.warnings)
    assert trace.accounting.requests == trace.accounting.rows_used == 5


@pytest.mark.parametrize("seed", range(3))
def test_the_statuses_follow_their_requests_through_sorting_and_sampling(seed, monkeypatch):
    monkeypatch.setattr(arrays, "ITEMS_AT_ONCE", 150)
    monkeypatch.setattr(frames, "ROWS_AT_ONCE", 170)
    random = np.random.default_rng(seed)
    ids = random.integers(0, 80, 900)
    log = pl.DataFrame(
        {
            "time": T + random.permutation(900) / 100,
            "url": [f"/{n}" for n in ids],
            "bytes": random.integers(1, 9, 900) * (ids > 9),
            "cache_status": random.choice(["HIT", "MISS", "PASS"], 900),
            "age": random.integers(0, 99, 900),
            "cell": random.choice(["x", "y"], 900),
        }
    )
    trace = traced(log, sample="50%", since=T + 1)
    found, names, cells = trace.cache_log, trace.catalog.content_names, trace.catalog.cell_names
    rows = [
        (time, name, size, CacheStatus(status).name, cells[trace.catalog.areas[area][0]])
        for time, name, size, status, area in [
            *zip(
                trace.time, names[trace.content], found.size, found.status, trace.area, strict=True
            ),
            *found.others.drop("reason").rows(),
        ]
    ]
    expected = log.filter(pl.col("url").is_in({row[1] for row in rows}), pl.col("time") >= T + 1)
    assert 250 < len(rows) < 550
    assert sorted(rows) == expected.drop("age").sort("time").rows()
    age_at = dict(log.select("time", "age").rows())
    assert found.age.tolist() == [age_at[time] for time in trace.time]
    assert found.time_resolution == 0.01


def test_a_row_with_a_count_stands_for_that_many(write):
    rows = [f"{T},/a,200,5,HIT,2", f"{T},/b,404,7,MISS,3"]
    log = traced(write(["time,url,status,size,cache_status,count", *rows])).cache_log
    assert (log.size.tolist(), log.others["size"].to_list()) == ([5, 5], [7, 7, 7])


@pytest.mark.parametrize(
    ("second", "warning"),
    [
        (f"time,url,status,bytes\n{T},/page,200,9\n", "b.csv has none"),
        (HEADING + f"\n{T},c,a.org,GET,/page,200,9,-,," * 600, "under 1%"),
    ],
    ids=["some logs", "few rows"],
)
def test_statuses_that_cannot_stand_for_all_requests_are_not_used(second, warning, write):
    logs = [write(MIXED, "a.csv"), write(second, "b.csv")]
    trace, plain = traced(logs), read_trace(read_options_of(logs))
    assert trace.cache_log is None
    assert warning in "".join(trace.accounting.warnings)
    assert (trace.time.tolist(), trace.content.tolist()) == (list(plain.time), list(plain.content))
    assert trace.accounting.summary() == plain.accounting.summary()


def test_passed_rows_are_skipped_unless_the_status_is_turned_off(run, write):
    outcome = run(write(MIXED), "--rejected", "rejected.csv")
    assert (outcome.skipped["never_cached"], outcome.sizes["/page"]) == (1, 900)
    assert "access.log,5,never_cached" in Path("rejected.csv").read_text()
    assert run("access.log", "--column", "cache_status=").sizes["/page"] == 5000
    assert traced("access.log", column="cache_status=").cache_log is None
    feed = LogFeed(read_options_of("access.log"))
    assert 5000 not in feed.parse(Path("access.log"), MIXED.encode())["size"].to_list()


def passed_log(last_status="BYPASS"):
    """Ten hours of passes, but for a redirect that was a hit, and a row with no status."""
    rows = [(T + 120 * n, "GET", f"/{n % 7}", 200, 100 + n % 7, "BYPASS") for n in range(300)]
    rows[3:5] = (T, "GET", "/old", 301, 9, "HIT"), (T, "GET", "/health", 200, 2, "-")
    rows[-1] = (*rows[-1][:-1], last_status)
    names = ["time", "method", "url", "status", "bytes", "cache_status"]
    return pl.DataFrame(rows, names, orient="row")


@pytest.mark.filterwarnings("ignore::cacheplan.InputWarning")
@pytest.mark.parametrize(
    "figures",
    [
        lambda log: cacheplan.import_logs(log).requests.rows(),
        lambda log: cacheplan.import_logs(log).contents.rows(),
        lambda log: cacheplan.forecast(log).requests.rows(),
        lambda log: cacheplan.backtest(log, cache=400).table.rows(),
        lambda log: cacheplan.tune(log, ttl="30m").table.rows(),
    ],
    ids=["import", "sizes", "forecast", "backtest", "tune"],
)
def test_a_log_of_only_passes_is_read_as_if_it_had_no_status(figures, monkeypatch):
    monkeypatch.setattr(frames, "ROWS_AT_ONCE", 70)
    with pytest.warns(cacheplan.InputWarning, match="passed every request .* no cache status"):
        found = figures(passed_log())
    assert found == figures(passed_log().drop("cache_status")) != []


def test_tune_needs_a_ttl_for_a_log_of_only_passes():
    with pytest.raises(InputError, match=r"passed every request to the origin; .* --ttl 1h"):
        cacheplan.tune(passed_log())


def test_passes_are_skipped_however_late_another_status_comes(write, monkeypatch):
    monkeypatch.setattr(only_passes, "_BYTES_IN_MEMORY", 1)
    text = passed_log("MISS").write_csv().splitlines()
    logs = write(text[:200], "a.csv"), write([text[0], *text[200:]], "b.csv")
    accounting = traced(logs, rejected="rejected.csv").accounting
    assert (accounting.skipped["never_cached"], accounting.rows_used) == (297, 2)
    assert "passed every" not in "".join(accounting.warnings)
    files = pl.read_csv("rejected.csv")["file"].to_list()
    assert files == [str(logs[0])] * 198 + [str(logs[1])] * 100


def cached(name, times, lifetime, cell="x"):
    """The rows of a log that, like Varnish's, calls every fetch a miss."""
    fetched = -np.inf
    for time in times:
        hit = time < fetched + lifetime
        fetched = fetched if hit else time
        yield f"{T + time},{name},100,{'hit' if hit else 'miss'},{cell}"


@pytest.mark.parametrize(("lifetime", "dropped"), [(300, {"/health", "/me"}), (4, {"/me"})])
def test_a_content_that_misses_too_soon_is_left_out_and_a_quiet_one_stays(
    lifetime, dropped, run, write
):
    rows = [
        *cached("/health", range(0, 900, 5), 0),
        *cached("/me", range(100), 0),
        *cached("/busy", range(900), lifetime),
        *cached("/asset", range(0, 9000, 20), 86_400),
        *cached("/quiet", range(0, 9000, lifetime + 1), lifetime),
        *cached("/crowd", [7] * 50, 0),
        *(row for n in range(20) for row in cached("/everywhere", [n], lifetime, f"cell{n}")),
    ]
    log = write(["time,url,bytes,cache_status,cell", *rows])
    outcome = run(log, "--rejected", "rejected.csv")
    names = [row.split(",")[1] for row in rows]
    assert set(names) - set(outcome.sizes) == dropped
    assert outcome.skipped == {"never_cached": sum(name in dropped for name in names)}
    assert {names[line - 2] for line in pl.read_csv("rejected.csv")["line"]} == dropped
    assert len(traced(log).time) == len(rows)
