"""Watch a cluster's scheduler and workers, and carry calls to the workers by the shortest route."""

import asyncio
import math
from collections import deque
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any
from uuid import uuid4

from cacheplan.solvers.engine.pool import PoolLost

# Dask's own annotations are incomplete, so its objects go untyped.
Client = Any

_PING_SECONDS = 0.5
# A cut link gives no sign but silence, and Dask itself waits for 30 s or for five minutes.
SILENT_SECONDS = 10.0
_DIRECT_SECONDS = 2.0  # to wait for a worker's own answer, before going through the scheduler
_FAULTS = {
    "paused": "paused, as Dask does to a worker that nears its memory limit",
    "silent": "not answering",
    "busy": "busy with other tasks",
}


class WorkerRegistry:
    """The state of each worker, kept fresh on the client's event loop, so that no reader waits."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.patience = SILENT_SECONDS  # the silence that counts as a failure
        self._scheduler = client.scheduler.address
        self._workers: dict[str, Any] | None = None  # as the scheduler last listed them
        self._silence = {self._scheduler: 0.0}
        self._is_direct: dict[str, bool] = {}
        self._busy: set[str] = set()
        self._watching = self.start(self._watch())

    def close(self) -> None:
        self._watching.cancel()

    def start(self, call: Coroutine[Any, Any, Any]) -> Future[Any]:
        """Run a call on the client's event loop. Unlike Dask's own calls, it can be cancelled."""
        try:
            return asyncio.run_coroutine_threadsafe(call, self.client.loop.asyncio_loop)
        except RuntimeError:
            call.close()
            raise PoolLost("the Dask client was closed") from None

    async def ask(self, address: str, operation: str, **arguments: Any) -> Any:
        """Call one of a worker's handlers."""
        if self._is_direct.get(address):
            return await getattr(self.client.rpc(address), operation)(**arguments)
        # The scheduler opens a new connection for each call, which takes three more round trips.
        return await self.client.scheduler.proxy(worker=address, msg={"op": operation, **arguments})

    def status(self, address: str) -> str:
        """Dask's word for a worker's state, or else `gone`, `silent`, `new` or `busy`."""
        if (worker := (self._workers or {}).get(address)) is None:
            return "gone"
        if self._silence.get(address, 0.0) > self.patience:
            return "silent"
        if address not in self._is_direct:
            return "new"
        return "busy" if address in self._busy else str(worker["status"])

    def mark_busy(self, address: str) -> None:
        self._busy.add(address)

    def mark_silent(self, address: str) -> None:
        """Count a worker as silent until it next answers."""
        self._silence[address] = math.inf

    @property
    def ready(self) -> dict[str, int]:
        """The workers that can take work, with their counts of threads."""
        workers = sorted((self._workers or {}).items())
        return {at: worker["nthreads"] for at, worker in workers if self.status(at) == "running"}

    @property
    def knows_all(self) -> bool:
        """Whether the scheduler has listed its workers, and each has answered or failed to."""
        return self._workers is not None and "new" not in map(self.status, self._workers)

    def check_scheduler(self, share_of_patience: float = 1.0) -> None:
        """Raise `PoolLost` if the scheduler has gone, or is silent."""
        is_silent = self._silence[self._scheduler] > share_of_patience * self.patience
        if is_silent or self.client.status != "running":
            raise PoolLost(
                f"the scheduler at {self._scheduler} stopped answering; "
                "check that host, and this machine's link to it"
            )

    def faults(self) -> str:
        """Describe the workers that cannot take work, as in `2 of 3 workers are paused, as ...`."""
        statuses = {address: self.status(address) for address in sorted(self._workers or {})}
        return "; ".join(
            f"{len(found)} of {len(statuses)} workers {'is' if len(found) == 1 else 'are'} {fault} "
            f"({', '.join(found[:3])}{', ...' if found[3:] else ''})"
            for status, fault in _FAULTS.items()
            if (found := [address for address in statuses if statuses[address] == status])
        )

    async def _watch(self) -> None:
        pinging = asyncio.create_task(self._ping_scheduler())
        tasks: deque[Any] = deque(maxlen=2)  # Dask would drop a task that nobody holds.
        try:
            while True:
                # Counted in turns of this loop, so that a stall of our own is nobody's silence.
                await asyncio.sleep(_PING_SECONDS)
                for address in list(self._silence):
                    self._silence[address] += _PING_SECONDS
                with suppress(Exception):  # A scheduler's idle timeout ignores calls to actors.
                    tasks.append(self.client.submit(int, key=f"cacheplan-keep-alive-{uuid4().hex}"))
        finally:
            pinging.cancel()

    async def _ping_scheduler(self) -> None:
        pings: dict[str, asyncio.Task[None]] = {}
        try:
            while True:
                with suppress(Exception):  # Dask raises many kinds, a plain Exception among them.
                    workers = (await self.client.scheduler.identity(n_workers=-1))["workers"]
                    for address in workers.keys() - pings.keys():
                        self._silence[address] = 0.0
                        pings[address] = asyncio.create_task(self._ping_worker(address))
                    self._workers, self._silence[self._scheduler] = workers, 0.0
                    # Only now, or a reader could take a worker that has gone for a new one.
                    for address in pings.keys() - workers.keys():
                        pings.pop(address).cancel()
                        self._is_direct.pop(address, None)
                await asyncio.sleep(_PING_SECONDS)
        finally:
            for ping in pings.values():
                ping.cancel()

    async def _ping_worker(self, address: str) -> None:
        """Ping by the route of the calls: the scheduler may hear a worker that we cannot."""
        while True:
            with suppress(Exception):
                identity = await self.ask(address, "identity")
                self._silence[address] = 0.0
                if address not in self._is_direct:
                    self._is_direct[address] = await self._reaches(address, identity["id"])
            await asyncio.sleep(_PING_SECONDS)

    async def _reaches(self, address: str, name: str) -> bool:
        """Whether a worker answers at its address from here, as it may not through a tunnel."""
        if self.client.direct_to_workers is not False:
            with suppress(Exception):
                found = await asyncio.wait_for(self.client.rpc(address).identity(), _DIRECT_SECONDS)
                return bool(found["id"] == name)
        return False
