import logging
from contextlib import ExitStack

import dask
import pytest
from cluster.problem import LOOPBACK, PROBLEM
from distributed import LocalCluster

from cacheplan import write_problem
from cacheplan.solvers.cluster import connection, registry, workers


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("problem")
    write_problem(PROBLEM, folder, parquet=True)
    return folder


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """Gives a slow machine time to connect, and waits for no restart that will not come."""
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 60)
    monkeypatch.setattr(registry, "_DIRECT_SECONDS", 60)
    monkeypatch.setattr(workers, "_RESTART_SECONDS", 0)


@pytest.fixture
def start():
    """Starts a real cluster in this process, on loopback."""
    with ExitStack() as stack:

        def start(count=2, **options):
            usual = {
                "protocol": "tcp://",
                "silence_logs": logging.CRITICAL,
                "threads_per_worker": 1,
            }
            cluster = LocalCluster(n_workers=count, processes=False, **LOOPBACK, **usual | options)
            return stack.enter_context(cluster)

        yield start
        with dask.config.set({"distributed.comm.timeouts.connect": 0.2}):  # It may have ended.
            stack.close()
