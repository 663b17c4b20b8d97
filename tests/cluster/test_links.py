"""The routes that calls take, and links that fall silent. A relay stands for each such link."""

import signal
import threading
from collections import Counter
from contextlib import closing

import dask
import pytest
from cluster.problem import is_sound, once, solve
from cluster.relay import Relay
from distributed import Client, Worker

from cacheplan import NoPlanFound
from cacheplan.base.errors import InputWarning
from cacheplan.solvers.cluster import workers
from cacheplan.solvers.cluster.registry import SILENT_SECONDS, WorkerRegistry
from cacheplan.solvers.interface import Clock

pytestmark = pytest.mark.filterwarnings("error::cacheplan.base.errors.InputWarning")


@pytest.fixture
def link():
    with closing(Relay()) as relay:
        yield relay


@pytest.fixture
def cluster(start, link):
    """Two workers. One is behind `link`, but its own reports still reach the scheduler."""
    cluster = start(1)

    async def start_worker():
        bound = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "nthreads": 1}
        return await Worker(cluster.scheduler_address, contact_address=link.address, **bound)

    worker = cluster.sync(start_worker)
    link.lead_to(worker.listen_address)
    yield cluster
    link.close()
    cluster.sync(worker.close)


@pytest.fixture
def cut(link, monkeypatch):
    """Cuts `link`, as if that had happened some `seconds` ago."""
    registries, init = [], WorkerRegistry.__init__
    monkeypatch.setattr(
        WorkerRegistry, "__init__", lambda own, client: registries.append(own) or init(own, client)
    )

    def cut(seconds=SILENT_SECONDS, *also_silent):
        link.cut()
        for address in (link.address, *also_silent):
            registries[-1]._silence[address] += seconds

    return cut


def count_relayed_calls(cluster):
    relayed, proxy = Counter(), cluster.scheduler.handlers["proxy"]

    def counting(msg, worker):
        relayed[msg["op"]] += 1
        return proxy(msg, worker)

    cluster.scheduler.handlers["proxy"] = counting
    return relayed


def test_calls_go_straight_to_the_workers_and_only_for_an_answer(start, folder, monkeypatch):
    cluster, calls, messages = start(1), Counter(), []
    relayed, ask, run = count_relayed_calls(cluster), workers.DaskPool.map, workers.ShardActor.map

    def counting(pool, method, arguments):
        calls[method.__name__] += 1
        return ask(pool, method, arguments)

    monkeypatch.setattr(workers.DaskPool, "map", counting)
    monkeypatch.setattr(workers.ShardActor, "map", lambda *all: messages.append(1) or run(*all))
    assert is_sound(solve(folder, gap=0.1, cluster=cluster.scheduler_address))
    assert relayed["actor_execute"] == 0
    assert len(messages) == calls.total() - calls["update_values"] - calls["select_candidates"]
    assert calls["update_values"] > 0


def test_a_worker_out_of_the_masters_reach_is_called_through_the_scheduler(start, folder):
    relayed = count_relayed_calls(cluster := start(1))
    with Client(cluster, set_as_default=False) as client:
        connect = client.rpc.connect

        async def behind_firewall(address):
            if address != cluster.scheduler_address:
                raise ConnectionRefusedError
            return await connect(address)

        client.rpc.connect = behind_firewall
        assert is_sound(solve(folder, gap=0.1, cluster=client))
    assert relayed["actor_execute"] > 0


def test_a_short_cut_changes_nothing(cluster, link, folder):
    def cut_briefly():
        link.cut()
        threading.Timer(0.7, link.mend).start()

    options = {"gap": 0.1, "cluster": cluster.scheduler_address}
    result = solve(folder, progress=once(cut_briefly, with_plan=False), **options)
    assert result.plan.equals(solve(folder, **options).plan)


def test_a_worker_that_is_cut_off_is_named_and_replaced(cluster, link, cut, folder):
    message = (
        f"worker at {link.address} stopped answering, and its shards were rebuilt at .*; check"
    )
    with pytest.warns(InputWarning, match=message):
        progress = once(cut, with_plan=False)
        result = solve(folder, gap=0.1, cluster=cluster.scheduler_address, progress=progress)
    assert result.status == "gap_reached"
    assert is_sound(result)


def test_a_worker_that_is_cut_off_at_the_start_is_left_out(cluster, link, folder, monkeypatch):
    ping = WorkerRegistry._ping_worker

    def long_silent(registry, address):
        registry._silence[address] = SILENT_SECONDS * (address == link.address)
        return ping(registry, address)

    monkeypatch.setattr(WorkerRegistry, "_ping_worker", long_silent)
    link.cut()
    with pytest.warns(InputWarning, match=rf"1 of 2 workers is not answering \({link.address}\)"):
        assert is_sound(solve(folder, gap=0.1, cluster=cluster.scheduler_address))


@pytest.mark.parametrize("end", ["time limit", "Ctrl-C"])
def test_a_cut_does_not_hold_the_plan_past_the_end(cluster, link, cut, folder, monkeypatch, end):
    clocks, build = [], workers.DaskPool.build
    monkeypatch.setattr(
        workers.DaskPool, "build", lambda *all: clocks.append(all[1]) or build(*all)
    )
    # Only the shorter patience that follows the end can run out.
    monkeypatch.setattr(workers, "SILENT_SECONDS", 1e4)
    monkeypatch.setattr(workers, "_MOST_SILENT_SECONDS", 1e4)
    monkeypatch.setattr(workers, "_OVERTIME_SECONDS", 1e4)

    def cut_and_end():
        cut(5e3)
        if end == "Ctrl-C" and callable(signal.getsignal(signal.SIGINT)):
            signal.raise_signal(signal.SIGINT)
        else:
            clocks[0].limit = 0

    progress = once(cut_and_end, with_plan=True)
    message = f"{link.address} stopped answering, and no time was left.*best plan so far"
    with pytest.warns(InputWarning, match=message):
        result = solve(folder, gap=0, cluster=cluster.scheduler_address, progress=progress)
    assert is_sound(result)
    assert result.cost == pytest.approx(min(progress.costs))


def test_a_rebuild_ends_at_the_time_limit(cluster, cut, folder, monkeypatch):
    def hang(*_):
        monkeypatch.setattr(Clock, "remaining", lambda clock: 0.0)
        over.wait(120)

    def cut_and_slow_down():
        monkeypatch.setattr(workers.ShardActor, "load", hang)
        cut()

    over, progress = threading.Event(), once(cut_and_slow_down, with_plan=True)
    with pytest.warns(InputWarning, match="no time was left to rebuild"):
        result = solve(folder, gap=0, cluster=cluster.scheduler_address, progress=progress)
    over.set()
    monkeypatch.undo()
    assert is_sound(result)


def test_a_solve_goes_on_while_only_the_scheduler_is_cut_off(start, link, cut, folder):
    link.lead_to(start(1).scheduler_address)
    result = solve(folder, gap=0.1, cluster=link.address, progress=once(cut, with_plan=False))
    assert result.status == "gap_reached"


@pytest.mark.parametrize("with_plan", [False, True])
def test_a_silent_scheduler_that_carries_the_calls_is_named(start, link, cut, folder, with_plan):
    link.lead_to((cluster := start(1)).scheduler_address)
    progress = once(lambda: cut(SILENT_SECONDS, cluster.workers[0].address), with_plan=with_plan)
    message = f"the scheduler at {link.address} stopped answering; check that host"
    with (
        dask.config.set({"distributed.client.direct-to-workers": False}),
        pytest.warns(match=message) if with_plan else pytest.raises(NoPlanFound, match=message),
    ):
        assert is_sound(solve(folder, gap=0, cluster=link.address, progress=progress))
