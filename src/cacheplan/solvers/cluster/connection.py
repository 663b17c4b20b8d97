"""Reach a cluster, or start a local one, and check that it can do the job."""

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
from cacheplan.solvers.engine.pool import TeamLost

# Dask's own annotations are incomplete, so its objects go untyped.
Client = Any

# A worker reports every few seconds at least, but Dask gives up on it only after five minutes.
_SILENT_SECONDS = 30.0
_FAULTS = {
    "paused": "paused, as Dask does to a worker that nears its memory limit",
    "silent": "not answering",
    "busy": "busy with other tasks",
}


def ask(client: Client, question: Callable[[], Any], seconds: float) -> Any:
    """A call of the client's, with an end. On its own loop, such a call gives a coroutine."""
    try:
        if client.status == "running":
            return client.sync(question, callback_timeout=seconds)
    except Exception:  # Dask raises many kinds here, a plain Exception among them.
        pass
    raise TeamLost("the cluster's scheduler stopped answering")


class Roster:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._heard: dict[str, tuple[float, float]] = {}  # by the scheduler's clock, and by ours
        self._busy: set[str] = set()
        self.status: dict[str, str] = {}
        self.threads: dict[str, int] = {}

    def refresh(self, patience: float = math.inf) -> None:
        """`patience` shortens the time for which the scheduler or a worker may be silent."""
        client, patience = self._client, min(patience, _SILENT_SECONDS)
        workers = ask(client, lambda: client.scheduler.identity(n_workers=-1), patience)["workers"]
        now, self.status = time.monotonic(), {}
        for address, worker in sorted(workers.items()):
            if self._heard.get(address, (None,))[0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], now
            status = "busy" if address in self._busy else worker["status"]
            self.status[address] = "silent" if now - self._heard[address][1] > patience else status
            self.threads[address] = worker["nthreads"]

    def mark_busy(self, address: str) -> None:
        self._busy.add(address)

    @property
    def ready(self) -> list[str]:
        return [address for address, status in self.status.items() if status == "running"]

    def faults(self) -> str:
        """Such as `2 of 3 workers are paused, as ...`; empty if there is none."""
        statuses = list(self.status.values())
        return "; ".join(
            f"{count} of {len(statuses)} workers {'is' if count == 1 else 'are'} {fault}"
            for status, fault in _FAULTS.items()
            if (count := statuses.count(status))
        )

    def why_none(self) -> str:
        if faults := self.faults():
            return f"no worker can take work: {faults}"
        return "the cluster has no workers"


_CONNECT_SECONDS, _WORKER_SECONDS = 4, 10
_BROADCAST_SECONDS = 45  # Dask itself tries a silent worker for 30
_PULSE_SECONDS = 0.5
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
        with client.as_current(), _keeping_awake(client):
            yield client


def ready_roster(client: Client) -> Roster:
    """Wait for a worker that can take work, and check that all such have our versions."""
    roster, began = Roster(client), time.monotonic()
    roster.refresh()
    while not roster.ready:
        if time.monotonic() - began > _WORKER_SECONDS:
            mend = "add workers, or give them more memory"
            raise InputError(
                f"{roster.why_none()}; {mend if roster.status else 'start some with `dask worker`'}"
            )
        time.sleep(0.1)
        roster.refresh()
    _check_versions(client, roster)
    if not roster.ready:
        raise TeamLost(roster.why_none())
    if faults := roster.faults():
        warn_of_input(f"{faults}; solving on the rest")
    return roster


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
    """Ctrl-C reaches the whole process group, but the workers still have a plan to evaluate."""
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
        mend = "give its address as tcp://HOST:PORT or tls://HOST:PORT, or use 'local'"
        raise InputError(
            f"no Dask scheduler answers at {address!r}; check that it is running, and "
            + ("that it uses TLS and trusts this machine's certificate" if is_tls else mend)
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
    with suppress(OSError):  # The scheduler may be gone, and the plan matters more.
        client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Dask logs a traceback for each broken connection. We say once what was lost."""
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
def _keeping_awake(client: Client) -> Iterator[None]:
    """A scheduler's idle timeout counts tasks and not actor calls, so keep sending empty tasks."""
    done = threading.Event()

    def pulse() -> None:
        tasks: deque[Any] = deque(maxlen=2)  # Dask would drop a task that nobody holds.
        with suppress(Exception):  # The solve finds out by itself if the scheduler has gone.
            while not done.wait(_PULSE_SECONDS):
                tasks.append(client.submit(int, key=f"cacheplan-pulse-{uuid4().hex}"))

    thread = threading.Thread(target=pulse, name="cacheplan-pulse", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_CONNECT_SECONDS)


def _check_versions(client: Client, roster: Roster) -> None:
    # Nested, so that it travels whole to a worker that may have no cacheplan to import it from.
    def our_version() -> str:
        from cacheplan import __version__

        return __version__

    versions = ask(client, client.get_versions, _BROADCAST_SECONDS)
    here = versions["client"]["packages"]
    for address, worker in versions["workers"].items():
        there = worker["packages"]
        _compare(address, "Dask", here["distributed"], there["distributed"])
        minor = (".".join(side["python"].split(".")[:2]) for side in (here, there))
        _compare(address, "Python", *minor)
    roster.refresh()
    run = partial(client.run, our_version, workers=roster.ready, on_error="return")
    for address, version in ask(client, run, _BROADCAST_SECONDS).items():
        if not isinstance(version, OSError):  # A worker that is lost will be replaced.
            _compare(address, "cacheplan", our_version(), version)


def _compare(address: str, package: str, ours: str, theirs: str | Exception) -> None:
    if theirs != ours:
        found = f"{package} {theirs}" if isinstance(theirs, str) else f"no {package}"
        raise InputError(
            f"the worker at {address} has {found}, but this machine has {package} {ours}; "
            "install the same version everywhere"
        )
