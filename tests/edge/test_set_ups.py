"""Varnish as it is really deployed: behind a proxy, before a fussy origin, with a user's VCL."""

import asyncio
import threading
from contextlib import closing
from pathlib import Path

import pytest
from edge.servers import SECRET, Nginx, Varnish
from edge.site_caches import site_text
from waiting import until

from cacheplan.edge.edges import Edge, parse_address
from cacheplan.edge.keys import key_of
from cacheplan.edge.options import ConnectionOptions
from cacheplan.edge.varnish.cache import VarnishCache

BROWSER = {"User-Agent": "Mozilla/5.0", "Accept": "text/html", "Accept-Language": "fr"}


def test_a_default_nginx_before_varnish(plan, varnish, launch, apply):
    proxy = launch(Nginx, varnish.address, seconds=None).url
    names = [f"assets/a/fairly/long/path/number-{number}.jpg" for number in range(300)]
    assert apply(plan(*[(name, 0, 3) for name in names]), proxy, 0).figures("fetched") == (300,)

    # A URL that the proxy cannot pass fails alone, and spoils no later run.
    run = apply(plan(("x" * 5000, 0, 3), ("a", 0, 3)), proxy, 0)
    assert run.figures("dropped", "fetched", "failed") == (300, 1, 1)
    assert "proxy_buffer_size" in run.err
    assert apply(plan(), proxy, 0).figures("dropped", "error") == (1, None)


def test_an_origin_that_insists_on_https(plan, origin, varnish, apply, monkeypatch):
    def redirect_plain_http(path):
        secure = origin.seen[-1][1]["X-Forwarded-Proto"] == "https"
        origin.statuses[path] = 200 if secure else 301

    origin.before_answer = redirect_plain_http
    assert apply(plan(("https://a.test/a", 0, 3)), varnish, 0).code == 0
    assert apply(plan(("b", 0, 3)), varnish, 0, "--host", "https://a.test").code == 0
    folder = plan(("c", 0, 3))
    assert "give --header 'X-Forwarded-Proto: https'" in apply(folder, varnish, 0).errors["c"]

    monkeypatch.setenv("KEY", "hunter2")
    headers = ["--header", "X-Forwarded-Proto: https", "--header", "x-key: Bearer ${KEY}$$"]
    assert apply(folder, varnish, 0, *headers).code == 0
    sent = origin.seen[-1][1]
    assert (sent["X-Key"], sent["Accept"]) == ("Bearer hunter2$", "*/*")
    assert sent["User-Agent"] == "cacheplan-controller"


@pytest.mark.parametrize("mode", [[], ["--hybrid"]])
def test_cookies_that_no_answer_depends_on(mode, plan, origin, start_varnish, apply, cacheplan):
    assert "--ignore-cookie" in cacheplan("varnish-config", "--origin", origin.address).err
    varnish = start_varnish("--ignore-cookie", "consent.*", *mode)
    apply(plan(("a", 0, 3)), varnish, 0)
    for cookie in ("_ga=GA1.2.3", "_ga_X1=1; _gid=2;consent.v2=yes"):
        assert varnish.get("/a", {"Cookie": cookie}).hit
    for cookie in ("_ga=1; id=7", "id=7; _ga=1", "my_ga=1", "_game=1", "consent-v2=1"):
        assert not varnish.get("/a", {"Cookie": cookie}).hit
    assert not any(varnish.get("/b", {"Cookie": "_ga=1"}).hit for _ in range(2))
    assert origin.seen[-1][1]["Cookie"] == "_ga=1"


def test_a_vary_that_browsers_miss_is_warned_of_and_mended(plan, origin, start_varnish, apply):
    origin.headers["/a"] = origin.headers["/b"] = {"Vary": "accept, Accept-Encoding, User-Agent"}
    folder, plain = plan(("a", 0, 3), ("b", 0, 3)), start_varnish()
    run = apply(folder, plain, 0)
    assert (run.code, len(run.err.splitlines())) == (0, 2)
    assert "--ignore-vary Accept," in run.err
    assert "--ignore-vary User-Agent," in run.err
    assert not plain.get("/a", BROWSER).hit

    mended = start_varnish("--ignore-vary", "Accept", "--ignore-vary", "user-agent")
    assert apply(folder, mended, 0).err == ""
    answer = mended.get("/a", BROWSER)
    assert (answer.hit, answer.headers["Vary"]) == (True, "Accept-Encoding")


def test_vary_on_host_fetches_once_and_leaks_nothing(plan, origin, start_varnish, apply):
    varnish = start_varnish("--store", "2MiB")
    origin.headers["/a"], origin.sizes["/a"] = {"Vary": "Host"}, 600_000
    folder = plan(*[("a", slot, slot) for slot in range(6)], slots=6)
    for slot in [0, *range(6)]:
        assert apply(folder, varnish, slot, "--host", "a.test").err == ""
    assert origin.take_paths() == {"/a": 6}
    assert varnish.get("/a", {"Host": "a.test"}).hit
    assert "give --host" in apply(folder, varnish, 0).err


@pytest.mark.parametrize("mode", [[], ["--hybrid"]])
def test_the_users_own_vcl_hash_counts(mode, plan, origin, start_varnish, apply):
    own = """sub vcl_hash {
        hash_data(req.http.Accept-Language);
        hash_data(req.http.X-Forwarded-Proto);
    }"""
    varnish = start_varnish(*mode, appended=own)
    folder = plan(("https://a.test/a", 0, 0))
    assert "your vcl_hash adds to the key" in apply(folder, varnish, 0).err
    english = ("--header", "Accept-Language: en")
    assert apply(folder, varnish, 0, *english).err == ""

    def hit(language):
        headers = {"Host": "a.test", "X-Forwarded-Proto": "https", "Accept-Language": language}
        return varnish.get("/a", headers).hit

    assert [hit("en"), hit("fr"), hit("de")] == [True, False, False]
    assert apply(folder, varnish, 1, *english).figures("dropped") == (1,)
    assert not hit("en")


def test_a_copy_of_the_built_in_vcl_hash_is_harmless(plan, start_varnish, apply):
    own = "sub vcl_hash { hash_data(req.url); hash_data(req.http.Host); return (lookup); }"
    varnish = start_varnish(appended=own)
    assert apply(plan(("http://a.test/a", 0, 3)), varnish, 0).err == ""
    assert varnish.get("/a", {"Host": "a.test"}).hit


@pytest.mark.parametrize("kind", ["varnish", "nginx"])
def test_a_slow_origin_never_has_more_fetches_than_connections(
    kind, plan, origin, apply, request, time_out_once
):
    time_out_once(lambda: len(origin.seen) >= 2)
    server, release = request.getfixturevalue(kind), threading.Event()
    origin.before_answer = lambda _: release.wait(60)
    folder = plan(*[(f"n{number}", 0, 3) for number in range(12)])
    run = apply(folder, server, 0, "--connections", 2, "--timeout", "0.4s")
    under_way = len(origin.seen)
    release.set()
    assert (run.code, len(run.errors), under_way) == (1, 12, 2)


@pytest.mark.parametrize("mode", ["owned", "hybrid"])
def test_the_vcl_of_version_1_0_still_obeys(mode, plan, origin, launch, apply):
    vcl = (Path(__file__).parent / "frozen" / f"{mode}.vcl").read_text()
    vcl = vcl.replace("origin.test", "127.0.0.1").replace("8080", str(origin.server_port))
    varnish = launch(Varnish, vcl)
    folder = plan(("a", 0, 0), ("a", 1, 3), ("https://a.test/b", 0, 0), ("c", 0, 3))
    assert apply(folder, varnish, 0, "--header", "X-Key: 1").figures("fetched") == (3,)
    assert varnish.get("/b", {"Host": "a.test"}).hit
    origin.version = 1
    run = apply(folder, varnish, 1)
    assert (run.err, run.figures("kept", "dropped", "fetched")) == ("", (1, 1, 1))
    assert [varnish.get(path).version for path in ("/a", "/c")] == [1, 0]
    assert not varnish.get("/b", {"Host": "a.test"}).hit


@pytest.mark.parametrize("mode", [[], ["--hybrid"]])
def test_a_plan_inside_a_sites_own_vcl(mode, plan, origin, start_varnish, apply):
    """Its ESI, bans and purges reach every kind of copy, and it rewrites a request only once."""
    rewriting = 'sub vcl_recv { set req.url = regsub(req.url, "^/old", ""); }\n'
    varnish = start_varnish(*mode, appended=site_text("magazine") + rewriting)
    origin.headers["/page"] = {"Surrogate-Control": 'content="ESI/1.0"'}
    names = ["/page", "/purged", "/banned", "http://a.test/purged"]
    assert apply(plan(*[(name, 0, 3) for name in names]), varnish, 0).figures("fetched") == (4,)
    answer = varnish.get("/old/page", {"Cookie": "basket=1"})
    assert (answer.hit, answer.headers["Surrogate-Control"]) == (True, None)
    origin.take_paths()
    varnish.get("/old/old/unplanned")
    assert origin.take_paths() == {"/old/unplanned": 1}

    host = {"Host": "a.test"}
    for path, method in (("/purged", "PURGE"), ("/banned", "BAN"), ("/ordinary", "PURGE")):
        varnish.get(path, host)
        assert varnish.get(path, host).hit == (bool(mode) or path != "/ordinary")
        assert varnish.get(path, host, method).status == 200
        assert not varnish.get(path, host).hit
    until(lambda: b"cacheplan: planned copy, stamp " in varnish.log())


def test_a_plan_holds_only_what_may_outlive_its_lifetime(plan, origin, varnish, apply):
    origin.headers = {
        "/must": {"Cache-Control": "max-age=60, must-revalidate"},
        "/proxy": {"Cache-Control": "s-maxage=60, proxy-revalidate"},
        "/aged": {"Cache-Control": "max-age=60", "Age": "59"},
    }
    run = apply(plan(*[(path, 0, 3) for path in origin.headers]), varnish, 0)
    assert {path for path, error in run.errors.items() if "revalidate" in error} == {
        "/must",
        "/proxy",
    }
    assert varnish.hits("must", "proxy", "aged") == {"aged"}

    # What outlives its lifetime is still fresh on arrival.
    until(lambda: int(varnish.get("/aged").headers["Age"]) >= 60)
    sent = varnish.get("/aged").headers
    assert int(sent["Cache-Control"].removeprefix("max-age=")) - int(sent["Age"]) in (59, 60)
    assert not [name for name in sent if "cacheplan" in name.lower()]


async def expire(varnish, name):
    edge, options = Edge(parse_address(varnish.address)), ConnectionOptions(SECRET.encode())
    cache = VarnishCache(edge, options, print)
    with closing(cache.client.pool):
        await cache.purge(key_of(name))


def test_an_expiry_reaches_every_spelling_of_a_host(start_varnish, origin, tmp_path, cacheplan):
    (tmp_path / "policy.toml").write_text('format = 1\npolicy = "priced"\nprice = 1\nttl = "1h"\n')
    options = ["--hybrid", "--policy", tmp_path / "policy.toml"]
    said = cacheplan("varnish-config", "--origin", origin.address, *options).err
    assert "default_ttl=14400" in said
    assert "deletes the copy" in said
    varnish = start_varnish(*options)
    for host in ("example.org:443", "EXAMPLE.org:80", "example.org."):
        assert [varnish.get("/a", {"Host": host}).hit for _ in range(2)] == [False, True]
        asyncio.run(expire(varnish, "http://example.org/a"))
    assert not varnish.get("/a", {"Host": "example.org."}).hit
