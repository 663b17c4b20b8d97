"""Connect to a Dask cluster or start a local one, and check that its workers can take work."""

import logging
import signal
import ssl
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from cacheplan.base import InputError, warn_of_input
from cacheplan.solvers.cluster.registry import Client, WorkerRegistry

_CONNECT_SECONDS, _WORKER_SECONDS, _LOCAL_CLOSE_SECONDS = 4, 10, 30
_LOOPBACK = "127.0.0.1"
_TESTED_DASK = "2026.11.0"
_TLS_SETTINGS = (
    "set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY to the cluster's PEM files"
)


@contextmanager
def connected(cluster: Client | str, local_workers: int) -> Iterator[Client]:
    """A client for `cluster`: itself, the scheduler at an address, or a new one for "local"."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs Dask; install cacheplan with its extra: pip install '.[cluster]'"
        ) from None
    _check_handlers(distributed)
    with ExitStack() as stack:
        if cluster == "local":
            client = _start_local(distributed, local_workers, stack)
        elif isinstance(cluster, str):
            stack.enter_context(_quiet_logs())
            client = _connect(distributed, cluster)
            stack.callback(_close, client, _CONNECT_SECONDS)
        elif isinstance(cluster, distributed.Client):
            client = cluster
            if client.asynchronous or client.status != "running":
                state = "asynchronous" if client.asynchronous else client.status
                raise InputError(
                    f"the Dask client is {state}; give its scheduler's address instead"
                )
        else:
            raise InputError(f"cluster is {cluster!r}; give 'local', an address or a Dask Client")
        yield client


def _check_handlers(distributed: Any) -> None:
    """Our calls go to two handlers that are outside Dask's public API, so a release may drop them.

    Every worker would then seem to have left. `check_versions` holds the workers to this Dask.
    """
    for server, name in (distributed.Scheduler, "proxy"), (distributed.Worker, "actor_execute"):
        if not hasattr(server, name):
            raise InputError(
                f"Dask {distributed.__version__} has no {server.__name__}.{name}, which cacheplan "
                f"needs; upgrade cacheplan, or install distributed=={_TESTED_DASK} everywhere"
            )


def wait_for_workers(registry: WorkerRegistry) -> dict[str, int]:
    """Wait for workers that can take work. Returns their addresses and counts of threads."""
    began = time.monotonic()
    while not (registry.knows_all and (ready := registry.ready)):
        registry.check_scheduler()
        if registry.knows_all and time.monotonic() - began > _WORKER_SECONDS:
            if faults := registry.faults():
                raise InputError(
                    f"no worker can take work: {faults}; add workers, or check the memory and "
                    "the network of these"
                )
            raise InputError("the cluster has no workers; start some with `dask worker`")
        time.sleep(0.01)
    if faults := registry.faults():
        warn_of_input(f"{faults}; solving on the rest")
    return ready


def _start_local(distributed: Any, workers: int, stack: ExitStack) -> Client:
    security = distributed.Security()
    if security.require_encryption and not (
        security.tls_scheduler_cert and security.tls_worker_cert and security.tls_client_cert
    ):
        raise InputError(
            "Dask's configuration requires encryption, but has no certificates for a local "
            "cluster; add a scheduler's, a worker's and a client's, or give an address"
        )
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        # Even without dashboards Dask serves HTTP, by default on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        worker_dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # a shard cannot be spilled, and the machine's memory is the only limit
        silence_logs=logging.CRITICAL,
    )
    stack.callback(_close, cluster, _LOCAL_CLOSE_SECONDS)
    client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
    client.run(_ignore_interrupts)
    return client


def _ignore_interrupts() -> None:
    """Make a worker ignore Ctrl-C, because it still has a plan to evaluate afterwards."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(distributed: Any, address: str) -> Client:
    is_tls = address.startswith("tls://")
    _check_security(distributed, address, is_tls)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
            return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        if cause := _tls_cause(error):
            raise InputError(
                f"no TLS connection to {address!r} ({cause}); check that the scheduler uses TLS, "
                f"and {_TLS_SETTINGS}"
            ) from None
        hint = "give its address as tcp://HOST:PORT or tls://HOST:PORT, or use 'local'"
        raise InputError(
            f"no Dask scheduler answers at {address!r}; check that it is running, and "
            + ("that it uses TLS and trusts this machine's certificate" if is_tls else hint)
        ) from None


def _check_security(distributed: Any, address: str, is_tls: bool) -> None:
    security = distributed.Security()
    try:
        context = security.get_connection_args("client")["ssl_context"]
    except OSError as error:
        files = security.tls_ca_file, security.tls_client_cert, security.tls_client_key
        raise InputError(
            f"cannot use the TLS files {', '.join(map(str, filter(None, files)))} "
            f"({error.strerror}); {_TLS_SETTINGS}"
        ) from None
    if is_tls and context is None:
        raise InputError(f"{address} needs certificates; {_TLS_SETTINGS}")


def _tls_cause(error: BaseException | None) -> str | None:
    while error and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    return getattr(error, "verify_message", str(error)) if error else None


def _close(client_or_cluster: Any, seconds: float) -> None:
    with suppress(OSError):  # The other end may be gone or stuck, and the plan matters more.
        client_or_cluster.close(timeout=seconds)


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Silence Dask's traceback for each broken connection; we report the loss once ourselves."""
    names = "distributed", "distributed.client", "tornado", "tornado.application", "asyncio"
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


async def check_versions(registry: WorkerRegistry, address: str) -> None:
    """Raise unless a worker has our versions of Dask, Python and cacheplan."""
    import distributed

    # Nested, so that it travels whole to a worker that may have no cacheplan to import it from.
    def our_version() -> str:
        from cacheplan import __version__

        return __version__

    there = (await registry.ask(address, "versions"))["packages"]
    _compare(address, "Dask", distributed.__version__, there["distributed"])
    minor = (".".join(version.split(".")[:2]) for version in (sys.version, there["python"]))
    _compare(address, "Python", *minor)
    found = (await registry.client.run(our_version, workers=[address], on_error="return"))[address]
    if isinstance(found, OSError):  # of the connection
        raise found
    _compare(address, "cacheplan", our_version(), found)


def _compare(address: str, package: str, ours: str, theirs: str | Exception) -> None:
    if theirs != ours:
        found = f"{package} {theirs}" if isinstance(theirs, str) else f"no {package}"
        raise InputError(
            f"the worker at {address} has {found}, but this machine has {package} {ours}; "
            "install the same version everywhere"
        )
