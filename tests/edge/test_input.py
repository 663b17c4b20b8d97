"""Names, tables and options; none of these needs Varnish."""

from datetime import UTC, datetime, timedelta

import pytest
from edge.plans import apply_arguments

from cacheplan.edge.edges import Address, Edge, Purge, parse_address, read_edges
from cacheplan.edge.keys import Key, UnusableName, key_of


@pytest.mark.parametrize(
    ("name", "scope", "target"),
    [
        ("logo.png", "any", "/logo.png"),
        ("/a%20b?q=a+b&r=%2f|", "any", "/a%20b?q=a+b&r=%2f|"),
        ("/go?to=http://b.test/", "any", "/go?to=http://b.test/"),
        ("track #1\0", "any", "/track%20%231%00"),
        ("HTTP://A.test", "host:a.test", "/"),
        ("https://a.test:8443?q#top", "host:a.test:8443", "/?q"),
        ("http://bücher.test/@x", "host:xn--bcher-kva.test", "/@x"),
        ("http://[::1]:81/a", "host:[::1]:81", "/a"),
    ],
)
def test_keys(name, scope, target):
    assert key_of(name) == Key(scope, target)


@pytest.mark.parametrize("name", ["gopher://a.test/", "http:///a", "http://a b/", "x" * 6001])
def test_names_that_no_request_could_ask_for(name):
    with pytest.raises(UnusableName):
        key_of(name)


def test_addresses():
    assert parse_address("https://Edge-1.test/") == Address("edge-1.test", 443, tls=True)
    assert parse_address("[::1]:6081") == Address("::1", 6081, tls=False)


@pytest.mark.parametrize(
    "origin", ['a"; } sub x {', "a:80\n", "a:0", "a:65536", "a:80/b", "https://a", "[:]:80", ""]
)
def test_an_origin_cannot_inject_vcl(origin, cacheplan):
    run = cacheplan("varnish-config", "--origin", origin)
    assert (run.code, run.out) == (2, "")
    assert "--origin must be" in run.err


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("north,{url}", "no url for cell 'east'"),
        (
            "north,{url}\nEast,{url}",
            "line 3: the problem has no cell 'East' (did you mean 'east'?)",
        ),
        ("north,{url}\nnorth,{url}", "line 3: cell 'north' is already in line 2"),
        ("north,{url}\neast,http://{url}/", "line 3: cell 'north' has this url too"),
        ("north,http://me:password@{url}", "line 2: url must be a server's address alone"),
        ("north,http://{url}/path", "line 2: url must be"),
        ("north,", "line 2: url is empty"),
        ("north,{url},nginx", "line 2: kind is 'nginx'; write varnish, or http"),
        ("north,{url},,PURGE {{path}}", "line 2: purge is for servers of kind http"),
        ("north,{url},http,PURGE /password", "line 2: purge must be"),
        ("north,{url},http,GET http://{url}{{path}}", "line 2: purge must be"),
    ],
)
def test_bad_edges(rows, message, plan, bystander, cacheplan):
    folder = plan(("a", 0, 3), cells=("north", "east"))
    arguments = apply_arguments(folder, {})
    (folder / "edges.csv").write_text(
        f"cell,url,kind,purge\n{rows.format(url=bystander.address)}\n"
    )
    run = cacheplan(*arguments, "--slot", 0)
    assert run.code == 2
    assert message in run.err
    assert "password" not in run.err


@pytest.mark.parametrize(
    ("hours_ago", "options", "message"),
    [
        (None, [], "not tied to the clock"),
        (None, ["--follow"], "not tied to the clock"),
        (None, ["--slot", 4], "slots 0 to 3"),
        (None, ["--slot", 0, "--follow"], "--follow goes with neither"),
        (None, ["--slot", 0, "--host", "a\r\nB: 1"], "--host is"),
        (None, ["--slot", 0, "--timeout", "0"], "--timeout is 0"),
        (None, ["--slot", 0, "--header", "hunter2"], "--header must be a name"),
        (None, ["--slot", 0, "--header", "A: hunter2\r\nB: 1"], "one line of ASCII"),
        (None, ["--slot", 0, "--header", "A: $NO_SUCH_KEY"], "'NO_SUCH_KEY' is not set"),
        (None, ["--slot", 0, "--header", "A: hunter2$"], "a $ as $$"),
        (None, ["--slot", 0, "--header", "host: a.test"], "give --host"),
        (None, ["--slot", 0, "--header", "Cacheplan-Action: drop"], "cannot set"),
        (None, ["--slot", 0, "--header", "A: 1", "--header", "a: 2"], "gives A twice"),
        (5, ["--follow"], "the plan ended at"),
        (-1, [], "the plan starts at"),
    ],
)
def test_bad_usage(hours_ago, options, message, plan, bystander, cacheplan):
    start = hours_ago and datetime.now(UTC) - timedelta(hours=hours_ago)
    folder = plan(("a", 0, 3), start=start, slot_seconds=start and 3600)
    run = cacheplan(*apply_arguments(folder, {"north": bystander.address}), *options)
    assert run.code == 2
    assert message in run.err
    assert "hunter2" not in run.err


def test_a_dry_run_without_the_secret_lists_the_current_slot(
    plan, bystander, cacheplan, monkeypatch
):
    monkeypatch.delenv("CACHEPLAN_TOKEN")
    start = datetime.now(UTC) - timedelta(hours=1.5)
    stays = [("a", 0, 0), ("b", 0, 0), ("b", 1, 3), ("c", 1, 3), ("d", 0, 3)]
    folder = plan(*stays, start=start, slot_seconds=3600, backhaul=300)
    run = cacheplan(*apply_arguments(folder, {"north": bystander.address}), "--dry-run")
    assert run.code == 0
    assert run.out.splitlines() == [
        "slot 1, cell 'north' (dry run): 1 kept, 1 dropped, 2 fetched; backhaul 200 of 300",
        "  drop     /a",
        "  refresh  b",
        "  fetch    c",
    ]


def test_that_dry_run_drops_initial_copies_in_slot_0(plan, bystander, apply, monkeypatch):
    monkeypatch.delenv("CACHEPLAN_TOKEN")
    folder = plan(("a", -1, 3), ("b", 1, 3), initial=[("north", "a", 1), ("north", "b", 2)])
    run = apply(folder, bystander.address, 0, "--dry-run")
    assert (run.figures("kept", "dropped", "fetched"), list(run.errors)) == ((1, 1, 0), ["/b"])


def test_a_cell_is_found_however_its_accents_are_saved(tmp_path):
    rows = "cell,url,Kind,purge\nCo\u0302te,edge.test:81,HTTP,get /purge{path}?now\n"
    (tmp_path / "edges.csv").write_text(rows, encoding="utf-8")
    edge = Edge(Address("edge.test", 81, False), "http", Purge("GET", "/purge", "?now"))
    assert read_edges(tmp_path / "edges.csv", ["C\u00f4te"]) == {"C\u00f4te": edge}


@pytest.mark.parametrize("option", ["--ignore-cookie", "--ignore-vary"])
@pytest.mark.parametrize("name", ['a") {', "a|b", "a\n", "@STORE@", ""])
def test_a_name_cannot_inject_vcl(option, name, cacheplan):
    run = cacheplan("varnish-config", "--origin", "origin.test", option, name)
    assert (run.code, run.out) == (2, "")
    assert f"{option} is" in run.err
