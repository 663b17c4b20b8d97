"""Real workers that pause, schedulers that end, and TLS. All run in this process, on loopback."""

import shutil
import subprocess
import threading

import dask
import pytest
from cluster.problem import PROBLEM, is_sound, on_threads, once, solve, wait_until
from distributed import Client, Security

from cacheplan import InputError, NoPlanFound, write_problem
from cacheplan.base.errors import InputWarning
from cacheplan.solvers.cluster import connection, source, workers
from cacheplan.tables import reading as tables


def pause(cluster, *numbers):
    """By Dask's own memory monitor."""
    for number in numbers:
        cluster.workers[number].memory_manager.memory_pause_fraction = 1e-9
    scheduler = cluster.scheduler
    wait_until(lambda: len(scheduler.running) == len(scheduler.workers) - len(numbers))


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
    monkeypatch.setattr(workers.DaskPool, "load", lambda pool: (pause(cluster, 0), load(pool)))
    with pytest.warns(InputWarning, match=f"{cluster.workers[0].address} ran short of memory"):
        assert is_sound(solve(folder, gap=0.1, cluster=cluster.scheduler_address))


def test_a_worker_that_pauses_with_its_shards_goes_on(start, folder):
    cluster = start(1)
    progress = once(lambda: pause(cluster, 0), with_plan=False)
    result = solve(folder, gap=0.1, cluster=cluster.scheduler_address, progress=progress)
    assert result.status == "gap_reached"


def test_a_worker_full_of_other_tasks_is_replaced(start, folder, monkeypatch):
    cluster, free, wait = start(), threading.Event(), workers.DaskPool._wait
    full = cluster.workers[0]
    full.free = free

    def block():
        from distributed import get_worker

        get_worker().free.wait(120)

    def impatient(pool, placement, future, deadline):
        return wait(pool, placement, future, 0 if placement.address == full.address else deadline)

    monkeypatch.setattr(workers.DaskPool, "_wait", impatient)
    with Client(cluster, set_as_default=False) as client:
        other = client.submit(block, workers=[full.address])
        wait_until(lambda: full.state.executing)
        with pytest.warns(InputWarning, match=f"{full.address} took too long"):
            assert is_sound(solve(folder, gap=0.1, cluster=client))
        assert not other.done()
        free.set()


def test_a_worker_that_is_closing_but_still_answers_is_replaced(start, folder):
    closing = (cluster := start()).workers[0]
    progress = once(closing.executors["actor"].shutdown, with_plan=False)
    with pytest.warns(InputWarning, match=f"{closing.address} left the cluster, and its shards"):
        result = solve(folder, gap=0.1, cluster=cluster.scheduler_address, progress=progress)
    assert is_sound(result)


def test_an_error_in_a_shard_is_not_taken_for_a_lost_worker(start, folder, monkeypatch):
    monkeypatch.setattr(workers.ShardActor, "build", lambda actor: 1 / 0)
    with pytest.raises(ZeroDivisionError, match="On the worker"):
        solve(folder, cluster=start(1).scheduler_address)


def test_a_replacement_that_cannot_see_the_problem_does_not_cost_the_plan(
    start, folder, monkeypatch
):
    cluster = start()

    def lose_a_worker_and_the_storage():
        monkeypatch.setattr(source.FolderSource, "to_send", lambda *_: folder / "unmounted")
        cluster.sync(cluster.workers[0].close)

    progress = once(lose_a_worker_and_the_storage, with_plan=True)
    with pytest.warns(InputWarning, match="no other could take over: a worker cannot see"):
        assert is_sound(solve(folder, gap=0, cluster=cluster.scheduler_address, progress=progress))


def test_a_scheduler_never_takes_a_solve_for_idleness(start, folder):
    cluster = start(1)

    def linger():
        # Its idle timeout starts again with each task.
        for _ in range(2):
            before = cluster.scheduler.n_tasks
            wait_until(lambda before=before: cluster.scheduler.n_tasks > before)

    progress = once(linger, with_plan=False)
    result = solve(folder, gap=0.1, cluster=cluster.scheduler_address, progress=progress)
    assert result.status == "gap_reached"


def test_a_closed_client_is_an_input_error(start, folder):
    (client := Client(start(0), set_as_default=False)).close()
    with pytest.raises(InputError, match="client is closed"):
        solve(folder, cluster=client)


@pytest.mark.parametrize("in_memory", [False, True])
def test_the_best_plan_outlives_the_scheduler(start, folder, monkeypatch, in_memory):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 300)
    monkeypatch.setattr(source, "_LEAST_ROWS_AT_ONCE", 1)
    cluster = start(1 if in_memory else 2)
    progress = once(lambda: cluster.sync(cluster.scheduler.close), with_plan=True)
    problem, address = PROBLEM if in_memory else folder, cluster.scheduler_address
    with pytest.warns(InputWarning, match=f"{address} stopped answering.*This is the best plan"):
        result = solve(problem, gap=0, cluster=address, progress=progress)
    assert result.status == "interrupted"
    assert is_sound(result)
    assert result.summary()["problem"] == on_threads().summary()["problem"]


def test_a_cluster_that_ends_before_any_plan_is_an_error(start, folder):
    cluster = start(1)
    progress = once(lambda: cluster.sync(cluster.scheduler.close), with_plan=False)
    with pytest.raises(NoPlanFound, match=r"scheduler at .* stopped answering.*no plan yet"):
        solve(folder, cluster=cluster.scheduler_address, progress=progress)


def test_shards_are_never_rebuilt_from_another_problem(start, tmp_path):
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
        1, protocol="tls://", security=Security(tls_ca_file=cert, **files)
    ).scheduler_address

    def solve_with(*files):
        names = (
            f"distributed.comm.tls.{name}" for name in ("ca-file", "client.cert", "client.key")
        )
        with dask.config.set(dict(zip(names, files, strict=False))):
            return solve(folder, gap=0.1, cluster=address)

    assert is_sound(solve_with(cert, cert, key))
    for message, files in {
        "needs certificates; set DASK_": (),
        r"cannot use the TLS files .*missing": (cert, cert, "missing"),
        "cannot use the TLS files": (cert, cert, stranger[1]),
        "no TLS connection .*self.signed": (stranger[0], cert, key),
    }.items():
        with pytest.raises(InputError, match=message):
            solve_with(*files)
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.3)  # Dask tries this one until then.
    with pytest.raises(InputError, match=r"certificate|no TLS connection"):
        solve_with(cert, *stranger)


def test_a_local_cluster_that_must_encrypt_says_what_it_lacks(folder):
    required = dask.config.set({"distributed.comm.require-encryption": True})
    with required, pytest.raises(InputError, match="requires encryption"):
        solve(folder, cluster="local")
