"""A refresh that the priced rule starts early may fail, and clients must not notice."""

import time
from contextlib import ExitStack

import pytest
from edge.site_caches import Page, Pair, SiteCache, site_text
from waiting import until

from cacheplan.edge import varnish_config

# A copy of 100 bytes has a budget of 0.1 s.
POLICY = 'format = 1\npolicy = "priced"\nprice = 0.001\nttl = "1h"\n'
SITE = """
sub vcl_recv {
    # As in Varnish's own guide: a short grace while the origin is thought to be healthy.
    if (req.url ~ "^/limited/long") { set req.grace = 1s; }
    if (req.url ~ "^/limited/none") { set req.grace = 0s; }
    if (req.restarts == 0) { unset req.http.X-Retried; }
}
sub vcl_deliver {
    if (req.url == "/again" && resp.status == 503 && !req.http.X-Retried) {
        set req.http.X-Retried = "yes";
        return (restart);
    }
}
"""
HOUR = {"Cache-Control": "max-age=3600"}
NO_GRACE = {"Cache-Control": "max-age=3600, stale-while-revalidate=0"}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder, site = tmp_path_factory.mktemp("early"), SITE + site_text("plain")
    (folder / "policy.toml").write_text(POLICY)
    vcls = {"ours": varnish_config(policy=folder / "policy.toml") + site, "stock": site}
    with ExitStack() as stack:
        caches = []
        for name, vcl in vcls.items():
            caches.append(SiteCache(folder / name, vcl))
            stack.callback(caches[-1].stop)
        yield Pair(*caches)


def test_the_request_that_waits_gets_the_old_copy_if_the_new_body_is_cut_short(pair):
    pair.fill("/cut", NO_GRACE)
    time.sleep(0.15)
    for cache in pair:
        cache.pages["/cut"].cut_short = True
    assert [cache.get("/cut").version for cache in pair] == [1, 1]
    assert pair.fetches("/cut") == [2, 1]


@pytest.mark.parametrize("path", ["/limited/long", "/limited/none"])
def test_a_limit_on_grace_does_not_shorten_the_copys_own_lifetime(pair, path):
    pair.fill(path, HOUR)
    for cache in pair:
        cache.pages[path].statuses = [500] * 10
    for pause in (0.15, 1.1):
        time.sleep(pause)
        answers = [cache.get(path) for cache in pair]
        assert [(each.status, each.version) for each in answers] == [(200, 1), (200, 1)]
    until(lambda: pair.fetches(path) == [2, 1])


def test_under_a_limit_on_grace_a_refresh_that_succeeds_replaces_the_copy(pair):
    pair.fill(path := "/limited/long/healthy", HOUR)
    until(lambda: pair.ours.get(path).version >= 3)
    assert pair.stock.get(path).version == 1


def test_the_sites_own_restart_runs_when_a_header_guards_it(pair):
    # With a budget of 20 s, twenty hits make this copy due soon after its own lifetime.
    for cache in pair:
        cache.pages["/again"] = Page(NO_GRACE | {"Age": "3599"}, size=20_000)
        until(lambda cache=cache: len({cache.get("/again").version for _ in range(21)}) == 1)
    time.sleep(2.1)
    for cache in pair:
        cache.pages["/again"].statuses = [503]
        assert cache.get("/again").status == 200
        assert not cache.pages["/again"].statuses
