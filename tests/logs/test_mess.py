"""What real logs get wrong, and the account that is given of it."""

import gzip
import random
from pathlib import Path

import pytest
import zstandard

from cacheplan import InputError


def test_the_largest_complete_answer_is_the_size(run, write, line):
    sizes = [(100, 200), (300, 200), (200, 200), (900, 206), (800, 304), (700, 404)]
    outcome = run(write([line("/a", size, status) for size, status in sizes]))
    assert outcome.sizes == {"/a": 300}
    assert outcome.requests == [("/a", 0, "edge", 5)]


def test_dash_and_zero_sizes_come_from_other_rows(run, write, line):
    log = write([line("/a", "-"), line("/a", 0), line("/a", 70), line("/b", 0), line("/c", 9, 206)])
    outcome = run(log)
    assert (outcome.sizes, outcome.skipped) == ({"/a": 70}, {"unknown_size": 2})
    assert run(log, "--default-size", "1kB").sizes == {"/a": 70, "/b": 1000, "/c": 1000}


def test_no_size_column_is_said_aloud(run, write):
    log = write("time,url\n1772359200,/a\n")
    outcome = run(log)
    assert outcome.sizes == {"/a": 1}
    assert "no size column" in outcome.stderr
    assert any("size 1" in sentence for sentence in outcome.figures["assumed"])
    with pytest.raises(InputError, match="--default-size"):
        run(log, "--cache", "5MB")


def test_errors_redirects_and_other_methods(run, write, line):
    others = [line(method="POST"), line(method="HEAD"), line(status=500), line(status=301)]
    timeout = '192.0.2.1 - - [01/Mar/2026:10:00:00 +0000] "-" 408 0 "-" "-"'
    outcome = run(write([line(), *others, timeout]))
    assert outcome.skipped == {"not_get": 2, "error_status": 2, "other_status": 1}


def test_lines_out_of_order_and_in_several_zones(run, write, line):
    lines = [
        line(at="12:30:00"),
        line(at="15:40:00", zone="+0530"),
        line(at="07:00:00", zone="-0500"),
    ]
    outcome = run(write(lines), "--slot", "1h")
    assert outcome.figures["start"] == "2026-03-01T10:00:00Z"
    assert outcome.requests == [("/a", 0, "edge", 1), ("/a", 2, "edge", 2)]


def test_stray_returns_bad_bytes_and_unclosed_quotes(run, write, line):
    lines = [
        "\0\0\0" + line("/a") + "\r\r",
        line("/a").replace('"x"', '"x\ry'),
        line("/a").replace('1.1"', "1.1"),
        line("/caf\xe9").replace('"x"', '"\xff"'),
        line("/caf\xe8"),
        line(r"/caf\xe9"),
        line(r"/say \"hi\""),
    ]
    outcome = run(write("\n".join(lines).encode("latin-1")))
    counts = {name: count for name, _, _, count in outcome.requests}
    assert counts == {"/a": 3, "/caf%E9": 2, "/caf%E8": 1, "/say %22hi%22": 1}


def test_a_truncated_gzip_gives_its_whole_lines(run, write):
    data = "".join(f"{1772359200 + n} /{n} 12345\n" for n in range(100)).encode()
    packed = gzip.compress(data, compresslevel=0)
    outcome = run(write(packed[: packed.index(b"/60 123") + 7]))
    assert outcome.sizes == {f"/{n}": 12345 for n in range(60)}
    assert outcome.skipped == {"unreadable": 1}
    assert "truncated" in outcome.stderr


def test_a_truncated_zstd_is_reported(run, write, line):
    packed = zstandard.compress("".join(line(f"/{n}") + "\n" for n in range(4000)).encode())
    outcome = run(write(packed[:-20]))
    assert 0 < outcome.figures["rows_used"] < 4000
    assert "truncated" in outcome.stderr


def test_a_log_given_twice_is_read_once(run, write, line):
    lines = [line(f"/{n}") for n in range(100)]
    log, early = write(lines), write(lines[:80], "early.log")
    copy = write(gzip.compress(Path(log).read_bytes()), "copy.gz")
    outcome = run(early, log, log, copy)
    assert outcome.figures["rows_read"] == 100
    assert len(outcome.figures["warnings"]) == 3
    assert run(log, write([*lines[:80], line("/new")], "other.log")).figures["rows_read"] == 181


@pytest.mark.parametrize("day", ["01/Jan/1970", "01/Jun/2026", "19/Jan/2038", "31/Dec/9999"])
def test_one_wild_time_does_not_stretch_the_horizon(day, run, write, line):
    outcome = run(write([line(), line("/w", day=day), line(at="11:00:00")]), "--slot", "1h")
    assert (outcome.problem.slots, outcome.sizes) == (2, {"/a": 100})
    assert sum(outcome.skipped.values()) == 1
    assert outcome.figures["warnings"]


@pytest.mark.parametrize("months", [["Jan", "Feb", "Mar"], ["Jan"] * 9 + ["Dec"] * 4])
def test_sparse_logs_and_long_pauses_are_not_wild(months, run, write, line):
    assert run(write([line(day=f"01/{month}/2026") for month in months])).skipped == {}


def test_a_time_range_overrules_wildness(run, write, line):
    log = write([line(), line(), line(day="01/Jun/2026")])
    assert run(log, "--until", "2026-07-01").skipped == {}


def test_mostly_unreadable_shows_the_first_bad_line(run, write, line):
    with pytest.raises(InputError, match=r"2 of 3 rows.*line 3: 'oops'"):
        run(write([line(), "", "oops", "again"]))
    assert not Path("problem").exists()


def test_nothing_usable_says_why(run, write, line):
    with pytest.raises(InputError, match="answered with an error: 1"):
        run(write([line(status=404)]))


def test_every_skipped_row_is_listed(run, write, line, small_chunks):
    kinds = {
        "unreadable": "oops",
        "unreadable_time": line(day="31/Feb/2026"),
        "not_get": line(method="PUT"),
        "unknown_size": line("/b", "-"),
        "wild_time": line(day="01/Jan/1999"),
    }
    lines = [line()] * 300
    places = dict(zip(sorted(random.Random(1).sample(range(300), 5)), kinds, strict=True))
    for place, reason in places.items():
        lines[place] = kinds[reason]
    outcome = run(write(lines), "--rejected", "rejected.csv")
    assert outcome.skipped == dict.fromkeys(kinds, 1)
    listed = [f"access.log,{place + 1},{reason}" for place, reason in places.items()]
    assert Path("rejected.csv").read_text().splitlines() == ["file,line,reason", *listed]


def test_no_input_is_overwritten(run, write, line):
    log = write([line()])
    with pytest.raises(InputError, match="overwrite"):
        run(log, "--rejected", log)
    run(log)
    with pytest.raises(InputError, match="overwrite"):
        run("problem/requests.csv")


def test_a_line_that_runs_into_the_next_gives_no_name(run, write, line):
    outcome = run(write([line(), line("/cut")[:56] + line("/b", client="192.0.2.9")]))
    assert (outcome.sizes, outcome.skipped) == ({"/a": 100}, {"unreadable": 1})


def test_a_spreadsheets_error_is_no_comment(run, write):
    rows = [f"{user}\t7\t4\t1772359200" for user in (1, "#N/A", 2, "# a remark")]
    assert run(write(rows)).skipped == {"unreadable": 1}


@pytest.mark.parametrize("date", ["2026-03-01T{:02}:00:00Z", "01/Mar/2026:{:02}:00:00 +0000"])
@pytest.mark.parametrize("duration", ["0.01{}", "{}5", "1{}ms", "00:00:00.01{}"])
def test_a_time_that_is_a_duration_gives_way_to_a_date_with_a_clock(date, duration, run, write):
    rows = [f"{date.format(hour)},/a,200,5,{duration.format(hour)}" for hour in range(4)]
    outcome = run(write(["date,url,status,bytes,time", *rows]), "--slot", "1h")
    assert [slot for _, slot, _, _ in outcome.requests] == [0, 1, 2, 3]
    assert outcome.problem.start.year == 2026


def test_a_time_that_is_a_duration_beside_another_time_is_asked_about(run, write):
    rows = [f"2026-03-01T0{hour}:00:00Z,/a,200,5,0.0{hour * 7 % 5}" for hour in range(8)]
    log = write(["created_at,url,status,bytes,time", *rows])
    with pytest.raises(InputError, match=r"may be a duration.*--column time=created_at"):
        run(log)
    assert len(run(log, "--column", "time=created_at", "--slot", "1h").requests) == 8


def test_a_size_that_looks_like_bits_is_read_as_bytes_with_a_warning(write, run):
    outcome = run(write(["time,url,size", "1,/a,5Mb", "2,/b,12 Kb"]))
    assert outcome.sizes == {"/a": 5e6, "/b": 12e3}
    assert "'5Mb', which are read as bytes" in outcome.stderr


def test_a_time_that_often_falls_beside_unknown_columns_is_doubted(write, run):
    rows = [f"2026-03-01T1{n}:00:00Z,0.{n * 7 % 5},/a" for n in range(9)]
    outcome = run(write(["made,time,url", *rows]))
    assert "'time' may be a duration" in outcome.stderr
    assert run("access.log", "--column", "time=made").figures["start"] == "2026-03-01T10:00:00Z"
