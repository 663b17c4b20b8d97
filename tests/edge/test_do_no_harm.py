"""The priced rule inside three site configurations, each beside the same Varnish without it.

A busy machine only lengthens a pause, which these tests allow. A copy that must be near the end of
a long lifetime comes with an Age.
"""

import functools
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from email.utils import parsedate_to_datetime
from itertools import product

import pytest
from edge.site_caches import Page, Pair, SiteCache, site_text
from waiting import until

from cacheplan import InputWarning
from cacheplan.edge import varnish_config

# A copy of 100 bytes has a budget of 0.1 s, so one pause makes it due. LARGE has nearly an hour.
POLICY = """
format = 1
policy = "priced"
price = 0.001
ttl = "1h"
usual_size = 100
drop_query = true

[[rule]]
pattern = "/steady/*"
weight = 0

[[rule]]
pattern = "/capped/*"
weight = 0
longest_age = "1h"

[[rule]]
pattern = "/brief/*"
ttl = "2s"
longest_age = "1h"
weight = 0
"""
PAUSE = 0.15
LARGE = 3_000_000
HOUR = {"Cache-Control": "max-age=3600"}  # with a day of grace
NO_GRACE = {"Cache-Control": "max-age=3600, stale-while-revalidate=0"}
LAST_SECOND = {"Age": "3599"}
FLAGS = "-t 1 -p default_grace=86400 -p feature=+esi_disable_xml_check"


@pytest.fixture(scope="module")
def pair_for(tmp_path_factory):
    """Starts each site's two servers once for all tests."""
    policy = tmp_path_factory.mktemp("policy") / "policy.toml"
    policy.write_text(POLICY)
    with pytest.warns(InputWarning, match="without the query, but the cache key stays"):
        priced = varnish_config(policy=policy)

    @functools.cache
    def start(site):
        folder = tmp_path_factory.mktemp(site)
        ours = SiteCache(folder / "ours", priced + site_text(site), FLAGS)
        stack.callback(ours.stop)
        stock = SiteCache(folder / "stock", site_text(site, edited=False), FLAGS)
        stack.callback(stock.stop)
        return Pair(ours, stock)

    with ExitStack() as stack:
        yield start


@pytest.fixture(params=["plain", "magazine", "shop"])
def site(request):
    return request.param


@pytest.fixture
def pair(pair_for, site):
    return pair_for(site)


in_typical_sites = pytest.mark.parametrize("site", ["magazine", "shop"])
in_plain_varnish = pytest.mark.parametrize("site", ["plain"])


def crowd(cache, path, size=10):
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(cache.get, [path] * size))


def test_the_cache_key_is_the_sites_own(pair):
    for cache in pair:
        cache.pages["/steady/order"] = Page(HOUR)
        for name in ("alice", "bob", "alice"):
            assert name.encode() in cache.get(f"/steady/order?email={name}").body
    assert pair.fetches("/steady/order") == [2, 2]


def test_a_due_copy_is_refreshed_behind_the_request_within_grace(pair):
    pair.fill("/behind", HOUR | {"ETag": '"same"'})
    time.sleep(PAUSE)
    assert pair.served("/behind") == ["grace", "hit"]
    until(lambda: pair.fetches("/behind") == [2, 1])
    assert pair.ours.pages["/behind"].fetches[1][1]["If-None-Match"] == '"same"'


def test_a_copy_that_is_due_for_longer_than_grace_is_waited_for(pair):
    pair.fill("/waited", NO_GRACE)
    pair.fill("/waited/tagged", NO_GRACE | {"ETag": '"same"'})
    time.sleep(PAUSE)
    answers = [cache.get("/waited") for cache in pair]
    assert [answer.version for answer in answers] == [2, 1]
    assert not [name for name in answers[0].headers if "cacheplan" in name.lower()]
    assert pair.served("/waited/tagged") == ["miss", "hit"]
    assert pair.ours.pages["/waited/tagged"].fetches[1][1]["If-None-Match"] == '"same"'
    form = "%{Varnish:handling}x %{VCL_Log:cacheplan}x"
    until(lambda: len(pair.ours.logged("/waited", form)) == 2)
    assert [line.strip(" -") for line in pair.ours.logged("/waited", form)] == [
        "miss",
        "miss early wait",
    ]


@in_typical_sites
def test_nobody_waits_for_a_stalled_origin_within_grace(pair):
    """Whether the copy is past its longest age, or only due. The origin gets one request."""
    paths, gate = ["/capped/stalled", "/stalled"], threading.Event()
    for path in paths:
        pair.fill(path, HOUR | LAST_SECOND)
    time.sleep(1.1)
    try:
        for cache, path in product(pair, paths):
            cache.pages[path].gate, cache.pages[path].statuses = gate, [None]
            assert {(each.status, each.version) for each in crowd(cache, path)} == {(200, 1)}
        until(lambda: [pair.fetches(path) for path in paths] == [[2, 2], [2, 2]])
    finally:
        gate.set()
    for cache, path in product(pair, paths):
        assert cache.get(path).status == 200
        until(lambda: cache.get(path).version > 2)  # noqa: B023


def test_only_one_request_waits_for_a_slow_early_refresh(pair):
    pair.fill("/slow", NO_GRACE)
    time.sleep(PAUSE)
    gate = pair.ours.pages["/slow"].gate = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        try:
            first = pool.submit(pair.ours.get, "/slow")
            until(lambda: pair.ours.fetches("/slow") == 2)
            versions = [{each.version for each in crowd(cache, "/slow")} for cache in pair]
        finally:
            gate.set()
    assert (versions, first.result().version) == ([{1}, {1}], 2)
    assert pair.fetches("/slow") == [2, 1]


@pytest.mark.parametrize("failure", [500, None])
@pytest.mark.parametrize("headers", [HOUR, NO_GRACE])
def test_a_failing_origin_shows_no_sooner_than_without_us(pair, failure, headers):
    path = f"/failing/{failure}/{headers is HOUR}"
    pair.fill(path, headers)
    time.sleep(PAUSE)
    for cache in pair:
        cache.pages[path].statuses = [failure] * 100
        answers = [cache.get(path)]
        time.sleep(0.06)
        answers += [cache.get(path) for _ in range(25)]
        assert {(each.status, each.version) for each in answers} == {(200, 1)}
    # The first copy, its refresh, and at most one more try at each of 4, 8 and 16 hits.
    until(lambda: pair.ours.fetches(path) >= 2)
    assert pair.ours.fetches(path) <= 5
    pair.ours.pages[path].statuses = []
    until(lambda: pair.ours.get(path).version > 1)


@in_plain_varnish
def test_a_rate_limit_or_a_broken_body_does_not_replace_a_young_copy(pair):
    for path in ("/limited", "/broken"):
        pair.fill(path, HOUR)
    time.sleep(PAUSE)
    for cache in pair:
        cache.pages["/limited"].statuses, cache.pages["/broken"].cut_short = [429] * 100, True

    def has_failed(path):
        assert [cache.get(path).version for cache in pair] == [1, 1]
        # A third fetch starts only once the second has ended.
        return pair.ours.fetches(path) >= 3

    until(lambda: has_failed("/limited"))
    until(lambda: has_failed("/broken"))


@in_typical_sites
def test_the_sites_own_retries_run(pair):
    pair.fill("/retried", NO_GRACE)
    time.sleep(PAUSE)
    pair.ours.pages["/retried"].statuses = [502, 502]
    assert pair.ours.get("/retried").version == 4
    pair.stock.pages["/retried/new"] = Page(NO_GRACE, statuses=[502, 502])
    assert pair.stock.get("/retried/new").version == 3


@in_typical_sites
def test_other_lifetimes_and_forbidden_answers_are_left_alone(pair):
    def control(text):
        return {"Cache-Control": f"{text}, stale-while-revalidate=0"}

    # The policy would keep each of these longer.
    expired = {
        "/steady/must": control("max-age=3600, must-revalidate") | LAST_SECOND,
        "/steady/proxy": control("s-maxage=3600, Proxy-Revalidate") | LAST_SECOND,
        "/steady/shorter": control("max-age=3400") | {"Age": "3399"},
        "/steady/playlist": control("public"),
        "/steady/private": control("private, max-age=3600"),
        "/steady/no-store": control("no-store, max-age=3600"),
        "/steady/no-cache": control("no-cache, max-age=3600"),
        "/steady/cookie": NO_GRACE | {"Set-Cookie": "id=1"},
    }
    # It would refresh each of these sooner.
    fresh = {
        "/immutable": control("max-age=31536000, immutable"),
        "/longer": control("max-age=3800"),
        "/must": control("max-age=3600, must-revalidate"),
        "/forged": control("max-age=600") | {"Cacheplan-Budget": "0s", "Cacheplan-TTL": "0s"},
    }
    tuned = {"/steady/tuned": NO_GRACE | LAST_SECOND, "/tuned": control("s-maxage=3550")}
    for path, headers in (expired | fresh | tuned).items():
        pair.fill(path, headers)
    time.sleep(1.1)
    assert {path: pair.served(path) for path in expired | fresh | tuned} == (
        {path: ["miss", "miss"] for path in expired}
        | {path: ["hit", "hit"] for path in fresh}
        | {"/steady/tuned": ["hit", "miss"], "/tuned": ["miss", "hit"]}
    )


@in_typical_sites
def test_the_lifetime_that_the_site_sets_counts(pair):
    pair.fill("/set/tuned", NO_GRACE | {"X-Lifetime": "1h", "Set-Cookie": "id=1"})
    pair.fill("/set/other", NO_GRACE | {"X-Lifetime": "10m"})
    pair.fill("/steady/set", NO_GRACE | {"X-Lifetime": "0.1s"})
    time.sleep(PAUSE)
    assert pair.served("/set/tuned") == ["miss", "hit"]
    assert pair.served("/set/other") == ["hit", "hit"]
    assert pair.served("/steady/set") == ["miss", "miss"]


@in_typical_sites
def test_an_answer_that_outlives_its_lifetime_is_still_fresh_on_arrival(pair):
    controls = {
        "/steady/both": "public, max-age=3600, s-maxage=3600",
        "/steady/browsers-ask": "max-age=0, s-maxage=3600",
    }
    for path, control in controls.items():
        pair.fill(path, {"Cache-Control": control} | LAST_SECOND)

    def fill_within_a_second():
        """Expires counts whole seconds, so an answer that is any later has another lifetime."""
        second = int(time.time())
        pair.ours.pages[path := f"/brief/{second}"] = Page({"Expires": 2})
        pair.ours.get(path)
        return int(time.time()) == second and path

    brief = until(fill_within_a_second)
    pair.fill("/steady/young", HOUR)
    time.sleep(2.1)
    for path, control in controls.items():
        sent = pair.ours.get(path).headers
        age = int(sent["Age"])
        assert age > 3600
        renewed = [control.replace("3600", str(3600 + each)) for each in (age - 1, age)]
        assert sent["Cache-Control"] in renewed
    sent = pair.ours.get(brief).headers
    lifetime = parsedate_to_datetime(sent["Expires"]) - parsedate_to_datetime(sent["Date"])
    assert 0 < lifetime.total_seconds() - int(sent["Age"]) <= 2 <= int(sent["Age"])
    assert pair.ours.get("/steady/young").headers["Cache-Control"] == HOUR["Cache-Control"]


@in_plain_varnish
def test_a_cache_in_front_goes_on_caching_but_not_past_the_longest_age(pair, tmp_path):
    pair.fill("/steady/front", NO_GRACE | LAST_SECOND)
    # With a budget of 1,000 s, this copy's stay ends at the age of 4,599 s.
    pair.fill("/front", NO_GRACE | LAST_SECOND, size=1_000_000)
    front = SiteCache(tmp_path / "front", site_text("plain"), upstream=pair.ours.varnish.port)
    try:
        time.sleep(1.1)
        host = {"Host": pair.ours.varnish.address}
        assert [front.served("/steady/front", host) for _ in range(3)] == ["miss", "hit", "hit"]
        assert front.get("/front", host).headers["Cache-Control"].startswith("max-age=4599,")
    finally:
        front.stop()
    assert pair.served("/steady/front") == ["hit", "miss"]
    assert pair.fetches("/steady/front") == [1, 2]


def test_the_price_is_that_of_the_stored_size_and_survives_a_304(pair, site):
    tagged = NO_GRACE | {"ETag": '"same"'}
    # 100 kB of dots compress to about 150 bytes, which is a budget of 0.15 s, not 100 s.
    pair.fill("/packed", NO_GRACE | {"Content-Encoding": "gzip"}, size=100_000)
    pair.fill("/large", tagged, size=LARGE)
    pair.fill("/text", tagged | {"Content-Type": "text/html"}, size=40)
    pair.fill("/chunked", tagged | {"Transfer-Encoding": "chunked"}, size=LARGE)
    for encoding in ("gzip", "identity"):
        time.sleep(0.25)
        asked = {"Accept-Encoding": encoding}
        served = {path: pair.served(path, asked) for path in ("/packed", "/text", "/chunked")}
        assert served == {path: ["miss", "hit"] for path in served}
    assert pair.served("/large") == ["hit", "hit"]
    expected = b"size 40," if site == "plain" else b"size 10,"
    until(lambda: pair.ours.varnish.log().count(expected) == 3)


def test_each_range_is_a_hit_and_a_refresh_does_not_spoil_a_download(pair):
    # A budget of 10 s lasts for 0.2 s with 100 hits.
    pair.fill("/film", NO_GRACE | {"ETag": '"same"'}, size=10_000)
    time.sleep(0.2)
    for cache in pair:
        ranges = (
            {"Range": f"bytes={at}-{at + 79}", "If-Range": '"same"'} for at in range(0, 10_000, 80)
        )
        parts = [cache.get("/film", headers) for headers in ranges]
        assert {part.status for part in parts} == {206}
        assert b"".join(part.body for part in parts) == b"1 /film ".ljust(10_000, b".")
    ours, stock = pair.fetches("/film")
    assert ours > stock == 1


def test_refreshing_one_variant_leaves_the_others(pair):
    def device(name):
        return {"X-Device": name}

    for cache in pair:
        page = cache.pages["/varied"] = Page(NO_GRACE | {"Vary": "Accept-Encoding, X-Device"})
        page.headers["ETag"] = '"same"'
        for name, page.size in (("phone", 100), ("tablet", LARGE), ("desk", LARGE)):
            cache.get("/varied", device(name))
    time.sleep(PAUSE)
    assert pair.served("/varied", device("phone")) == ["miss", "hit"]
    assert pair.fetches("/varied") == [4, 3]
    assert pair.ours.pages["/varied"].fetches[-1][1]["If-None-Match"] == '"same"'
    for name in ("tablet", "desk"):
        assert pair.served("/varied", device(name)) == ["hit", "hit"]

    # A failed refresh of a variant shows no sooner than without us.
    time.sleep(PAUSE)
    pair.ours.pages["/varied"].statuses = [500] * 20
    answers = [pair.ours.get("/varied", device("phone")) for _ in range(10)]
    assert {(each.status, each.version) for each in answers} == {(200, 1)}


@in_plain_varnish
def test_a_variant_is_timed_by_the_hits_of_the_copy_before(pair):
    varied = NO_GRACE | {"Vary": "X-Device"}
    pair.fill("/steady/varied", varied | LAST_SECOND)
    time.sleep(1.1)
    # The first copy has its own lifetime, and the site's grace. The second has the policy's.
    assert pair.served("/steady/varied") == ["miss", "miss"]
    time.sleep(1.1)
    assert pair.served("/steady/varied") == ["hit", "miss"]


@pytest.mark.parametrize("vary", ["Accept-Encoding", "X-Device"])
@in_typical_sites
def test_purges_and_bans_hold(pair, site, vary):
    for method in ("PURGE", "BAN") if site == "magazine" else ("PURGE",):
        for path in (f"/steady/{method}/{vary}", f"/{method}/{vary}"):
            pair.fill(path, NO_GRACE | {"Vary": vary})
            time.sleep(PAUSE)
            assert [cache.get(path, method=method).status for cache in pair] == [200, 200]
            assert pair.served(path) == ["miss", "miss"]
            assert pair.fetches(path) == [2, 2]


@in_typical_sites
def test_esi_fragments_are_copies_of_their_own(pair):
    for cache in pair:
        cache.pages["/fragment"] = Page(NO_GRACE)
    esi = HOUR | {"Surrogate-Control": 'content="ESI/1.0"'}
    for cache in pair:
        cache.pages["/steady/esi"] = Page(esi, text='<esi:include src="/fragment"/>', size=0)
        cache.get("/steady/esi")
    time.sleep(PAUSE)
    bodies = [cache.get("/steady/esi").body.rstrip(b". ") for cache in pair]
    assert bodies == [b"1 /steady/esi 2 /fragment", b"1 /steady/esi 1 /fragment"]


def test_private_requests_pass_and_clients_cannot_steer_us(pair):
    pair.fill("/steady/account", HOUR)
    for headers in ({"Cookie": "logged_in=1"}, {"Authorization": "Basic YTpi"}):
        forged = {"Cacheplan-Restart": "yes", "Cacheplan-Refresh": "early wait"}
        assert pair.served("/steady/account", headers | forged) == ["miss", "miss"]
    assert [cache.get("/steady/account").version for cache in pair] == [1, 1]
    sent = [name for _, headers in pair.ours.pages["/steady/account"].fetches for name in headers]
    assert not re.search("(?i)cacheplan", " ".join(sent))
