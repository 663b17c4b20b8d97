from pathlib import Path

import polars as pl
import pytest
from logs.test_shapes import INSIDE, WRAPPERS
from logs.traffic import COVERAGE, lines

from cacheplan.logs.feed import LogFeed
from cacheplan.logs.options import read_options_of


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
