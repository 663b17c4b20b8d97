"""Connect to a Dask cluster or start a local one, and keep track of which workers can take work."""

import logging
import math
import signal
import ssl
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any
from uuid import uuid4

from cacheplan.base import InputError, warn_of_input
from cacheplan.solvers.engine.pool import PoolLost

# Dask's own annotations are incomplete, so its objects go untyped.
Client = Any

# A worker reports every few seconds at least, but Dask gives up on it only after five minutes.
_SILENT_SECONDS = 30.0
_FAULTS = {
    "paused": "paused, as Dask does to a worker that nears its memory limit",
    "silent": "not answering",
    "busy": "busy with other tasks",
}


def call_with_timeout(client: Client, call: Callable[[], Any], seconds: float) -> Any:
    """Make a call to the scheduler, and raise `PoolLost` unless it answers within `seconds`."""
    try:
        if client.status == "running":
            return client.sync(call, callback_timeout=seconds)
    except Exception:  # Dask raises many kinds here, a plain Exception among them.
        pass
    raise PoolLost("the cluster's scheduler stopped answering")


class WorkerRegistry:
    """The status and the thread count of each worker, as the scheduler last reported them."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._last_seen: dict[
            str, tuple[float, float]
        ] = {}  # by the scheduler's clock, and by ours
        self._busy: set[str] = set()
        self.status: dict[str, str] = {}
        self.threads: dict[str, int] = {}

    def refresh(self, timeout: float = math.inf) -> None:
        """Ask the scheduler again. `timeout` shortens the silence that counts as a failure."""
        client, timeout = self._client, min(timeout, _SILENT_SECONDS)
        workers = call_with_timeout(
            client, lambda: client.scheduler.identity(n_workers=-1), timeout
        )["workers"]
        now, self.status = time.monotonic(), {}
        for address, worker in sorted(workers.items()):
            if self._last_seen.get(address, (None,))[0] != worker["last_seen"]:
                self._last_seen[address] = worker["last_seen"], now
            status = "busy" if address in self._busy else worker["status"]
            self.status[address] = (
                "silent" if now - self._last_seen[address][1] > timeout else status
            )
            self.threads[address] = worker["nthreads"]

    def mark_busy(self, address: str) -> None:
        self._busy.add(address)

    @property
    def ready(self) -> list[str]:
        return [address for address, status in self.status.items() if status == "running"]

    def faults(self) -> str:
        """Describe the workers that cannot take work, as in `2 of 3 workers are paused, as ...`."""
        statuses = list(self.status.values())
        return "; ".join(
            f"{count} of {len(statuses)} workers {'is' if count == 1 else 'are'} {fault}"
            for status, fault in _FAULTS.items()
            if (count := statuses.count(status))
        )

    def describe_shortage(self) -> str:
        """Say why no worker is ready."""
        if faults := self.faults():
            return f"no worker can take work: {faults}"
        return "the cluster has no workers"


_CONNECT_SECONDS, _WORKER_SECONDS = 4, 10
_BROADCAST_SECONDS = 45  # Dask itself tries a silent worker for 30
_KEEP_ALIVE_SECONDS = 0.5
_LOOPBACK = "127.0.0.1"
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
    with ExitStack() as stack:
        if cluster == "local":
            client = _start_local(distributed, local_workers, stack)
        elif isinstance(cluster, str):
            stack.enter_context(_quiet_logs())
            client = _connect(distributed, cluster)
            stack.callback(_close, client)
        elif isinstance(cluster, distributed.Client):
            client = cluster
        else:
            raise InputError(f"cluster is {cluster!r}; give 'local', an address or a Dask Client")
        # Actors look for their client as the current one.
        with client.as_current(), _keeping_alive(client):
            yield client


def wait_for_workers(client: Client) -> WorkerRegistry:
    """Wait for a worker that can take work, and check that all such have our versions."""
    registry, began = WorkerRegistry(client), time.monotonic()
    registry.refresh()
    while not registry.ready:
        if time.monotonic() - began > _WORKER_SECONDS:
            hint = "add workers, or give them more memory"
            if not registry.status:
                hint = "start some with `dask worker`"
            raise InputError(f"{registry.describe_shortage()}; {hint}")
        time.sleep(0.1)
        registry.refresh()
    _check_versions(client, registry)
    if not registry.ready:
        raise PoolLost(registry.describe_shortage())
    if faults := registry.faults():
        warn_of_input(f"{faults}; solving on the rest")
    return registry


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
    stack.enter_context(cluster)
    client = stack.enter_context(
        distributed.Client(cluster, set_as_default=False, direct_to_workers=True)
    )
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


def _close(client: Client) -> None:
    """Close a client, even if its scheduler has gone."""
    with suppress(OSError):  # The scheduler may be gone, and the plan matters more.
        client.close(timeout=_CONNECT_SECONDS)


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


@contextmanager
def _keeping_alive(client: Client) -> Iterator[None]:
    """Keep sending empty tasks, because a scheduler's idle timeout ignores calls to actors."""
    done = threading.Event()

    def keep_alive() -> None:
        tasks: deque[Any] = deque(maxlen=2)  # Dask would drop a task that nobody holds.
        with suppress(Exception):  # The solve finds out by itself if the scheduler has gone.
            while not done.wait(_KEEP_ALIVE_SECONDS):
                tasks.append(client.submit(int, key=f"cacheplan-keep-alive-{uuid4().hex}"))

    thread = threading.Thread(target=keep_alive, name="cacheplan-keep-alive", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_CONNECT_SECONDS)


def _check_versions(client: Client, registry: WorkerRegistry) -> None:
    # Nested, so that it travels whole to a worker that may have no cacheplan to import it from.
    def our_version() -> str:
        from cacheplan import __version__

        return __version__

    versions = call_with_timeout(client, client.get_versions, _BROADCAST_SECONDS)
    here = versions["client"]["packages"]
    for address, worker in versions["workers"].items():
        there = worker["packages"]
        _compare(address, "Dask", here["distributed"], there["distributed"])
        minor = (".".join(side["python"].split(".")[:2]) for side in (here, there))
        _compare(address, "Python", *minor)
    registry.refresh()
    run = partial(client.run, our_version, workers=registry.ready, on_error="return")
    for address, version in call_with_timeout(client, run, _BROADCAST_SECONDS).items():
        if not isinstance(version, OSError):  # A worker that is lost will be replaced.
            _compare(address, "cacheplan", our_version(), version)


def _compare(address: str, package: str, ours: str, theirs: str | Exception) -> None:
    if theirs != ours:
        found = f"{package} {theirs}" if isinstance(theirs, str) else f"no {package}"
        raise InputError(
            f"the worker at {address} has {found}, but this machine has {package} {ours}; "
            "install the same version everywhere"
        )
