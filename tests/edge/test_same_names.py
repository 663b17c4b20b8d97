"""`tune`, `run` and the VCL give each request the same name and the same URL rule."""

import json
import re
import time
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import pytest
from edge.plans import save_edges
from edge.servers import Varnish

from cacheplan import tune
from cacheplan.edge import run_policy, varnish_config

pytestmark = pytest.mark.filterwarnings("ignore::cacheplan.InputWarning")


class Case(NamedTuple):
    scheme: str
    host: str  # as the client sends it
    target: str
    name: str  # without its scheme
    weight: int  # of the rule that applies; a copy of weight 0 is never refreshed early


SITE = "www.example.org"
WEIGHTS = {
    "https://WWW.example.org:443/api/*": 2,
    "http://*.example.org:8080/*": 3,
    "/search?q=*": 4,
    "*.json": 5,
    "*": 0,
}
CASES = [
    Case("https", SITE, "/api/a", f"{SITE}/api/a", 2),
    Case("http", "WWW.Example.org:443", "/api/a", f"{SITE}/api/a", 2),
    Case("http", f"{SITE}.:80", "/api/b?x=1", f"{SITE}/api/b?x=1", 2),
    Case("https", f"{SITE}:443", "/api/%7e/../c", f"{SITE}/api/%7e/../c", 2),
    Case("https", SITE, "/API/a", f"{SITE}/API/a", 0),
    Case("https", SITE, "/search?q=1", f"{SITE}/search?q=1", 4),
    Case("https", SITE, "/search?p=1&q=1", f"{SITE}/search?p=1&q=1", 0),
    Case("https", SITE, "/search?utm_a=1&q=2", f"{SITE}/search?q=2", 4),
    Case("https", SITE, "/a.json?v=2&utm_b", f"{SITE}/a.json?v=2", 5),
    Case("https", SITE, "/a?v.json", f"{SITE}/a?v.json", 0),
    Case("http", f"{SITE}:8080", "/api/a", f"{SITE}:8080/api/a", 3),
    Case("http", f"{SITE}:8081", "/api/a", f"{SITE}:8081/api/a", 0),
    Case("https", "img.example.org", "/api/a", "img.example.org/api/a", 0),
]
IGNORED = "utm_*"
LAYOUTS = {
    "host field": lambda case: {"http_host": case.host, "url": case.target},
    "whole URL": lambda case: {"url": f"{case.scheme}://{case.host}{case.target}"},
}
ONE_SITE = [case for case in CASES if case.name.startswith(f"{SITE}/")]
LOGS = [("host field", CASES), ("host field", ONE_SITE), ("whole URL", CASES)]
each_log = pytest.mark.parametrize(("layout", "cases"), LOGS, ids=["hosts", "one host", "URLs"])


def save_log(folder, layout, cases, seconds_ago):
    common = {"method": "GET", "status": 200, "bytes": 100}
    now = time.time()
    rows = [common | LAYOUTS[layout](c) | {"ts": now - ago} for ago in seconds_ago for c in cases]
    (log := folder / "access.log").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return log


def tuned(log):
    rules = [{"pattern": pattern, "weight": weight} for pattern, weight in WEIGHTS.items()]
    return tune(log, ttl="1h", rules=rules, ignore_param=IGNORED)


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    """What `tune` writes, at a price that makes every copy with a weight due at once."""
    log = save_log(tmp_path_factory.mktemp("log"), *LOGS[0], range(86_400, 0, -600))
    written = tuned(log).policy_file
    return replace(written, rules=tuple(replace(rule, price=1e-6) for rule in written.rules))


@each_log
def test_tune_names_and_weighs_each_case(layout, cases, tmp_path):
    contents = tuned(save_log(tmp_path, layout, cases, range(86_400, 0, -600))).contents
    found = {
        re.sub("^https?://|^(?=/)", lambda start: "" if start[0] else SITE, name): weight
        for name, weight in contents.select("content", "weight").rows()
    }
    assert len(contents) == len(found)
    assert found == {case.name: case.weight for case in cases}


@each_log
def test_run_expires_the_copies_that_have_a_weight(
    layout, cases, policy, origin, launch, cacheplan, tmp_path, monkeypatch
):
    # With the clock stopped, the slot cannot end before its purges are done.
    now = time.time()
    monkeypatch.setattr("time.time", lambda: now)
    vcl = varnish_config(origin.address, policy=policy, hybrid=True, trim_key=True)
    varnish, stop, reports = launch(Varnish, vcl), Event(), []
    for case in cases:
        varnish.get(case.target, {"Host": case.host})

    def report(slot_report):
        reports.append(slot_report)
        stop.set()

    log, edges = save_log(tmp_path, layout, cases, [1200]), save_edges(tmp_path, {"a": varnish})
    run_policy(log, policy, edges, report=report, stop=stop, ignore_param=IGNORED)
    by_name = {case.name: case for case in cases}
    hits = {name: varnish.get(c.target, {"Host": c.host}).hit for name, c in by_name.items()}
    assert hits == {name: not case.weight for name, case in by_name.items()}
    assert reports[0].cells["a"].expired == sum(not hit for hit in hits.values())


def test_the_vcl_refreshes_the_copies_that_have_a_weight(policy, origin, launch):
    hourly = "sub vcl_backend_response { set beresp.ttl = 1h; set beresp.grace = 0s; }"
    varnish = launch(Varnish, varnish_config(origin.address, policy=policy, trim_key=True) + hourly)
    refreshed = []
    for case in CASES:
        varnish.get(case.target, {"Host": case.host})
        time.sleep(0.02)  # a busy machine only lengthens it
        origin.take_paths()
        varnish.get(case.target, {"Host": case.host})
        refreshed.append(bool(origin.take_paths()))
    assert [
        case for case, was in zip(CASES, refreshed, strict=True) if was != bool(case.weight)
    ] == []
