"""The priced rule in VCL alone. A busy machine only lengthens a pause, which these tests allow."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from edge.servers import Varnish

from cacheplan.logs.urls import Naming
from cacheplan.scenario.url_rules import UrlRule, first_match

# At this price a copy of 100 bytes may serve 0.1 s of age, so one pause makes it due.
POLICY = 'format = 1\npolicy = "priced"\nprice = 0.001\nttl = "1h"\nusual_size = 100\n'
PAUSE = 0.15


@pytest.fixture
def start(tmp_path, origin, launch, cacheplan):
    def start(settings="", own=None):
        """`own` is the user's VCL, which includes ours."""
        (tmp_path / "policy.toml").write_text(POLICY + settings, encoding="utf-8")
        backend = ["--origin", origin.address] if own is None else []
        run = cacheplan("varnish-config", "--policy", tmp_path / "policy.toml", *backend)
        assert (run.code, run.err) == (0, "")
        if own is None:
            return launch(Varnish, run.out, secret=None)
        (tmp_path / "priced.vcl").write_text(run.out)
        head = f'vcl 4.0;\nimport std;\nbackend mine {{ .host = "{origin.address}"; }}\n'
        return launch(Varnish, f'{head}include "{tmp_path}/priced.vcl";\n{own}', secret=None)

    return start


def refreshed(varnish, origin, paths, headers=None):
    """Those of `paths` whose second request, after a pause, gets the origin's new version."""
    for path in paths:
        varnish.get(path, headers)
    time.sleep(PAUSE)
    origin.version += 1
    return {path for path in paths if varnish.get(path, headers).version == origin.version}


def rules(*tables):
    rows = (f"[[rule]]\npattern = {json.dumps(pattern)}\n{rest}\n" for pattern, rest in tables)
    return "".join(rows)


def test_size_weight_and_longest_age_decide(start, origin):
    varnish = start(
        rules(
            ("/static/*", "weight = 0"),
            ("/urgent/*", "weight = 10000"),
            ("/capped", 'weight = 0\nlongest_age = "0.1s"'),
            ("/never", "ttl = 0"),
        )
    )
    origin.sizes = dict.fromkeys(["/large", "/urgent/large", "/chunked"], 1_000_000)
    origin.headers["/chunked"] = {"Transfer-Encoding": "chunked"}
    due = {"/small", "/urgent/large", "/chunked", "/capped", "/never"}
    assert refreshed(varnish, origin, [*due, "/large", "/static/small"]) == due
    assert not [name for name in varnish.get("/small").headers if "cacheplan" in name.lower()]


def test_a_refresh_is_conditional_and_replaces_the_old_copy(start, origin):
    varnish = start(rules(("/capped", 'weight = 0\nlongest_age = "0.1s"')))
    origin.headers = {path: {"ETag": '"same"'} for path in ("/a", "/capped")}
    for _ in range(4):
        assert refreshed(varnish, origin, ["/a", "/capped", "/b"]) == {"/b"}
    for path in origin.headers:
        conditions = [
            headers["If-None-Match"] for asked, headers, _ in origin.seen if asked == path
        ]
        assert len(conditions) >= 5
        assert conditions == [None] + ['"same"'] * (len(conditions) - 1)
    varnish.wait_for_objects(at_most=3)


def test_a_crowd_causes_one_fetch(start, origin):
    varnish, release = start(), threading.Event()
    varnish.get("/a")
    time.sleep(PAUSE)
    origin.version, origin.seen, origin.sizes["/a"] = 1, [], 1_000_000
    origin.before_answer = lambda _: release.wait(60)
    threading.Timer(0.5, release.set).start()
    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(varnish.get, ["/a"] * 20))
    assert {answer.status for answer in answers} == {200}
    assert max(answer.version for answer in answers) == 1
    assert origin.take_paths() == {"/a": 1}


def test_a_failed_refresh_serves_the_old_copy(start, origin):
    varnish, paths = start(), ["/broken", "/silent", "/gone"]
    for path in paths:
        varnish.get(path)
    time.sleep(PAUSE)
    origin.version, origin.statuses = 1, {"/broken": 500, "/gone": 404}
    origin.faults = {"/silent": "hang up"}
    for _ in range(2):
        answers = [varnish.get(path) for path in paths]
        assert [(each.status, each.version) for each in answers] == [(200, 0), (200, 0), (404, 1)]


def test_the_origins_own_headers(start, origin):
    varnish = start()
    origin.headers = {
        "/private": {"Cache-Control": "private, max-age=9000"},
        "/no-store": {"Cache-Control": "no-store"},
        "/cookie": {"Set-Cookie": "id=1"},
        "/expired": {"Cache-Control": "max-age=0"},
    }
    origin.sizes = dict.fromkeys([*origin.headers, "/aged"], 1_000_000)
    due = {*origin.headers, "/hour"}
    origin.headers["/hour"] = {"Cache-Control": "max-age=3600"}
    origin.headers["/shorter"] = {"Cache-Control": "max-age=600", "Cacheplan-Budget": "0s"}
    origin.headers["/aged"] = {"Cache-Control": "max-age=3600", "Age": "3000"}
    assert refreshed(varnish, origin, origin.headers) == due
    assert varnish.get("/hour").headers["Cache-Control"] == "max-age=3600"


def test_it_sits_beside_a_users_vcl(start, origin):
    own = """
        sub vcl_recv { set req.url = "/v2" + req.url; unset req.http.Cookie; return (hash); }
        sub vcl_hash { hash_data(req.http.Accept-Language); }
        sub vcl_hit { return (deliver); }
        sub vcl_backend_response {
            unset beresp.http.Set-Cookie;
            set beresp.ttl = 1h;
            if (bereq.url == "/v2/shorter") { set beresp.ttl = 10m; }
            if (bereq.url == "/v2/early") { return (deliver); }
        }
        sub vcl_deliver { set resp.http.TTL = obj.ttl; return (deliver); }
    """
    varnish = start(own=own)
    origin.headers["/v2/a"] = {"Set-Cookie": "id=1", "Cache-Control": "max-age=0"}
    paths = ["/a", "/early", "/shorter"]
    assert refreshed(varnish, origin, paths, {"Cookie": "id=1"}) == {"/a", "/early"}
    assert origin.take_paths() == {"/v2/a": 2, "/v2/early": 2, "/v2/shorter": 1}
    hours = [round(float(varnish.get(path).headers["TTL"]) / 3600, 1) for path in paths]
    assert hours == [4, 1, 0.2]
    assert varnish.get("/shorter", {"Accept-Language": "fr"}).version == 1


def test_patterns_match_as_in_the_replay_and_inject_nothing(start, origin):
    patterns = ["*.jpg", "/a?x=*", "http://*.b.test/h/*", '/q"){return(fail);}#@COST@é', "/%22+(*"]
    varnish = start(rules(*((pattern, "weight = 0") for pattern in patterns)))
    paths = ["/a.jpg", "/a.jpg?w=1", "/ajpg", "/?a.jpg", "/a?x=1", "/a", "/h/1", "/%22+(x", "/q"]
    names = pl.Series([f"http://www.b.test{path}" for path in paths])
    found = first_match([UrlRule(pattern) for pattern in patterns], names, None)
    unmatched = {path for path, rule in zip(paths, found, strict=True) if rule == len(patterns)}
    assert unmatched == {"/ajpg", "/?a.jpg", "/a", "/q"}
    assert refreshed(varnish, origin, paths, {"Host": "WWW.b.test"}) == unmatched
    assert refreshed(varnish, origin, ["/h/1"], {"Host": "c.test"}) == {"/h/1"}


@pytest.mark.parametrize(
    ("setting", "naming"),
    [
        ("drop_query = true", Naming(drop_query=True)),
        ('ignore_param = ["utm_*", "\\"}"]', Naming(ignore_param=("utm_*", '"}'))),
    ],
)
def test_urls_share_a_copy_as_they_shared_a_name(setting, naming, start, origin):
    varnish = start(setting + "\n" + rules(("*", "weight = 0")))
    urls = ["/a?utm_x=1", "/a", "/a?", "/a?b=1&utm_x&c=2", "/a?utm_y=&b=1&c=2", "/a?autm_x=1"]
    urls += ["/a&utm_x=1", "/a&", "/a?b=1&c=2&utm_z=?"]
    first_with_name = {}
    for url, name in zip(urls, naming.of(pl.Series(urls)), strict=True):
        varnish.get(url)
        first_with_name.setdefault(name, url)
    assert origin.take_paths() == dict.fromkeys(first_with_name.values(), 1)
    varnish.get("/a?utm_x=1", method="POST")
    assert origin.take_paths() == {"/a?utm_x=1": 1}
