"""Reach a cluster, or start a local one, and check that it can do the job."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from cacheplan.model.errors import InputError

# Dask's own annotations are incomplete, so its objects go untyped.
Client = Any

_CONNECT_SECONDS, _WORKER_SECONDS = 4, 10
_LOOPBACK = "127.0.0.1"


@contextmanager
def connected(cluster: Client | str, local_workers: int) -> Iterator[Client]:
    """A client for `cluster`: itself, the scheduler at an address, or a new one for "local"."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs Dask; install cacheplan with its extra: pip install '.[cluster]'"
        ) from None
    with ExitStack() as stack:
        if cluster == "local":
            client = _start_local(distributed, local_workers, stack)
        elif isinstance(cluster, str):
            client = stack.enter_context(_connect(distributed, cluster))
        elif isinstance(cluster, distributed.Client):
            client = cluster
        else:
            raise InputError(f"cluster is {cluster!r}; give 'local', an address or a Dask Client")
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError("the cluster has no workers; start some with `dask worker`") from None
        _check_versions(client)
        with client.as_current():  # where actors look for their client
            yield client


def _start_local(distributed: Any, workers: int, stack: ExitStack) -> Client:
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        # Even without dashboards Dask serves HTTP, by default on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # a shard cannot be spilled, and a paused worker would stall the solve
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(cluster)
    client = stack.enter_context(
        distributed.Client(cluster, set_as_default=False, direct_to_workers=True)
    )
    client.run(_ignore_interrupts)
    return client


def _ignore_interrupts() -> None:
    """Ctrl-C reaches the whole process group, but the workers still have a plan to evaluate."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(distributed: Any, address: str) -> Client:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError):
        raise InputError(
            f"no Dask scheduler answers at {address!r}; check that it is running, and give its "
            "address as tcp://HOST:PORT, or use 'local'"
        ) from None


def _check_versions(client: Client) -> None:
    # Nested, so that it travels whole to a worker that may have no cacheplan to import it from.
    def our_version() -> str:
        import cacheplan

        return cacheplan.__version__

    versions = client.get_versions()
    here = versions["client"]["packages"]
    for address, worker in versions["workers"].items():
        there = worker["packages"]
        _compare(address, "Dask", here["distributed"], there["distributed"])
        minor = (".".join(side["python"].split(".")[:2]) for side in (here, there))
        _compare(address, "Python", *minor)
    for address, version in client.run(our_version, on_error="return").items():
        _compare(address, "cacheplan", our_version(), version)


def _compare(address: str, package: str, ours: str, theirs: str | Exception) -> None:
    if theirs != ours:
        found = f"{package} {theirs}" if isinstance(theirs, str) else f"no {package}"
        raise InputError(
            f"the worker at {address} has {found}, but this machine has {package} {ours}; "
            "install the same version everywhere"
        )
