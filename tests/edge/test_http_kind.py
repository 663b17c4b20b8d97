"""A plan on nginx, which can only purge."""

from datetime import UTC, datetime

import pytest
from edge.plans import apply_arguments
from edge.servers import Nginx, Origin

from cacheplan.edge.client import COST_OF_PURGING

STAYS = [("a", 0, 3), ("b", 0, 0), ("c?x=1%202", 0, 1), ("c?x=1%202", 2, 3), ("d é", 1, 2)]


@pytest.fixture(autouse=True)
def no_secret(cacheplan, monkeypatch):
    monkeypatch.delenv("CACHEPLAN_TOKEN")


def test_each_slot_fetches_refreshes_and_drops_what_the_plan_says(plan, origin, nginx, apply):
    folder = plan(*STAYS)
    origin.headers["/a"], origin.sizes["/a"] = {"Transfer-Encoding": "chunked"}, 3_000_000
    fetched = [["/a", "/b", "/c?x=1%202"], ["/d%20%C3%A9"], ["/c?x=1%202"], []]
    for slot, paths in enumerate(fetched):
        origin.version = slot
        run = apply(folder, nginx, slot)
        assert run.figures("fetched", "backhaul") == (len(paths), 100 * len(paths))
        assert run.err == f"{COST_OF_PURGING}\n"
        assert origin.take_paths() == dict.fromkeys(paths, 1)
    assert [nginx.get(path).version for path in ("/a", "/c?x=1%202")] == [0, 2]
    assert nginx.hits("a", "b", "d%20%C3%A9") == {"a"}


def test_a_lost_copy_is_repaired_and_a_dry_run_sends_nothing(plan, origin, nginx, apply):
    folder = plan(*STAYS)
    assert apply(folder, nginx, 1, "--dry-run").figures("kept", "dropped", "fetched") == (2, 1, 1)
    assert not nginx.logged()
    assert apply(folder, nginx, 1).figures("fetched", "repaired") == (3, 2)
    assert nginx.hits("a") == {"a"}


def test_follow_makes_good_a_failure_and_a_skipped_slot(
    plan, origin, nginx, cacheplan, monkeypatch
):
    start = datetime(2100, 1, 1, tzinfo=UTC)
    folder = plan(("a", 0, 1), ("a", 2, 3), ("b", 0, 1), ("c", 0, 3), start=start, slot_seconds=10)
    now = [start.timestamp()]

    async def sleep(seconds):
        now[0], origin.version, origin.statuses = start.timestamp() + 30, 3, {}

    origin.statuses["/c"] = 404
    monkeypatch.setattr("time.time", lambda: now[0])
    monkeypatch.setattr("asyncio.sleep", sleep)
    run = cacheplan(*apply_arguments(folder, {"north": nginx}), "--follow", "--json")
    figures = [(cell["slot"], cell["failed"], cell["repaired"]) for cell in run.cells]
    assert figures == [(0, 1, 0), (3, 0, 2)]
    assert (nginx.get("/a").version, nginx.hits(*"abc")) == (3, {"a", "c"})


def test_a_purge_that_needs_a_key(plan, origin, launch, apply, monkeypatch):
    nginx = launch(Nginx, origin.address, extra='if ($http_x_key != "hunter2") { return 403; }')
    folder = plan(("a", 0, 3))
    assert "the purge was answered 403" in apply(folder, nginx, 0).errors["a"]
    assert not origin.seen
    monkeypatch.setenv("KEY", "hunter2")
    run = apply(folder, nginx, 0, "--header", "X-Key: $KEY")
    assert (run.code, origin.take_paths()) == (0, {"/a": 1})
    assert "hunter2" not in run.out + run.err


def test_what_keeps_a_copy_from_serving_is_told(plan, origin, nginx, apply, bystander):
    origin.headers = {"/a": {"Vary": "Accept"}, "/b": {"Set-Cookie": "id=1"}}
    origin.headers["/moved"] = {"Location": f"http://{bystander.address}/"}
    origin.statuses = {"/moved": 301}
    origin.faults["/short"] = "truncate"
    run = apply(plan(*[(name, 0, 3) for name in ("a", "b", "c", "moved", "short")]), nginx, 0)
    assert set(run.errors) == {"moved", "short"}
    assert "copies vary on Accept" in run.err
    assert "set a cookie" in run.err

    nginx.purge = "GET /wrong{path}"
    assert "a purge went to the origin" in apply(plan(("c", 0, 3)), nginx, 0).errors["c"]
    nginx.purge = "GET /purge/other-key{path}"
    assert "a purge found nothing, yet" in apply(plan(("c", 0, 3)), nginx, 0).errors["c"]


def test_the_default_purge_and_the_host(plan, apply):
    cache = Origin()
    run = apply(plan(("https://a.test/a", 0, 3)), f"{cache.address},http", 0)
    cache.stop()
    assert run.code == 0
    seen = [(path, headers["Host"]) for path, headers, _ in cache.seen]
    assert seen[2:] == [("/a", "a.test")] * 2  # after two purges of URLs that do not exist
    assert cache.methods == {"PURGE": 3, "GET": 1}
