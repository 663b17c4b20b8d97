"""`run` and `apply` do no harm on nginx, with the recipe of docs/nginx.md or with the purge module.

Clients ask between slots, and each test waits for a condition, so a busy machine only takes longer.
A slot may end between any two requests, so copies that were fetched together may expire apart.
"""

import gzip
import itertools
import time
import warnings
from collections import Counter
from threading import Event

import pytest
from edge.plans import save_edges
from edge.servers import Nginx, RecipeNginx
from waiting import PATIENCE, until

from cacheplan.base import InputError, InputWarning
from cacheplan.edge.client import COST_OF_PURGING
from cacheplan.edge.live.loop import run_policy
from cacheplan.logs import Naming
from cacheplan.policies import PolicyFile, PricedRule
from cacheplan.scenario import UrlRule

SITE = {"Host": "a.test"}
PAGES = [f"/page/{number}" for number in range(6)]
# A copy is due once the ages that it has served add up to the price, in seconds.
RULE = {"by": "requests", "ttl": 600, "longest_age": 2400, "slot_seconds": 0.1}
NEVER = 1e9
WITHOUT_HOSTS = {'"vhost":"$host",': ""}
WITHOUT_PURGE = {"location ^~ /purge/ {": "location /purge/ { return 404; } location /unused/ {"}
WITHOUT_STATUS_HEADER = {"add_header X-Cache $upstream_cache_status always;": ""}


def with_module(location="^~ /purge/"):
    """Edits that put the purge module in the place of the recipe's own purge."""
    return {
        "location ^~ /purge/ {": f"location {location} {{ proxy_cache_purge edge $host$purged; }}"
        "location /unused/ {"
    }


def with_regex_location(origin):
    styles = f"location ~ \\.css$ {{ proxy_pass http://{origin.address}; }}"
    return {"    location / {": styles + "location / {"}


def ask(server, paths=PAGES, **headers):
    return [server.get(path, SITE | headers) for path in paths]


class Running:
    """Runs a policy on a server's real log, and collects what `run` says."""

    def __init__(self, folder):
        self.folder, self.notes, self.warnings, self.totals = folder, [], [], Counter()

    def __call__(self, server, steps, price=0.3, policy=None, **options):
        """`steps` is a generator, which goes on after each slot. The run ends with it."""
        stop, deadline = Event(), time.monotonic() + PATIENCE

        def report(slot):
            assert time.monotonic() < deadline, (self.totals, self.warnings)
            summary = slot.summary()
            self.totals.update({key: summary[key] for key in ("expired", "failed")})
            self.totals.update(summary["failures"])
            self.totals["purged"] = self.totals["expired"] + self.totals["no_copy"]
            # On a busy machine, the clients fall silent too.
            self.warnings += [text for text in slot.warnings if "has stalled" not in text]
            if not summary["waiting"] and next(steps, stop) is stop:
                stop.set()

        policy = policy or PolicyFile(policy="priced", rules=(PricedRule(price=price, **RULE),))
        edges = save_edges(self.folder, {"north": server})
        run_policy(
            server.access_log,
            policy,
            edges,
            report=report,
            note=self.notes.append,
            stop=stop,
            **options,
        )

    def until(self, total, count=1):
        while self.totals[total] < count:
            yield


@pytest.fixture
def run(tmp_path, cacheplan):
    return Running(tmp_path)


@pytest.fixture
def recipe(launch, origin):
    return lambda edits=None, seconds=3600: launch(RecipeNginx, origin.address, seconds, edits)


def keep_asking(server, paths=PAGES, slots=None, **headers):
    for _ in range(slots) if slots else itertools.count():
        ask(server, paths, **headers)
        yield


@pytest.mark.slow
def test_a_purge_keeps_the_stale_copy_and_the_conditional_refresh(run, recipe, origin):
    ours, alone = recipe(), recipe(seconds=1)
    origin.headers = {path: {"ETag": '"1"'} for path in PAGES}
    ask(ours), ask(alone)
    run(ours, run.until("purged", len(PAGES)))
    assert COST_OF_PURGING not in run.notes

    def statuses(server):
        return {(answer.status, answer.headers["X-Cache"]) for answer in ask(server)}

    origin.outage = 503
    for server in (ours, alone):
        until(lambda server=server: statuses(server) == {(200, "STALE")})
    origin.outage, origin.seen = None, []
    assert statuses(ours) == {(200, "REVALIDATED")} == statuses(alone)
    assert [headers["If-None-Match"] for _, headers, _ in origin.seen] == ['"1"'] * 2 * len(PAGES)
    assert statuses(ours) == {(200, "HIT")}


def test_the_checks_purge_does_not_stand_in_for_the_policys(run, recipe):
    """The check fetches the URL again, and the copy that this may leave must expire too."""
    server = recipe()
    ask(server, ["/a"])
    run(server, run.until("purged"))
    assert server.logged().count('"/purge/a"') == 2


@pytest.mark.slow
def test_frequent_purges_do_not_keep_a_copy_alive(run, recipe, origin):
    server = recipe()
    ask(server, ["/a"])
    origin.version = 1
    run(server, (None for _ in iter(lambda: ask(server, ["/a"])[0].version, 1)), price=0)
    assert origin.take_paths() == {"/a": 2}


def test_a_purge_that_deletes_waits_while_the_origin_fails(run, recipe, origin):
    ours, alone, statuses = recipe(with_module()), recipe(seconds=1), Counter()

    def steps():
        while not run.totals["expired"]:
            ask(ours), ask(alone)
            yield
        ask(ours)
        origin.outage, expired = 503, run.totals["expired"]
        while run.totals["origin_failing"] < 10 * len(PAGES):
            statuses.update(answer.status for answer in ask(ours) + ask(alone))
            yield
        assert run.totals["expired"] == expired
        origin.outage = None
        yield from run.until("expired", expired + len(PAGES))

    run(ours, steps())
    assert set(statuses) == {200}
    assert run.notes.count(COST_OF_PURGING) == 1
    assert any("the origin is failing (OPTIONS was answered 503)" in text for text in run.warnings)


@pytest.mark.parametrize("edits", [{}, with_module()], ids=["recipe", "module"])
def test_a_plan_loses_few_copies_to_a_failing_origin(edits, plan, apply, recipe, origin):
    names = [f"n{number}" for number in range(20)]
    server, folder = (
        recipe(edits),
        plan(*[(name, *stay) for name in names for stay in [(0, 0), (1, 3)]]),
    )
    assert apply(folder, server, 0, "--host", "a.test").code == 0
    # It still answers OPTIONS, so only the refreshes themselves show the outage.
    origin.statuses, origin.version = {f"/{name}": 503 for name in names}, 1
    run = apply(folder, server, 1, "--host", "a.test", "--connections", 1)
    assert (run.code, run.figures("failed"), COST_OF_PURGING in run.err) == (1, (20,), bool(edits))
    statuses = Counter(answer.status for answer in ask(server, origin.statuses))
    assert statuses == ({200: 17, 503: 3} if edits else {200: 20})
    paths, origin.statuses = list(origin.statuses), {}
    assert apply(folder, server, 1, "--host", "a.test").code == 0
    assert {(answer.hit, answer.version) for answer in ask(server, paths)} == {(True, 1)}


@pytest.mark.parametrize(
    ("sent", "answered"),
    [
        ({}, {"Cache-Control": "private"}),
        ({}, {"Cache-Control": "no-store"}),
        ({}, {"Set-Cookie": "id=alice"}),
        ({}, {"Vary": "Accept-Encoding, Accept-Language"}),
        ({}, {"Vary": "*"}),
        ({"Authorization": "Basic YWxpY2U6"}, {}),
        ({"Cookie": "id=alice"}, {"Vary": "Accept-Encoding", "vary": "Cookie"}),
    ],
)
def test_the_recipe_shares_nothing_personal(sent, answered, recipe, origin):
    server, origin.headers["/me"] = recipe(), answered
    server.get("/me", SITE | sent)
    origin.version = 1
    assert server.get("/purge/me", SITE).status == 412
    assert server.get("/me", SITE).version == 1
    origin.version = 2
    assert server.get("/me", SITE | sent).version == 2


def test_only_the_controller_can_purge_or_refresh(recipe, origin):
    server = recipe({"127.0.0.1 1;": "127.0.0.2 1;"})
    server.get("/a", SITE)
    assert server.get("/purge/a", SITE).status == 403
    assert server.get("/a", SITE | {"Cacheplan-Refresh": "yes"}).hit


@pytest.mark.slow
def test_the_recipe_keeps_one_compressed_copy_for_all(run, recipe, origin):
    server, encodings = recipe(), ["gzip, deflate, br, zstd", "gzip", "identity"]
    origin.headers["/a"] = {"Vary": "Accept-Encoding", "Content-Encoding": "gzip"}

    def versions():
        *zipped, plain = (server.get("/a", SITE | {"Accept-Encoding": each}) for each in encodings)
        return {int(gzip.decompress(each.body).split()[0]) for each in zipped} | {plain.version}

    assert versions() == {0}
    assert [headers["Accept-Encoding"] for _, headers, _ in origin.seen] == ["gzip"]
    origin.version = 1
    run(server, (None for _ in iter(versions, {1})), price=NEVER)  # The check purges it once.
    assert (origin.take_paths(), run.warnings) == ({"/a": 2}, [])


@pytest.mark.parametrize("purge", [{}, with_module()], ids=["recipe", "module"])
def test_a_missing_host_stops_the_run(purge, run, recipe):
    server = recipe(WITHOUT_HOSTS | purge)
    with pytest.raises(InputError, match=r"none that clients were served.* with --host"):
        run(server, keep_asking(server), price=NEVER)
    with pytest.raises(InputError, match=r"is b\.test the right --host"):
        run(server, keep_asking(server), price=NEVER, host="b.test")
    assert all(answer.hit for answer in ask(server))
    run(server, run.until("purged", len(PAGES)), host="a.test")
    # The copy that the check has purged may have expired by its turn.
    assert run.totals["failed"] == run.totals["no_copy"] <= 1


@pytest.mark.parametrize(
    ("edits", "purge", "message"),
    [
        ({}, "GET /wrong{path}", "a purge went to the origin"),
        (WITHOUT_STATUS_HEADER, "GET /wrong{path}", "purges seem to go to the origin"),
        ({}, "PURGE {path}", "accepts purges, yet goes on serving the copy"),
        ({"127.0.0.1 1;": "127.0.0.2 1;"}, None, "answered 403; .* allows this machine"),
        (WITHOUT_PURGE, None, "even of a URL just fetched"),
        (with_module() | {"proxy_ignore_headers Vary;": ""}, None, "vary on Accept-Encoding"),
    ],
    ids=["origin", "origin unseen", "no effect", "refused", "no location", "variants"],
)  # fmt: skip
def test_purges_that_do_nothing_stop_the_run(edits, purge, message, run, recipe, origin):
    server = recipe(edits)
    server.purge = purge or server.purge
    origin.headers = {path: {"Vary": "Accept-Encoding"} for path in PAGES}
    with pytest.raises(InputError, match=message):
        run(server, keep_asking(server, **{"Accept-Encoding": "gzip"}), price=NEVER)


@pytest.mark.parametrize("purge", ["recipe", "module"])
def test_a_regex_location_does_not_take_purges_unnoticed(purge, run, recipe, origin):
    def server_with(location):
        own = {"location ^~ /purge/": f"location {location}"}
        return recipe(
            with_regex_location(origin) | (own if purge == "recipe" else with_module(location))
        )

    origin.before_answer = lambda path: origin.statuses.update(
        {path: 404} if "purge" in path else {}
    )
    paths, wrong, right = ["/a.css", *PAGES], server_with("/purge/"), server_with("^~ /purge/")
    with pytest.raises(InputError, match=r"by some other location.* `location \^~`"):
        run(wrong, keep_asking(wrong, paths), price=NEVER)

    def late_stylesheet():
        ask(wrong)
        yield from run.until("purged")
        ask(wrong, ["/a.css"])
        yield from run.until("no_location")

    wrong.access_log.write_text("")
    (run.folder / "edges.csv.state").unlink(missing_ok=True)
    run(wrong, late_stylesheet())
    (run.folder / "edges.csv.state").unlink()
    ask(right, paths)
    origin.seen = []
    run(right, run.until("no_copy", run.totals["no_copy"] + 1))  # That location caches nothing.
    assert not [path for path in origin.take_paths() if "purge" in path]


def test_uncached_urls_do_not_pass_for_a_broken_purge(run, recipe, origin):
    uncached = f"location /api/ {{ proxy_pass http://{origin.address}; }} location / {{"
    server, calls = (
        recipe({"    location / {": uncached}),
        [f"/api/{number}" for number in range(9)],
    )
    ask(server, [PAGES[0], *calls * 3])
    run(server, run.until("no_copy", len(calls)))
    assert any("purges find no copy" in text for text in run.warnings)


@pytest.mark.slow
def test_a_shorter_max_age_is_told_and_x_accel_expires_outranks_it(run, recipe, origin):
    server = recipe()
    origin.headers["/a"] = {"Cache-Control": "max-age=1"}
    origin.headers["/b"] = origin.headers["/a"] | {"X-Accel-Expires": "2400"}

    def steps():
        while not run.warnings:
            yield from keep_asking(server, ["/a"], 1)

    run(server, steps(), price=NEVER)
    assert (
        "gives http://a.test/a a lifetime of 1 s, and the policy counts on 40 min"
        in run.warnings[0]
    )
    ask(server, ["/b", "/a"])
    for _ in range(2):
        until(lambda: not server.get("/a", SITE).hit)
    assert server.get("/b", SITE).hit


def test_a_logged_star_is_never_sent_as_a_wildcard(run, launch, origin):
    server = launch(Nginx, origin.address)
    ask(server, ["/news/*", "/a"])
    run(server, run.until("wildcard"))
    assert "/purge/news" not in server.logged()


def test_each_class_and_rule_keeps_its_own_lifetime(run, recipe, origin):
    images = UrlRule("*.jpg", ttl=86_400, weight=0)
    own = UrlRule("/page/0", leave_alone=True)
    rules = (
        PricedRule(price=0.3, urls=("/page/*", "/img/*"), url_rules=(images, own), **RULE),
        PricedRule(price=0.3, urls=("http://a.test/feed", "/page/0"), **RULE),
    )
    server = recipe(WITHOUT_HOSTS)
    ask(server, ["/page/1"] * 3 + ["/page/0", "/page/2", "/img/a.jpg", "/feed", "/other"])
    run(
        server,
        run.until("purged", 3),
        policy=PolicyFile(policy="priced", rules=rules),
        host="a.test",
    )
    purged = {path for path in (*PAGES, "/feed", "/other") if f'"/purge{path}"' in server.logged()}
    assert purged == {"/page/1", "/page/2", "/feed"}
    assert [" ".join(line.split()) for line in run.notes[1:]] == [
        "Among /page/*, /img/*:",
        "1d *.jpg",
        "as now /page/0",
        "40m *",
        "Among http://a.test/feed, /page/0:",
        "40m *",
        "All other URLs are never purged, and should keep the lifetimes that they have.",
    ]


@pytest.mark.parametrize("key_has_query", [True, False])
def test_a_policy_measured_without_queries_purges_what_the_server_holds(
    key_has_query, run, recipe, origin
):
    edits = with_module() | ({} if key_has_query else {"$host$request_uri": "$host$uri"})
    server, paths = recipe(edits), ["/order?email=alice", "/order?email=bob"]
    rules = (PricedRule(price=0.3, **RULE),)
    policy = PolicyFile(policy="priced", rules=rules, naming=Naming(drop_query=True))
    ask(server, paths)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        run(
            server,
            run.until("expired", 1 + key_has_query),
            policy=policy,
            drop_query=not key_has_query,
        )
    assert (
        any("measured with --drop-query" in str(each.message) for each in caught) == key_has_query
    )
    origin.version = 1
    assert ([answer.version for answer in ask(server, paths)], run.totals["failed"]) == ([1, 1], 0)
