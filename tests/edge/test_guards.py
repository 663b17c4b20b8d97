"""Only the holder of the secret steers a cache, and only towards the edges table's servers."""

import pytest
from edge.servers import SECRET
from waiting import until

from cacheplan.edge.connection import ConnectionPool


def test_a_missing_secret_is_bad_usage(plan, bystander, apply, monkeypatch):
    monkeypatch.delenv("CACHEPLAN_TOKEN")
    run = apply(plan(("a", 0, 3)), bystander.address, 0)
    assert (run.code, run.out) == (2, "")
    assert "CACHEPLAN_TOKEN is not set" in run.err


def test_a_wrong_secret_changes_nothing(plan, origin, varnish, apply, monkeypatch):
    folder = plan(("a", 0, 0), ("b", 1, 3))
    apply(folder, varnish, 0)
    monkeypatch.setenv("CACHEPLAN_TOKEN", SECRET[:-1])
    run = apply(folder, varnish, 1)
    assert run.code == 1
    assert "wrong secret" in run.err
    assert SECRET[:-1] not in run.out + run.err
    assert origin.take_paths() == {"/a": 1}
    assert varnish.hits("a", "b") == {"a"}


@pytest.mark.parametrize("secret", [None, ""])
def test_a_server_without_a_secret_obeys_nobody(secret, plan, start_varnish, apply):
    varnish = start_varnish(secret=secret)
    assert "varnishd has no CACHEPLAN_TOKEN" in apply(plan(("a", 0, 3)), varnish, 0).errors["a"]
    assert varnish.get("/a").status == 200


def test_the_secret_reaches_no_log_and_no_origin(plan, origin, varnish, apply):
    apply(plan(("a", 0, 3)), varnish, 0)
    ((_, headers, _),) = origin.seen
    assert [name for name in headers if "cacheplan" in name.lower()] == ["Cacheplan-Stamp"]
    assert not [name for name in varnish.get("/a").headers if "cacheplan" in name.lower()]
    # Varnish writes its log a little after it answers.
    for record in (b"Cacheplan-Held: ", b"BerespStatus   b 200", b"Cacheplan-Signature: "):
        until(lambda record=record: record in varnish.log())
    log = varnish.log()
    assert b"0f3a9c" not in log + str(headers).encode() + (varnish.folder / "edge.vcl").read_bytes()


def test_a_signature_serves_only_its_own_request(plan, varnish, apply, monkeypatch):
    send, sent = ConnectionPool.send, []

    async def record(pool, method, target, headers, timeout):
        sent.append(headers)
        return await send(pool, method, target, headers, timeout)

    monkeypatch.setattr(ConnectionPool, "send", record)
    apply(plan(("a", 0, 3)), varnish, 0)
    headers = sent[-1]
    assert varnish.get("/a", headers).status == 200
    assert varnish.get("/b", headers).status == 403
    for name in ("Action", "Scope", "Stamp", "Boot", "Expires", "Signature"):
        assert varnish.get("/a", headers | {f"Cacheplan-{name}": "drop"}).status == 403
    varnish.restart()
    assert varnish.get("/a", headers).status == 409

    monkeypatch.setattr("cacheplan.edge.varnish.control._SIGNATURE_SECONDS", -5)
    assert "expired" in apply(plan(), varnish, 0).err


def test_clients_cannot_forge_control_headers(plan, origin, varnish, apply):
    folder = plan(("a", 0, 3))
    apply(folder, varnish, 0)
    origin.version = 1
    forged = {
        "Cacheplan-Step": "store",
        "Cacheplan-Stamp": "0 0 0.0",
        "Cacheplan-Scope": "ledger",
        "Cacheplan-Hit": "yes",
    }
    for action in ("drop", "store", "probe", ""):
        assert varnish.get("/a", forged | {"Cacheplan-Action": action}).status == 403
    varnish.get("/a", method="PURGE")
    for path in ("/b", "/b", "/cacheplan-ledger/0"):
        answer = varnish.get(path, forged)
        assert (answer.hit, answer.version) == (False, 1)
    assert varnish.get("/a", forged | {"Cache-Control": "no-cache"}).version == 0
    assert apply(folder, varnish, 0).figures("kept", "dropped") == (1, 0)


def test_names_redirects_and_proxies_lead_nowhere_else(
    plan, origin, bystander, varnish, apply, monkeypatch
):
    other = bystander.address
    for variable in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.setenv(variable, f"http://{other}")
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("NO_PROXY", raising=False)
    origin.statuses["/moved"] = 302
    origin.headers["/moved"] = {"Location": f"http://{other}/"}
    paths = {
        f"http://{other}/url": "/url",
        f"http://user@{other}/at": "/at",
        f"//{other}/slashes": f"//{other}/slashes",
        f"@{other}/bare": f"/@{other}/bare",
        "/x/../dots": "/x/../dots",
        "long" * 1490: "/" + "long" * 1490,
        "/é and space": "/%C3%A9%20and%20space",
        "/a HTTP/1.1\r\nInjected: 1\r\n\r\nb": "/a%20HTTP/1.1%0D%0AInjected:%201%0D%0A%0D%0Ab",
        "/moved": "/moved",
    }
    unusable = [f"ftp://{other}/a", f"http://{other}\r\nInjected: 1/a"]
    run = apply(plan(*[(name, 0, 3) for name in [*paths, *unusable]]), varnish, 0)
    assert set(run.errors) == {"/moved", *unusable}
    assert not any("Injected" in headers for _, headers, _ in origin.seen)
    assert origin.take_paths() == dict.fromkeys(paths.values(), 1)
    assert apply(plan(), varnish, 0).figures("dropped") == (len(paths),)
