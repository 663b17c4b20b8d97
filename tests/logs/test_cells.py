import math
import random

import polars as pl
import pytest

from cacheplan import InputError, InputWarning
from cacheplan.logs.cells.coverage import coverage_by_distance, read_coverage
from cacheplan.logs.clean.fields import bare_clients

COVERAGE = """Client,Cells
10.0.0.0/8,wide
10.1.0.0/16,north|east
10.1.2.3,east
2001:db8::/32,six
PC7.example.org,north
pc7.example.org,east
10.9.0.0/16,
"""


def cells_by_content(outcome):
    return {content: set(cells.split("|")) for content, _, cells, _ in outcome.requests}


@pytest.mark.parametrize(
    ("client", "cells"),
    [
        ("10.200.0.1", ("wide",)),
        ("10.1.255.255", ("north", "east")),
        ("10.1.2.3", ("east",)),
        ("10.1.2.3:5000", ("east",)),
        ("::ffff:10.1.2.3", ("east",)),
        ("10.1.2.3, 192.0.2.1", ("east",)),
        ("[2001:DB8::1]:443", ("six",)),
        ("pc7.Example.org", ("north", "east")),
        ("pc7.example.org:5000, proxy", ("north", "east")),
        ("10.9.0.1", ()),
        ("11.0.0.0", ()),
        ("-", ()),
    ],
)
def test_the_narrowest_match_wins(client, cells, write):
    bare = bare_clients(pl.Series([client])).item()
    assert read_coverage(write(COVERAGE, "c.csv")).cells_of(client, bare) == cells


def test_a_star_covers_everyone_else(write):
    coverage = read_coverage(write(COVERAGE + "*,far\n", "c.csv"))
    assert coverage.cells_of("11.0.0.0", "11.0.0.0") == ("far",)


@pytest.mark.parametrize("row", ["10.0.0.0/33,a", "10.1.*,a", '10.0.0.1,"a,b"', ",a"])
def test_a_bad_coverage_row_is_named(row, write):
    with pytest.raises(InputError, match=r"c\.csv, line 3"):
        read_coverage(write(["client,cells", "x,a", row], "c.csv"))


def test_uncovered_clients_are_counted_and_no_address_is_written(run, write, line):
    clients = ["10.1.0.9", "192.0.2.1", "192.0.2.1", "192.0.2.2"]
    log = write([line(client=client) for client in clients])
    outcome = run(log, "--coverage", write(COVERAGE, "c.csv"))
    assert cells_by_content(outcome) == {"/a": {"north", "east"}}
    assert outcome.skipped == {"uncovered_client": 3}
    assert outcome.figures["uncovered_clients"] == 2
    written = "".join(file.read_text() for file in outcome.folder.iterdir())
    assert not any(client in written for client in clients)


@pytest.mark.parametrize(
    "names",
    [
        ["north.log", "north.log.2.gz", "east.log-20260301"],
        ["north/access.log", "north/access.log.1", "east/access.log"],
    ],
)
def test_one_cell_for_each_servers_log(names, run, write, line):
    logs = [write([line(url)], name) for name, url in zip(names, ["/a", "/b", "/a"], strict=True)]
    requests = run(*logs, "--cell-per-log").requests
    assert requests == [("/a", 0, "east", 1), ("/a", 0, "north", 1), ("/b", 0, "north", 1)]


def test_cells_from_a_column(run, write):
    log = write("time,url,size,pop,ip\n1,/a,5,ARN,x\n2,/b,5,ARN|OSL,y\n3,/c,5,,z\n")
    outcome = run(log, "--column", "cell=pop")
    assert cells_by_content(outcome) == {"/a": {"ARN"}, "/b": {"ARN", "OSL"}}
    assert outcome.skipped == {"no_cell": 1}
    with pytest.raises(InputError, match="names the clients"):
        run(log, "--column", "cell=ip")


def test_a_host_column_may_be_the_client_and_so_enters_no_name(run, write):
    log = write("host,time,url,bytes\npc1.example.org,1,/a,5\npc2.example.org,2,/a,5\n")
    outcome = run(log)
    assert outcome.sizes == {"/a": 5}
    assert "--column host=host" in outcome.stderr
    assert len(run(log, "--column", "host=host").sizes) == 2


def test_cells_come_from_one_place(run, write, line):
    with pytest.raises(InputError, match="keep one"):
        run(write([line()]), "--cell-per-log", "--coverage", write(COVERAGE, "c.csv"))
    with pytest.raises(InputError, match="all three"):
        run("access.log", "--radius", "5m")
    with pytest.raises(InputError, match="client"):
        run(write("1 a 5\n"), "--coverage", "c.csv")


def haversine(one, other):
    (a, b), (c, d) = map(math.radians, one), map(math.radians, other)
    half = math.sin((c - a) / 2) ** 2 + math.cos(a) * math.cos(c) * math.sin((d - b) / 2) ** 2
    return 2 * 6_371_008.8 * math.asin(math.sqrt(half))


@pytest.mark.parametrize(("north", "east"), [(-37.8, 145.0), (70.0, 180.0)])
def test_distances_match_the_haversine_formula(north, east, write):
    rng = random.Random(0)
    points = [
        (north + rng.uniform(-0.004, 0.004), (east + rng.uniform(-0.004, 0.004) + 180) % 360 - 180)
        for _ in range(120)
    ]
    sites, users = points[:20], points[20:]
    rows = [f"{n:03},{a},{b}" for n, (a, b) in enumerate(sites)]
    coverage = coverage_by_distance(
        write(["SITE_ID,LATITUDE,LONGITUDE", *rows], "s.csv"),
        write(["lat;lon", *(f"{a};{b}".replace(".", ",") for a, b in users)], "u.csv"),
        150,
    )
    near = [[f"{n:03}" for n, s in enumerate(sites) if haversine(u, s) <= 150] for u in users]
    assert [list(cells) for cells in coverage.anonymous] == near
    assert coverage.figures["uncovered_positions"] == near.count([])


@pytest.mark.parametrize("extra", ["alt", "fid", "zip", "log", "size", "game", "users", "cells"])
def test_other_columns_of_positions_are_ignored(write, extra):
    sites = write(f"site,latitude,longitude,{extra}\nwest,0,0,7\n", "s.csv")
    clients = write(f"latitude,longitude,{extra}\n0,0,7\n", "u.csv")
    with pytest.warns(InputWarning, match=f"column '{extra}' is ignored"):
        assert coverage_by_distance(sites, clients, 10).anonymous == [("west",)]


@pytest.mark.parametrize("header", ["clinet,lat,lon", "client,latitde,lon"])
@pytest.mark.filterwarnings("ignore:.* is ignored")
def test_a_misspelt_column_of_positions_is_refused(write, header):
    sites, clients = write("lat,lon\n0,0\n", "s.csv"), write(f"{header}\na,0,0\n", "u.csv")
    with pytest.raises(InputError, match=r"column '(clinet|latitde)' is not"):
        coverage_by_distance(sites, clients, 10)


def test_named_positions_place_their_clients(run, write, line):
    sites = write("cell,latitude,longitude\nwest,0,0\neast,0,0.002\n", "s.csv")
    clients = write("client,latitude,longitude\na,0,0\nb,0,0.001\nc,1,1\n", "u.csv")
    log = write([line(f"/{client}", client=client) for client in "abc"])
    outcome = run(log, "--sites", sites, "--clients", clients, "--radius", "0.15km")
    assert cells_by_content(outcome) == {"/a": {"west"}, "/b": {"west", "east"}}
    assert outcome.figures["coverage"] == {
        "positions": 3,
        "mean_cells": 1,
        "uncovered_positions": 1,
    }


@pytest.mark.parametrize(("client", "warned"), [("10.1.0.1", []), ("10.9.0.1", ["100%"])])
def test_rows_that_the_cache_passed_do_not_fall_to_everyone_else(client, warned, write, run):
    rows = [f"{1_772_445_600 + n},/a,900,{client},HIT" for n in range(10)]
    rows += [f"{1_772_445_600 + n},/b,900,10.9.0.1,BYPASS" for n in range(10)]
    log = write(["time,url,bytes,client,cache_status", *rows])
    coverage = write(["client,cells", "10.1.0.0/16,near", "*,far"], "c.csv")
    warnings = run(log, "--coverage", coverage).figures["warnings"]
    assert [each.split()[0] for each in warnings if "fall to '*'" in each] == warned
