"""Whatever came before, a run ends in the plan's state, and fetches no more than it must."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from edge.plans import apply_arguments

from cacheplan.edge import batch
from cacheplan.edge.varnish.control import VarnishServer

STAYS = [("a", 0, 3), ("b", 0, 0), ("c", 0, 1), ("c", 2, 3), ("d", 1, 2)]


def test_a_slot_run_twice_fetches_nothing_twice(plan, origin, varnish, apply):
    folder = plan(*STAYS)
    for slot, paths in enumerate([["/a", "/b", "/c"], ["/d"], ["/c"], []]):
        first, second = apply(folder, varnish, slot), apply(folder, varnish, slot)
        assert origin.take_paths() == dict.fromkeys(paths, 1)
        assert first.figures("fetched", "repaired") == (len(paths), 0)
        assert second.figures("fetched", "dropped", "backhaul") == (0, 0, 100 * len(paths))


def test_a_skipped_slot_is_made_good(plan, origin, varnish, apply):
    folder = plan(*STAYS)
    apply(folder, varnish, 0)
    origin.version, origin.seen = 3, []
    assert apply(folder, varnish, 3).figures("kept", "dropped", "repaired") == (1, 1, 1)
    assert origin.take_paths() == {"/c": 1}
    assert varnish.hits(*"abcd") == {"a", "c"}
    assert [varnish.get(path).version for path in ("/a", "/c")] == [0, 3]


def test_a_restarted_server_is_refilled_and_the_overrun_is_told(plan, varnish, apply):
    folder = plan(("a", 0, 3), ("b", 1, 3), ("c", 2, 3), backhaul=120)
    assert [apply(folder, varnish, slot).err for slot in (0, 1)] == ["", ""]
    varnish.restart()
    run = apply(folder, varnish, 2)
    assert (run.code, run.figures("repaired", "backhaul", "over_budget")) == (0, (2, 300, 180))
    assert "180 over the backhaul budget of 120" in run.err
    assert varnish.hits(*"abc") == set("abc")


def test_a_restart_in_mid_run_leaves_no_copy_unlisted(plan, origin, varnish, apply, monkeypatch):
    store, restarts = VarnishServer.store, [varnish.restart]

    async def restart_before_c(server, key, stamp):
        if key.target == "/c" and restarts:
            restarts.pop()()
        await store(server, key, stamp)

    monkeypatch.setattr(VarnishServer, "store", restart_before_c)
    assert apply(plan(*STAYS), varnish, 0, "--connections", 1).code == 0
    assert not restarts
    assert varnish.hits(*"abc") == set("abc")
    apply(plan(), varnish, 0)
    assert not varnish.hits(*"abc")


@pytest.mark.parametrize("replaced", [False, True])
def test_a_killed_controller_is_taken_over(replaced, plan, origin, varnish, apply, tmp_path):
    names = [f"n{number}" for number in range(9)]
    folder = plan(*[(name, 0, 3) for name in names])
    reached, release = threading.Event(), threading.Event()
    origin.before_answer = lambda path: path == "/n4" and (reached.set(), release.wait(60))
    command = [sys.executable, "-m", "cacheplan", *apply_arguments(folder, {"north": varnish.url})]
    with subprocess.Popen([*command, "--slot", "0", "--connections", "1"]) as controller:
        assert reached.wait(120)
        controller.kill()

    # The dead controller's last fetch is still under way when the next one starts.
    threading.Timer(0.5, release.set).start()
    assert apply(plan() if replaced else folder, varnish, 0).code == 0
    assert origin.take_paths() == {f"/{name}": 1 for name in names[: 5 if replaced else 9]}
    assert varnish.hits(*names) == (set() if replaced else set(names))


def test_a_new_plan_drops_what_it_never_names_and_keeps_its_initial_copies(
    plan, origin, varnish, apply
):
    old = [f"old/{'x' * 200}{number}" for number in range(80)]  # several pages of the ledger
    apply(plan(("kept", 0, 3), ("again", 0, 3), *[(name, 0, 3) for name in old]), varnish, 0)
    origin.version, origin.seen = 1, []
    new = plan(("kept", -1, 1), ("again", 0, 3), ("absent", -2, 3))
    assert apply(new, varnish, 0).figures("kept", "dropped", "repaired") == (1, 80, 1)
    assert origin.take_paths() == {"/again": 1, "/absent": 1}
    assert [varnish.get(path).version for path in ("/kept", "/again")] == [0, 1]
    assert not varnish.hits(*old)
    assert apply(new, varnish, 1).figures("kept", "dropped", "fetched") == (3, 0, 0)
    assert apply(new, varnish, 2).figures("dropped") == (1,)
    assert not varnish.hits("kept")


def test_the_same_stays_for_other_demand_are_a_new_plan(plan, origin, varnish, apply):
    for count in (1, 1, 2):
        apply(plan(("a", 0, 3), requests=[("a", 0, 0, "north", count)]), varnish, 0)
    assert origin.take_paths() == {"/a": 2}


def test_a_plan_started_over_refreshes_copies_from_its_later_slots(plan, origin, varnish, apply):
    folder = plan(("a", 0, 1), ("a", 2, 3))
    assert [apply(folder, varnish, slot).figures("fetched") for slot in (2, 0)] == [(1,), (1,)]


def test_on_the_clock_a_copy_is_judged_by_its_true_age(plan, origin, varnish, apply, monkeypatch):
    start = datetime(2100, 1, 1, tzinfo=UTC)

    def apply_at(hour, *stays):
        now = start + timedelta(hours=hour)
        folder = plan(*stays, start=now.replace(minute=0), slot_seconds=3600)
        with monkeypatch.context() as patch:
            patch.setattr("time.time", now.timestamp)
            assert apply(folder, varnish, 0).code == 0
        return set(origin.take_paths())

    assert apply_at(0.1, ("a", 0, 3), ("b", 0, 3)) == {"/a", "/b"}
    assert apply_at(0.5, ("a", 0, 3), ("b", 0, 3), ("c", 0, 3)) == {"/c"}
    assert apply_at(2.1, ("a", -2, 3), ("b", -1, 3), ("c", 0, 3)) == {"/b", "/c"}


def test_drops_make_room_before_fetches_and_refreshes_leak_nothing(
    plan, origin, start_varnish, apply, monkeypatch
):
    # Varnish frees a copy a little after it answers, so a fetch may need another try.
    monkeypatch.setattr(batch, "RETRY_PAUSES", (0.05, 0.2, 1, 5, 20))
    varnish = start_varnish("--store", "2MiB")
    origin.sizes = {"/a": 1_500_000, "/b": 1_500_000, "/c": 600_000}
    stays = [("a", 0, 0), ("b", 1, 1), *[("c", slot, slot) for slot in range(2, 10)]]
    folder = plan(*stays, slots=10)
    assert [apply(folder, varnish, slot).code for slot in range(10)] == [0] * 10


def test_refreshes_go_unnoticed_by_busy_clients(plan, origin, varnish, apply):
    folder = plan(*[("a", slot, slot) for slot in range(12)], slots=12)
    apply(folder, varnish, 0)
    done = threading.Event()

    def keep_asking():
        answers = [varnish.get("/a")]
        while not done.is_set():
            answers.append(varnish.get("/a"))
        return all(answer.hit for answer in answers)

    with ThreadPoolExecutor(3) as pool:
        clients = [pool.submit(keep_asking) for _ in range(3)]
        codes = [apply(folder, varnish, slot).code for slot in range(1, 12)]
        done.set()
    assert codes == [0] * 11
    assert all(client.result() for client in clients)
    assert origin.take_paths() == {"/a": 12}


def test_a_dry_run_lists_the_actions_and_changes_nothing(plan, origin, varnish, apply):
    folder = plan(*STAYS)
    apply(folder, varnish, 0)
    origin.seen = []
    (actions,) = apply(folder, varnish, 2, "--dry-run").figures("actions")
    assert [(row["action"], row["content"], row["repair"]) for row in actions] == [
        ("drop", "/b", False),
        ("refresh", "c", False),
        ("fetch", "d", True),
    ]
    assert not origin.seen
    assert varnish.hits(*"abcd") == set("abc")


def test_follow_keeps_to_the_clock(plan, origin, varnish, cacheplan, monkeypatch):
    start = datetime(2100, 1, 1, tzinfo=UTC)
    folder = plan(*STAYS, start=start, slot_seconds=10)
    now, fetch_times = [start.timestamp() - 2.5], []

    async def sleep(seconds):
        now[0] += seconds

    def take_long_over_d(path):
        fetch_times.append((path, now[0] - start.timestamp()))
        now[0] += 21 * (path == "/d")

    origin.before_answer = take_long_over_d
    monkeypatch.setattr("time.time", lambda: now[0])
    monkeypatch.setattr("asyncio.sleep", sleep)
    run = cacheplan(*apply_arguments(folder, {"north": varnish.url}), "--follow", "--json")
    assert json.loads(run.out)["ok"]
    assert [cell["slot"] for cell in run.cells] == [0, 1, 3]
    assert sorted(fetch_times) == [("/a", 0), ("/b", 0), ("/c", 0), ("/c", 31), ("/d", 10)]
    assert varnish.hits(*"abcd") == {"a", "c"}
