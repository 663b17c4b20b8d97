"""How many requests the rows stand for, and which of them ask for the same content."""

import random
import re
import shlex

import polars as pl
import pytest

from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.cells.viewings import LONGEST_PAUSE, Viewings
from cacheplan.logs.trace import read_trace
from cacheplan.logs.urls import Naming

TEN = 1_772_359_200


def table(header, rows):
    return [header, *(",".join(map(str, row)) for row in rows)]


def test_a_run_of_ranges_is_one_viewing(run, write, line, small_chunks):
    def viewing(client, hour, ranges):
        at = [f"{hour}:{n // 60:02}:{n % 60:02}" for n in range(ranges)]
        return [line("/film", 5000, 206, client=client, at=time) for time in at]

    outcome = run(write(viewing("a", 12, 90) + viewing("b", 10, 100) + viewing("a", 10, 80)))
    assert (outcome.figures["rows_used"], outcome.figures["requests"]) == (270, 3)
    assert outcome.sizes == {"/film": 500_000}
    assert not outcome.figures["warnings"]


@pytest.mark.parametrize("seed", range(5))
def test_viewings_in_batches_equal_the_obvious_count(seed):
    chance = random.Random(seed)
    rows = sorted((chance.uniform(0, 40 * LONGEST_PAUSE), chance.choice("abc")) for _ in range(150))
    last, expected = {}, 0
    for time, client in rows:
        expected += time - last.get(client, -1e9) > LONGEST_PAUSE
        last[client] = time
    batches = pl.DataFrame(rows, ["time", "client"], orient="row").iter_slices(17)
    viewings, found = Viewings(1000), 0
    for batch in list(batches)[:: -1 if seed % 2 else 1]:
        batch = batch.sample(fraction=1, shuffle=True, seed=seed)
        found += viewings.add(batch.select("client"), batch["time"], batch["time"]).starts.sum()
    assert found == expected


@pytest.mark.parametrize(
    ("column", "value"), [("object_size", 9_000_000), ("content_range", "bytes 0-9/9000000")]
)
def test_a_logged_size_counts_and_a_large_gap_in_bytes_is_told(column, value, run, write):
    rows = [(TEN + n, "a", "/film", 206, 50_000, value) for n in range(3)]
    outcome = run(write(table(f"time,client,url,status,bytes,{column}", rows)))
    assert (outcome.sizes, outcome.figures["requests"]) == ({"/film": 9_000_000}, 1)
    assert "come to 9 MB, but the logs say that 150 kB were sent" in outcome.stderr


def test_ranges_without_clients_are_told(run, write):
    rows = [(TEN, "/film", status, 5000) for status in (200, 206, 206)]
    outcome = run(write(table("time,url,status,bytes", rows)))
    assert outcome.figures["requests"] == 3
    assert "each range counts as a request" in outcome.stderr


def test_counted_rows_are_accounted_for_as_rows(run, write):
    rows = [(TEN + n, "/a", 5, count) for n, count in enumerate([900, 0, '"1,200"', "some", 0.5])]
    log = write(table("time,url,size,hits", [*rows, (TEN, "/b", 0, 70), (9, "/a", 5, 30)]))
    outcome = run(log)
    assert outcome.skipped == {"unreadable": 2, "wild_time": 1, "unknown_size": 1}
    assert (outcome.figures["rows_used"], outcome.figures["requests"]) == (3, 2100)
    trace = read_trace(read_options_of(log))
    assert (len(trace.time), trace.accounting.skipped) == (2100, outcome.skipped)


@pytest.mark.parametrize(
    "counts", [[1, 2, 3, 4, 5, 6], [901, 903, 902, 904, 907, 908], [1, 1, 2, 2, 3, 3]]
)
def test_a_serial_number_is_no_count_unless_the_user_says_so(counts, run, write):
    rows = [(TEN + n, "ab"[n % 2], 5, count) for n, count in enumerate(counts)]
    log = write(table("time,id,size,count", rows))
    outcome = run(log)
    assert outcome.figures["requests"] == 6
    assert "serial number" in outcome.stderr
    assert run(log, "--column", "count=count").figures["requests"] == sum(counts)


def test_bytes_beside_counts_may_be_totals(run, write):
    rows = [(TEN, "a", 40, 4000), (TEN, "b", 3, 21), (TEN + 60, "a", 7, 700)]
    assert run(write(table("time,id,requests,bytes", rows))).sizes == {"a": 100, "b": 7}


def test_a_missing_status_or_method_is_told_until_the_user_knows(run, write):
    log = write(table("time,url,size", [(TEN, "/a", 5)]))
    assert "has no status or method" in run(log).stderr
    assert run(log, "--column", "status=", "--column", "method=").stderr == ""


def test_signatures_are_noticed_and_the_mend_works(run, write, line):
    urls = [(f"/t?X-Sig={n}&w={n % 2}&utm_id={n // 4}", 100 + 100 * (n % 2)) for n in range(20)]
    log = write([line(*url) for url in urls])
    mend = shlex.split(re.search("--ignore-param.*", run(log).stderr)[0])
    outcome = run(log, *mend)
    assert (outcome.sizes, outcome.stderr) == ({"/t?w=0": 100, "/t?w=1": 200}, "")
    assert run(write([line(f"/t?id={n}", 2**n) for n in range(20)])).stderr == ""


def test_ignored_parameters():
    urls = pl.Series(["/a?utm_x=1&b=utm_y&s.g", "/a?utm_=", "/utm_x", "/a?sag=1&xutm_x=2", None])
    named = Naming(ignore_param=["utm_*", "s.g"]).of(urls)
    assert named.to_list() == ["/a?b=utm_y", "/a", "/utm_x", "/a?sag=1&xutm_x=2", None]


def test_the_last_byte_of_a_range_tells_more_than_their_sum(run, write):
    rows = [(TEN + n, "a", "/film", 206, 5000, end) for n, end in enumerate([4999, 7999, 4999])]
    log = write(table("time,client,url,status,bytes,sc-range-end", rows))
    assert run(log).sizes == {"/film": 8000}
