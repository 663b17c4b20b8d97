import json
import os
import signal
import socket
import subprocess
import sys

import naive
import polars as pl
import psutil
import pytest
from cluster.problem import PROBLEM, is_sound, once, solve
from tiny import random_problem

from cacheplan import InputError, evaluate, write_problem
from cacheplan.base.errors import InputWarning
from cacheplan.solvers.cluster import connection, workers
from cacheplan.solvers.cluster.connection import connected
from cacheplan.solvers.engine import driver


@pytest.fixture(scope="module")
def client():
    with connected("local", 2) as client:
        yield client


def test_workers_find_the_very_plan_that_threads_do(client, monkeypatch):
    monkeypatch.setattr(driver, "shard_count", lambda problem: 2)
    client.wait_for_workers(2)
    on_threads = solve(PROBLEM, gap=0.03)
    on_workers = solve(PROBLEM, gap=0.03, cluster=client)
    assert on_workers.status == "gap_reached"
    assert on_workers.plan.equals(on_threads.plan)
    assert on_workers.summary() == pytest.approx(
        on_threads.summary() | {"seconds": on_workers.seconds}
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_for_a_problem_in_memory(client, seed):
    problem = random_problem(seed, cells=2, contents=3, slots=2)
    result = solve(problem, gap=0.5, cluster=client)
    assert result.lower_bound <= naive.optimum(problem) * (1 + 1e-12) <= result.cost * (1 + 1e-9)
    assert result.cost == pytest.approx(evaluate(problem, result.plan).cost)


def test_a_workers_error_names_the_row_in_the_whole_table(client, tmp_path):
    write_problem(PROBLEM, tmp_path, parquet=True)
    late = pl.when(pl.int_range(pl.len()) == 2999).then(99).otherwise("slot")
    PROBLEM.requests.with_columns(slot=late).write_parquet(tmp_path / "requests.parquet")
    with pytest.raises(InputError, match=r"requests.parquet, row 3,?000: slot is 99"):
        solve(tmp_path, cluster=client)


def test_a_workers_warning_reaches_the_caller(client, tmp_path):
    write_problem(PROBLEM, tmp_path, parquet=True)
    PROBLEM.requests.with_columns(weight=2).write_parquet(tmp_path / "requests.parquet")
    with pytest.warns(InputWarning, match="weight"):
        solve(tmp_path, gap=1, cluster=client)


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = map(psutil.Process, client.run(os.getpid).values())
    listening = [
        link.laddr.ip
        for process in (psutil.Process(), *processes)
        for link in process.net_connections()
        if link.status == psutil.CONN_LISTEN
    ]
    assert set(listening) == {"127.0.0.1"}


def test_a_version_mismatch_is_named(client, folder):
    client.run(exec, "import cacheplan as c; c.real, c.__version__ = c.__version__, '0.1'")
    try:
        with pytest.raises(InputError, match=r"has cacheplan 0\.1, but this machine"):
            solve(folder, cluster=client)
    finally:
        client.run(exec, "import cacheplan as c; c.__version__ = c.real")


def test_a_worker_with_several_threads_holds_several_shards(start, folder, monkeypatch):
    monkeypatch.setattr(driver, "shard_count", lambda problem: 4)
    result = solve(folder, gap=0.1, cluster=start(1, threads_per_worker=4).scheduler_address)
    assert result.plan.equals(solve(PROBLEM, gap=0.1).plan)


def test_an_unreachable_scheduler_is_an_input_error(folder, monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            solve(folder, cluster=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_missing_extra_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[cluster\]"):
        solve(folder, cluster="local")


@pytest.mark.parametrize("handler", ["Scheduler.proxy", "Worker.actor_execute"])
def test_a_dask_without_a_handler_that_we_call_is_named(handler, folder, monkeypatch):
    monkeypatch.delattr(f"distributed.{handler}")
    with pytest.raises(InputError, match=f"has no {handler}, .* install distributed=="):
        solve(folder, cluster="local")


def test_only_the_default_method_runs_on_a_cluster(folder):
    with pytest.raises(InputError, match="only 'auto'"):
        solve(folder, method="rcga", cluster="local")


def test_the_command_solves_on_a_scheduler_without_loading_numba(client, folder, tmp_path):
    script = "import sys, atexit; atexit.register(lambda: print('numba' in sys.modules))\n"
    script += "from cacheplan.cli import main; main()"
    options = ["-o", tmp_path, "--gap", "5%", "--json", "--cluster", client.scheduler.address]
    done = subprocess.run(
        [sys.executable, "-c", script, "solve", folder, *options], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    summary, _, has_numba = done.stdout.strip().rpartition("\n")
    assert json.loads(summary)["gap"] <= 0.05
    assert has_numba == "False"


# Last, since it leaves the cluster with one worker.
def test_a_killed_worker_costs_only_time(client, folder, monkeypatch):
    # On a busy machine, a process that waits for a core must not count as a second loss.
    for name in "SILENT_SECONDS", "_MOST_SILENT_SECONDS", "_START_SECONDS":
        monkeypatch.setattr(workers, name, 300)
    client.wait_for_workers(2)
    address, victim = min(client.run(os.getpid).items())
    # Dask would start a new worker, which would race with the solve and with the cluster's end.
    (nanny,) = (own for own in client.cluster.workers.values() if own.worker_address == address)
    nanny.close_gracefully()
    progress = once(lambda: os.kill(victim, signal.SIGKILL), with_plan=True)
    with pytest.warns(InputWarning, match=f"{address} left the cluster, and its shards were"):
        result = solve(folder, gap=0.02, cluster=client, progress=progress)
    assert result.status == "gap_reached"
    assert is_sound(result)
