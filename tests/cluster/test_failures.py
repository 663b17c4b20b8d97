"""Real workers that pause, schedulers that end, and TLS. All run in this process, on loopback."""

import logging
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack
from functools import partial

import dask
import pytest
from cluster.problem import LOOPBACK, PROBLEM
from distributed import Client, LocalCluster, Security

import cacheplan
from cacheplan import InputError, NoPlanFound, evaluate, write_problem
from cacheplan.base.errors import InputWarning
from cacheplan.solvers.cluster import connection, source, workers
from cacheplan.tables import reading as tables

solve = partial(cacheplan.solve, time_limit=600)  # A solve that is cut short would use up its time.


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(count=2, **options):
            options = {"protocol": "tcp://", "silence_logs": logging.CRITICAL} | options
            cluster = LocalCluster(
                n_workers=count, threads_per_worker=1, processes=False, **LOOPBACK, **options
            )
            return stack.enter_context(cluster)

        yield start
        with dask.config.set({"distributed.comm.timeouts.connect": 0.2}):  # It may have ended.
            stack.close()


def pause(cluster, *numbers):
    """By Dask's own memory monitor."""
    for number in numbers:
        cluster.workers[number].memory_manager.memory_pause_fraction = 1e-9
    deadline = time.monotonic() + 60
    while len(cluster.scheduler.running) > len(cluster.scheduler.workers) - len(numbers):
        assert time.monotonic() < deadline, "the workers did not pause"
        time.sleep(0.01)


def once(act, *, with_plan):
    """A `progress` that acts once: at its first call, or at the first with a plan."""
    costs, acts = [], [act]

    def progress(seconds, cost, bound):
        costs.append(cost)
        if acts and (cost < costs[0] or not with_plan):
            acts.pop()()

    return progress


def is_sound(result):
    scored = evaluate(PROBLEM, result.plan)
    return result.evaluation.summary() == pytest.approx(scored.summary()) and result.gap < 0.2


def test_a_paused_worker_is_left_out(start, folder):
    pause(cluster := start(), 0)
    with pytest.warns(InputWarning, match="1 of 2 workers is paused"):
        assert is_sound(solve(folder, gap=0.1, cluster=cluster.scheduler_address))


def test_if_all_are_paused_the_error_says_so(start, folder, monkeypatch):
    monkeypatch.setattr(connection, "_WORKER_SECONDS", 0)
    pause(cluster := start(), 0, 1)
    with pytest.raises(InputError, match=r"2 of 2 workers are paused.*memory"):
        solve(folder, cluster=cluster.scheduler_address)


def test_a_worker_that_pauses_before_it_has_its_shards_is_replaced(start, folder, monkeypatch):
    cluster, load = start(), workers.DaskPool.load
    monkeypatch.setattr(workers, "_RESTART_SECONDS", 0)
    monkeypatch.setattr(workers.DaskPool, "load", lambda pool: (pause(cluster, 0), load(pool)))
    assert is_sound(solve(folder, gap=0.1, cluster=cluster.scheduler_address))


def test_a_worker_that_pauses_with_its_shards_goes_on(start, folder):
    cluster = start(1)
    progress = once(lambda: pause(cluster, 0), with_plan=False)
    result = solve(folder, gap=0.1, cluster=cluster.scheduler_address, progress=progress)
    assert result.status == "gap_reached"


def test_a_worker_full_of_other_tasks_is_replaced(start, folder, monkeypatch):
    monkeypatch.setattr(workers, "_START_SECONDS", 2)
    monkeypatch.setattr(workers, "_RESTART_SECONDS", 0)
    cluster, free = start(), threading.Event()
    cluster.workers[0].free = free

    def block():
        from distributed import get_worker

        get_worker().free.wait(60)

    with Client(cluster, set_as_default=False) as client:
        other = client.submit(block, workers=[cluster.workers[0].address], priority=1)
        assert is_sound(solve(folder, gap=0.1, cluster=client))
        assert not other.done()
        free.set()


@pytest.mark.slow
def test_an_idle_timeout_does_not_end_a_solve(start, folder):
    cluster = start(1)

    def linger():
        cluster.scheduler.idle_timeout = 1.5
        time.sleep(3)
        cluster.scheduler.idle_timeout = None

    progress = once(linger, with_plan=False)
    result = solve(folder, gap=0.1, cluster=cluster.scheduler_address, progress=progress)
    assert result.status == "gap_reached"


@pytest.mark.parametrize("in_memory", [False, True])
def test_the_best_plan_outlives_the_scheduler(start, folder, monkeypatch, in_memory):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 300)
    monkeypatch.setattr(source, "_LEAST_ROWS_AT_ONCE", 1)
    cluster = start()
    progress = once(lambda: cluster.sync(cluster.scheduler.close), with_plan=True)
    problem, address = PROBLEM if in_memory else folder, cluster.scheduler_address
    with pytest.warns(InputWarning, match="scheduler stopped answering; this is the best plan"):
        result = solve(problem, gap=0, cluster=address, progress=progress)
    assert result.status == "interrupted"
    assert is_sound(result)
    assert result.summary()["problem"] == solve(PROBLEM, gap=1).summary()["problem"]


def test_a_cluster_that_ends_before_any_plan_is_an_error(start, folder):
    cluster = start(1)
    progress = once(lambda: cluster.sync(cluster.scheduler.close), with_plan=False)
    with pytest.raises(NoPlanFound, match="scheduler stopped answering"):
        solve(folder, cluster=cluster.scheduler_address, progress=progress)


def test_shards_are_never_rebuilt_from_another_problem(start, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_RESTART_SECONDS", 0)
    write_problem(PROBLEM, tmp_path)
    cluster = start()

    def rewrite_and_lose_a_worker():
        PROBLEM.requests.head(9).write_csv(tmp_path / "requests.csv")
        cluster.sync(cluster.workers[0].close)

    progress = once(rewrite_and_lose_a_worker, with_plan=False)
    with pytest.raises(InputError, match="was rewritten"):
        solve(tmp_path, cluster=cluster.scheduler_address, progress=progress)


def certificate(folder, name):
    """Self-signed, so it is its own authority. Returns the files of it and of its key."""
    cert, key = str(folder / f"{name}.pem"), str(folder / f"{name}.key")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    options = ["-subj", f"/CN={name}", "-out", cert, "-keyout", key]
    subprocess.run([*command.split(), *options], check=True, capture_output=True)
    return cert, key


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_tls_works_with_certificates_and_says_what_is_wrong_without(
    start, folder, tmp_path, monkeypatch
):
    (cert, key), stranger = certificate(tmp_path, "ours"), certificate(tmp_path, "theirs")
    roles = "client", "scheduler", "worker"
    files = {f"tls_{role}_cert": cert for role in roles} | {
        f"tls_{role}_key": key for role in roles
    }
    address = start(
        protocol="tls://", security=Security(tls_ca_file=cert, **files)
    ).scheduler_address

    def solve_with(*files):
        names = (
            f"distributed.comm.tls.{name}" for name in ("ca-file", "client.cert", "client.key")
        )
        with dask.config.set(dict(zip(names, files, strict=False))):
            return solve(folder, gap=0.1, cluster=address)

    assert is_sound(solve_with(cert, cert, key))
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 1)
    for message, files in {
        "needs certificates; set DASK_": (),
        r"cannot use the TLS files .*missing": (cert, cert, "missing"),
        "cannot use the TLS files": (cert, cert, stranger[1]),
        "no TLS connection .*self.signed": (stranger[0], cert, key),
        "certificate|no TLS connection": (cert, *stranger),
    }.items():
        with pytest.raises(InputError, match=message):
            solve_with(*files)


def test_a_local_cluster_that_must_encrypt_says_what_it_lacks(folder):
    required = dask.config.set({"distributed.comm.require-encryption": True})
    with required, pytest.raises(InputError, match="requires encryption"):
        solve(folder, cluster="local")
