"""Failures are contained, listed and mended by the next run."""

import socket
import threading

import pytest
from edge.servers import Origin

from cacheplan.edge.varnish.cache import VarnishCache

REFUSED = {
    "missing": ({"statuses": 404}, "the origin answered 404"),
    "broken": ({"statuses": 500}, "the origin answered 500"),
    "partial": ({"statuses": 206}, "the origin answered 206"),
    "cookie": ({"headers": {"Set-Cookie": "id=1"}}, "sets a cookie"),
    "private": ({"headers": {"Cache-Control": "max-age=60, Private"}}, "private"),
    "no-store": ({"headers": {"Cache-Control": "no-store"}}, "forbids caching"),
    "vary": ({"headers": {"Vary": "Accept, *"}}, "forbids caching"),
    "truncated": ({"faults": "truncate"}, "cut short"),
    "silent": ({"faults": "hang up"}, "did not answer"),
}


def break_origin(origin):
    for name, (settings, _) in REFUSED.items():
        for kind, value in settings.items():
            getattr(origin, kind)[f"/{name}"] = value


@pytest.mark.parametrize("options", [[], ["--hybrid"]])
def test_a_bad_answer_keeps_the_old_copy(options, plan, origin, start_varnish, apply):
    varnish = start_varnish(*options)
    names = [*REFUSED, "fine"]
    folder = plan(*[(name, *slots) for name in names for slots in [(0, 0), (1, 3)]])
    apply(folder, varnish, 0)
    origin.version, origin.seen = 1, []
    break_origin(origin)

    run = apply(folder, varnish, 1)
    assert (run.code, run.figures("fetched", "failed")) == (1, (1, len(REFUSED)))
    asked = origin.take_paths()
    assert (asked["/missing"], asked["/cookie"], asked["/broken"]) == (1, 1, 3)
    for name, (_, reason) in REFUSED.items():
        assert reason in run.errors[name]
        assert f"refresh {name!r}" in run.err
        answer = varnish.get(f"/{name}")
        assert (answer.hit, answer.version, answer.headers["Set-Cookie"]) == (True, 0, None)

    origin.statuses, origin.headers, origin.faults = {}, {}, {}
    assert apply(folder, varnish, 2).figures("repaired", "failed") == (len(REFUSED), 0)
    assert {varnish.get(f"/{name}").version for name in names} == {1}


@pytest.mark.parametrize("options", [[], ["--hybrid"]])
def test_private_answers_are_never_stored(options, plan, origin, start_varnish, apply):
    varnish, names = start_varnish(*options), ["cookie", "private", "no-store", "vary"]
    break_origin(origin)
    assert apply(plan(*[(name, 0, 3) for name in names]), varnish, 0).figures("failed") == (4,)
    if options:  # Ordinary copies are left to Varnish, which only knows a star that stands alone.
        origin.headers["/vary"] = {"Vary": "*"}
    assert not varnish.hits(*names, *names)


def test_a_passing_error_is_retried(plan, origin, varnish, apply):
    statuses = [200, 503]
    origin.before_answer = lambda path: origin.statuses.update({path: statuses.pop()})
    assert apply(plan(("a", 0, 3)), varnish, 0).code == 0
    assert not statuses
    assert varnish.hits("a")


@pytest.mark.parametrize("options", [[], ["--hybrid"]])
def test_a_full_store_refuses_and_evicts_nothing(options, plan, origin, start_varnish, apply):
    varnish = start_varnish("--store", "1MiB", *options)
    origin.sizes = {"/a": 600_000, "/huge": 600_000}
    folder = plan(("a", 0, 3), ("huge", 1, 3))
    apply(folder, varnish, 0)
    assert "the store is full" in apply(folder, varnish, 1).errors["huge"]
    assert varnish.hits("a", "huge") == {"a"}


def test_dead_and_silent_cells_do_not_stop_the_others(
    plan, varnish, apply, time_out_once, monkeypatch
):
    hold, finished = VarnishCache.hold, []

    async def note_the_end(cache, target, **options):
        outcome = await hold(cache, target, **options)
        finished.append(target.cell)
        return outcome

    monkeypatch.setattr(VarnishCache, "hold", note_the_end)
    time_out_once(lambda: "north" in finished)
    folder = plan(("a", 0, 3), ("b", 0, 3), cells=("dead", "silent", "north"))
    with socket.socket() as dead, socket.create_server(("127.0.0.1", 0)) as silent:
        dead.bind(("127.0.0.1", 0))
        urls = [f"127.0.0.1:{server.getsockname()[1]}" for server in (dead, silent)]
        servers = {"dead": urls[0], "silent": urls[1], "north": varnish}
        run = apply(folder, servers, 0, "--timeout", "0.1s")
    assert run.code == 1
    dead, north, silent = run.cells
    assert "connection refused" in dead["error"]
    assert "in 0.1 s" in silent["error"]
    assert (dead["failed"], silent["failed"], north["failed"]) == (2, 2, 0)
    assert "cell 'dead': cannot fetch 'a', fetch 'b'" in run.err
    assert varnish.hits("a", "b") == {"a", "b"}


def test_a_stuck_origin_gets_few_requests_and_every_action_is_listed(
    plan, origin, varnish, apply, time_out_once
):
    time_out_once(lambda: origin.seen)
    release = threading.Event()
    origin.before_answer = lambda _: release.wait(60)
    folder = plan(*[(f"n{number}", 0, 3) for number in range(50)])
    run = apply(folder, varnish, 0, "--connections", 1, "--timeout", "0.3s")
    release.set()
    assert (run.code, len(run.errors)) == (1, 50)
    assert len(origin.seen) == 1


def test_connections_are_bounded_and_cells_overlap(plan, origin, start_varnish, apply):
    servers = {cell: start_varnish() for cell in ("north", "east")}
    together, lock, active, counts = threading.Barrier(6, timeout=60), threading.Lock(), [], []

    def meet(path):
        with lock:
            active.append(path)
            counts.append(len(active))
        together.wait()
        with lock:
            active.remove(path)

    origin.before_answer = meet
    folder = plan(*[(f"n{number}", 0, 3) for number in range(12)], cells=tuple(servers))
    assert apply(folder, servers, 0, "--connections", 3).code == 0
    assert max(counts) == 6


def test_a_server_without_the_vcl_is_named_and_its_redirect_ignored(plan, bystander, apply):
    other = Origin()
    other.statuses["/cacheplan-ledger/0"] = 307
    other.headers["/cacheplan-ledger/0"] = {"Location": f"http://{bystander.address}/"}
    run = apply(plan(*[(f"n{number}", 0, 3) for number in range(50)]), other.address, 0)
    other.stop()
    assert run.code == 1
    assert "answered '307', but not as cacheplan's VCL does" in run.err
    assert (len(other.seen), len(run.err.splitlines()), len(run.errors)) == (1, 1, 50)
