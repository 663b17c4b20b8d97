"""What the priced rule's VCL does with a policy's prices, classes, URL rules and names.

A busy machine only lengthens a pause, which these tests allow. `test_do_no_harm.py` sets the same
VCL beside a Varnish without it.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import polars as pl
import pytest
from edge.site_caches import Page, SiteCache, site_text
from waiting import until

from cacheplan import InputWarning
from cacheplan.edge import varnish_config
from cacheplan.logs import Naming
from cacheplan.policies import PolicyFile, PricedRule
from cacheplan.scenario.url_rules import UrlRule, first_match

# At this price a copy of 100 bytes has a budget of 0.1 s, so one pause makes it due.
HOURLY = PricedRule(
    price=0.001, by="size", ttl=3600, longest_age=14_400, usual_size=100, slot_seconds=300
)
PAUSE = 0.15
LARGE = 3_000_000


def with_urls(*url_rules):
    return replace(HOURLY, url_rules=url_rules)


@pytest.fixture
def start(tmp_path):
    """Starts a Varnish with a TTL of an hour and no grace, so a due copy is waited for."""
    started = []

    def start(*rules, own=None, naming=None, **options):
        policy = PolicyFile(policy="priced", rules=rules, naming=naming or Naming())
        vcl = varnish_config(policy=policy, **options) + (own or site_text("plain"))
        started.append(SiteCache(tmp_path / "varnish", vcl, "-t 3600 -p default_grace=0"))
        return started[-1]

    yield start
    for cache in started:
        cache.stop()


def refreshed(cache, urls, headers=None):
    """Those of `urls` whose second request, after a pause, goes to the origin."""
    for url in urls:
        cache.get(url, headers)
    time.sleep(PAUSE)
    return {url for url in urls if cache.served(url, headers) == "miss"}


def test_size_weight_hits_and_longest_age_decide(start):
    cache = start(
        with_urls(
            UrlRule("/static/*", weight=0),
            UrlRule("/urgent/*", weight=30_000),
            UrlRule("/capped", 3600, 3600, weight=0),
            UrlRule("/alone", leave_alone=True),
            UrlRule("/never", ttl=0),
        )
    )
    for path in ("/large", "/urgent/large"):
        cache.pages[path].size = LARGE
    for path in ("/capped", "/static/old"):
        cache.pages[path].headers = {"Cache-Control": "max-age=3600", "Age": "3599"}
        cache.get(path)
    due = {"/small", "/urgent/large"}
    assert refreshed(cache, [*due, "/large", "/static/small", "/alone", "/never"]) == due

    # A budget of 100 s is spent at the first hit with age * (1 + earlier hits / 2) > 100 s.
    cache.pages["/busy"].size = 100_000
    before_fetch = time.monotonic()
    cache.get("/busy")
    after_fetch = time.monotonic()
    time.sleep(1)
    for earlier in range(1000):
        least_age = time.monotonic() - after_fetch
        if cache.served("/busy") == "miss":
            break
        assert least_age * (1 + earlier / 2) < 100.2
    assert (time.monotonic() - before_fetch) * (1 + earlier / 2) > 100
    assert [cache.served(path) for path in ("/capped", "/static/old")] == ["miss", "hit"]


def test_each_class_of_lifetime_has_its_own_rule(start):
    free = replace(HOURLY, ttl=600, longest_age=2400, price=1e30)
    by_request = replace(HOURLY, ttl=60, longest_age=240, by="requests", price=0.1)
    first = with_urls(UrlRule("/mine/*", leave_alone=True), UrlRule("/minute/*", 60, weight=0))
    cache = start(first, free, by_request)
    lifetimes = {"/hour": 3600, "/mine/hour": 3600, "/ten": 600, "/other": 1800}
    lifetimes |= {"/one": 60, "/mine/one": 60, "/minute/one": 60, "/minute/hour": 3600}
    for path, seconds in lifetimes.items():
        size = LARGE if seconds == 60 else 100
        cache.pages[path] = Page({"Cache-Control": f"max-age={seconds}"}, size)
    assert refreshed(cache, lifetimes) == {"/hour", "/one", "/mine/one"}


def test_a_crowd_causes_one_fetch_and_the_old_copy_goes(start):
    cache = start(HOURLY)
    cache.get("/a")
    time.sleep(PAUSE)
    page = cache.pages["/a"]
    page.size, page.gate = LARGE, threading.Event()
    with ThreadPoolExecutor(20) as pool:
        try:
            asked = [pool.submit(cache.get, "/a") for _ in range(20)]
            # The origin answers only when Varnish has looked up every request.
            until(lambda: page.fetches and looked_up(cache) >= 20)
        finally:
            page.gate.set()
    assert {each.result().status for each in asked} == {200}
    assert max(each.result().version for each in asked) == cache.fetches("/a") == 2
    cache.varnish.wait_for_objects(at_most=1)


def looked_up(cache):
    """Each lookup that finds a copy is logged as a hit, even if the request then restarts."""
    return cache.varnish.log().count(b" Hit ")


def test_the_sites_own_limit_on_grace_counts(start):
    own = """
        sub vcl_recv { if (req.url == "/limited") { set req.grace = 10ms; } }
        sub vcl_backend_response { set beresp.grace = 1d; }
    """
    cache = start(HOURLY, own=own + site_text("plain"))
    assert refreshed(cache, ["/limited", "/free"]) == {"/limited"}
    until(lambda: cache.fetches("/free") == 2)


def test_a_site_that_returns_without_calling_us(start):
    """The origin's lifetime is taken over. What we cannot see in time is left alone."""
    cache = start(with_urls(UrlRule("/steady", weight=0)), own=site_text("shop", edited=False))
    hour = {"Cache-Control": "max-age=3600, stale-while-revalidate=0"}
    cache.pages["/origins"] = Page(hour)
    cache.pages["/steady"] = Page(hour | {"Age": "3599"})
    cache.pages["/varied"] = Page(hour | {"Vary": "Origin"})
    for lifetime in ("10m", "1h", "4h"):
        cache.pages[f"/{lifetime}"] = Page(hour | {"X-Lifetime": lifetime})
    assert refreshed(cache, list(cache.pages)) == {"/origins"}
    time.sleep(1)
    assert cache.served("/steady") == "hit"


def test_a_site_that_computes_from_the_lifetime_asks_for_it_back(start):
    own = """sub vcl_backend_response {
        call cacheplan_restore;
        set beresp.http.X-Lifetime = beresp.ttl;
    }"""
    cache = start(HOURLY, own=own + site_text("plain"))
    assert cache.get("/a").headers["X-Lifetime"] == "3600.000"
    assert refreshed(cache, ["/a"]) == {"/a"}


def test_patterns_match_as_in_the_replay_and_inject_nothing(start):
    patterns = ["*.jpg", "/a?x=*", "http://*.b.test/h/*", '/q"){return(fail);}#@KEY@é', "/%22+(*"]
    cache = start(with_urls(*(UrlRule(pattern, weight=0) for pattern in patterns)))
    paths = ["/a.jpg", "/a.jpg?w=1", "/ajpg", "/?a.jpg", "/a?x=1", "/a", "/h/1", "/%22+(x", "/q"]
    names = pl.Series([f"http://www.b.test{path}" for path in paths])
    found = first_match([UrlRule(pattern) for pattern in patterns], names, None)
    unmatched = {path for path, rule in zip(paths, found, strict=True) if rule == len(patterns)}
    assert unmatched == {"/ajpg", "/?a.jpg", "/a", "/q"}
    assert refreshed(cache, paths, {"Host": "WWW.b.test:443"}) == unmatched
    for host in ("c.test", "www.b.test:8080"):
        assert refreshed(cache, ["/h/1"], {"Host": host}) == {"/h/1"}


@pytest.mark.parametrize("naming", [Naming(drop_query=True), Naming(ignore_param=("utm_*", '"}'))])
def test_with_trim_key_urls_share_a_copy_as_they_shared_a_name(naming, start):
    redirect = """
        sub vcl_recv { if (req.url ~ "^/moved") { return (synth(301)); } }
        sub vcl_synth { set resp.http.Location = "https://a.test" + req.url; }
    """
    steady, own = with_urls(UrlRule("*", weight=0)), redirect + site_text("magazine")
    with pytest.warns(InputWarning, match="out of the cache key"):
        cache = start(steady, own=own, naming=naming, trim_key=True)
    urls = ["/a?utm_x=1", "/a", "/a?b=1&c=2&utm_x", "/a?b=1&c=2&utm_y=", "/a?autm_x=1"]
    urls += ["/a&utm_x=1", "/a&", "/a?b=1&c=2&utm_z=?"]
    first_with_name = {}
    for url, name in zip(urls, naming.of(pl.Series(urls)), strict=True):
        assert cache.get(url).body.split()[1].decode() == first_with_name.setdefault(name, url)
    assert b"/a?utm_y=1" in cache.get("/a?utm_y=1", method="POST").body
    assert cache.get("/moved?utm_y=1").headers["Location"] == "https://a.test/moved?utm_y=1"

    cache.pages["/story"].statuses = [502]
    assert cache.get("/story?utm_x=1").body.startswith(b"2 /story?utm_x=1")
    assert cache.served("/story") == "hit"
    cache.get("/story", method="BAN")
    assert cache.served("/story") == "miss"


def test_the_command_changes_the_key_only_when_asked(cacheplan, tmp_path):
    def config(setting, *options):
        policy = tmp_path / "policy.toml"
        policy.write_text(f'format = 1\npolicy = "priced"\nprice = 1\nttl = "1h"\n{setting}')
        return cacheplan("varnish-config", "--policy", policy, *options)

    plain, measured = config(""), config('ignore_param = ["utm_*"]')
    assert "warning" not in plain.err
    assert measured.out == plain.out
    assert "without the parameters utm_*" in measured.err
    assert "vcl_hash" not in plain.out
    assert "vcl_hash" in config("drop_query = true", "--trim-key").out
    refused = config("", "--trim-key")
    assert refused.code
    assert "--trim-key needs a --policy" in refused.err
