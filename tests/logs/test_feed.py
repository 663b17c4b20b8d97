import json
from pathlib import Path

import polars as pl
import pytest
from logs.test_shapes import INSIDE, WRAPPERS
from logs.traffic import COVERAGE, lines

from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.feed import LogFeed


@pytest.mark.parametrize("name", INSIDE)
def test_line_by_line_gives_what_import_does(name, run, write):
    log = [*map(WRAPPERS["docker"], lines(INSIDE[name]))]
    path, coverage = Path(write(log)), write(COVERAGE, "coverage.csv")
    imported = run(str(path), "--coverage", coverage)
    feed = LogFeed(read_options_of(path, coverage=coverage), ["south"])
    for _ in range(2):
        feed.restart(path)
        rows = pl.concat(feed.parse(path, f"{line}\n".encode()) for line in ["starting up", *log])
        cells = [feed.cell_names[feed.areas[area][0]] for area in rows["area"]]
        expected = [(url, cell) for url, _, cell, n in imported.requests for _ in range(int(n))]
        assert sorted(zip(rows["name"], cells, strict=True)) == sorted(expected)
    assert feed.cell_names[0] == "south"
    assert feed.accounting.skipped == {"unreadable": 2, "not_get": 2, "error_status": 2}


def test_an_empty_first_answer_does_not_move_the_size(line):
    feed, path = LogFeed(read_options_of("a.log")), Path("a.log")
    blocks = [line(size=size).replace('"-" "x"', "345\n").encode() for size in (0, 70)]
    assert [feed.parse(path, block)["size"].fill_nan(0)[0] for block in blocks] == [0, 70]


def record(n, **more):
    return json.dumps({"ts": 1_772_359_200 + n, "path": "/s", "status": 200, "bytes": 9} | more)


def fed(feed, *blocks):
    """The names that `feed` gives to blocks of lines. None stands for a rotation."""
    names = []
    for block in blocks:
        if block is None:
            feed.restart(Path("a.log"))
        else:
            data = "".join(f"{line}\n" for line in block).encode()
            names += feed.parse(Path("a.log"), data)["name"].to_list()
    return names


@pytest.fixture
def feed():
    return LogFeed(read_options_of("a.log"))


@pytest.mark.parametrize("settled", [0, 1000])
def test_a_first_record_without_a_query_does_not_hide_the_later_ones(settled, feed):
    before = [record(n, query="q") for n in range(settled)]
    later = [[record(n, query=f"q={n}")] for n in range(3)]
    names = fed(feed, before, None, [record(0)], *later)
    assert names[settled:] == ["/s", "/s?q=0", "/s?q=1", "/s?q=2"]


@pytest.mark.parametrize("settled", [0, 1000])
def test_a_first_line_with_an_address_as_its_host_does_not_hide_the_hosts(settled, feed, line):
    sites = [f'{line("/i")} "{host}"' for host in ("a.example.org", "b.example.org") * 5]
    names = fed(feed, sites * (settled // 10), None, [f'{line("/i")} "192.0.2.7"'], sites)
    assert names[-10:] == ["http://a.example.org/i", "http://b.example.org/i"] * 5


def test_a_server_may_change_its_format(feed, line):
    records = [[record(n)] * 15 for n in range(3)]
    names = fed(feed, [line()] * 1000, ["reloading"], [line()], *records, [line()])
    assert names == ["/a"] * 1001 + ["/s"] * 45 + ["/a"]


def test_a_table_may_repeat_change_or_drop_its_header_after_a_rotation(feed):
    first, second = "time,url,id,bytes", "time,id,url,bytes"
    blocks = [first, "1,/a,7,5"], None, [first], ["2,/b,7,5"], None, ["3,/c,7,5"]
    assert fed(feed, *blocks, None, [second], ["4,7,/d,5"]) == ["/a", "/b", "/c", "/d"]
    assert not feed.accounting.skipped


@pytest.mark.parametrize(
    ("size", "default", "warnings"), [("-", None, 1), ("-", "1kB", 0), (500, None, 0)]
)
def test_a_growing_log_without_sizes_gets_one_warning(line, size, default, warnings):
    feed = LogFeed(read_options_of("a.log", default_size=default))
    for _ in range(3):
        feed.parse(Path("a.log"), f"{line(size=size)}\n".encode() * 60)
    assert sum("no row gives a size" in text for text in feed.accounting.warnings) == warnings
