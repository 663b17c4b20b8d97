"""A pool of shards on Dask workers, which rebuilds the shards of a worker that is lost."""

import asyncio
import math
import pickle
import threading
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NoReturn, cast
from uuid import uuid4

from cacheplan.base import InputError, InputWarning, warn_of_input
from cacheplan.model import Problem
from cacheplan.solvers.cluster.connection import check_versions
from cacheplan.solvers.cluster.registry import SILENT_SECONDS, WorkerRegistry
from cacheplan.solvers.cluster.source import FolderSource, MemorySource, read_shard_problems
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.pool import Answer, LocalPool, PoolLost, ShardLost
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.interface import Clock

_CATCHING = threading.Lock()  # Warnings are caught for a whole process, which workers may share.


class _ActorError(Exception):
    """Carries an error of our own code from a worker, to tell it from Dask's errors."""

    pass


class ShardActor:
    """The Dask actor that holds the shards `numbers` on a worker, with a thread for each."""

    def __init__(self, numbers: range, shards: int) -> None:
        self._numbers, self._shards = numbers, shards

    def call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self, method)(*arguments)
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(f"On the worker:\n{traceback.format_exc()}")
            raise _ActorError(error) from None

    def load(self, source: Path | list[Problem]) -> list[str]:
        """Take the shards' problems, or read them from a folder. Returns the reader's warnings."""
        kernels.load()
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            if isinstance(source, Path):
                source = read_shard_problems(source, self._numbers, self._shards)
        self._problems = source
        return [str(warning.message) for warning in caught if warning.category is InputWarning]

    def build(self) -> float:
        """Build the shards, and return the seconds that it took."""
        began = time.perf_counter()
        self._pool = LocalPool(len(self._numbers), len(self._numbers))
        self._pool.build(lambda place: Shard(self._problems[place]))
        return time.perf_counter() - began

    def map(self, *calls: bytes) -> bytes:
        """Run pickled calls on each shard, and return the answers to the last.

        One pickle is faster than Dask's packing of arrays.
        """
        return pickle.dumps([self._pool.map(*pickle.loads(call)) for call in calls][-1])


# A phase is a message to each worker, so a limit on phases keeps a sweep linear in the workers.
MOST_PHASES = 8
_POLL_SECONDS = 0.05
_RESTART_SECONDS = 5  # to wait for Dask to replace a worker, before doubling up on another
_LAST_WORKER_SECONDS = 60
_START_SECONDS = 30  # for a worker to find a free thread
_LOAD_SECONDS = 600  # and one more for each megabyte
# Work on a huge shard can keep a worker from answering, so it gets longer, by its time to build.
_SILENCE_PER_BUILD, _MOST_SILENT_SECONDS = 5, 30.0
_LATE_PATIENCE = 0.3  # the share of that which is left after the time limit
# A worker that still answers may pass the time limit by this, or by ten times the loading.
_OVERTIME_SECONDS = 60
_LOSSES_PER_PLACEMENT = 3
_STATELESS = (Shard.totals, Shard.evaluate)
# These return nothing, so they travel with the next call, and cost no round trip.
_DEFERRED = (Shard.update_values, Shard.select_candidates)
# What happened to a lost worker, and what to do about it.
_FAULTS = {
    "silent": ("stopped answering", "check that host and its link"),
    "gone": ("left the cluster", "check that host's memory and its link"),
    "paused": ("ran short of memory", "give it more, or add workers"),
    "busy": ("took too long", "check what else it is running"),
    "unable to read": ("could not read the problem", "check that host's storage"),
}


class _WorkerLost(Exception):
    """Raised when a call to a worker will never be answered."""

    def __init__(self, address: str, fault: str) -> None:
        what, self.advice = _FAULTS.get(fault, _FAULTS["gone"])
        super().__init__(f"the worker at {address} {what}")
        self.is_gone = fault == "gone"


@dataclass(eq=False)
class _Placement:
    """A range of shards, and the worker that holds them now."""

    numbers: range
    address: str
    actor: Any = None  # Dask keeps the actor for as long as this future of it is held
    loss: Any = None  # the `_WorkerLost` of their last worker, until they are rebuilt


class DaskPool:
    """A `ShardPool` with one shard for each of the workers' `threads`."""

    def __init__(
        self,
        registry: WorkerRegistry,
        threads: dict[str, int],
        source: MemorySource | FolderSource,
    ) -> None:
        self._registry, self.source = registry, source
        ends = pairwise(accumulate(threads.values(), initial=0))
        self._placements = [
            _Placement(range(*run), at) for run, at in zip(ends, threads, strict=True)
        ]
        self.size = sum(threads.values())
        self.phases = min(self.size, MOST_PHASES)
        self.lost: PoolLost | None = None
        self._clock = Clock(math.inf)
        self._overtime = float(_OVERTIME_SECONDS)
        self._patience = _MOST_SILENT_SECONDS
        self._unsent: list[dict[_Placement, bytes]] = []
        self._is_built = False
        self._losses = 0

    def load(self) -> None:
        self._replace(self._load(self._placements))
        self._overtime = max(self._overtime, 10 * self._clock.elapsed())

    def build(self, clock: Clock) -> float:
        """Build the shards on the clock. Returns the seconds that took, without any failure's."""
        self._clock, self._is_built = clock, True
        seconds, lost = self._call(self._placements, lambda own: self._ask(own, "build"))
        self._replace(lost)
        longest: float = max(seconds.values(), default=0.0)
        self._patience = min(max(SILENT_SECONDS, _SILENCE_PER_BUILD * longest), self._patience)
        return longest

    def map(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        self._unsent.append(
            {
                own: pickle.dumps((method, arguments[own.numbers.start : own.numbers.stop]))
                for own in self._placements
            }
        )
        if method in _DEFERRED:
            return cast(list[Answer], [None] * self.size)
        calls, self._unsent = self._unsent, []

        def send(placement: _Placement) -> Coroutine[Any, Any, Any]:
            return self._ask(placement, "map", *(call[placement] for call in calls))

        while not self.lost:
            try:
                answers, lost = self._call(self._placements, send)
                if not lost:
                    return [
                        answer for packed in answers.values() for answer in pickle.loads(packed)
                    ]
                self._replace(lost)
                if method not in _STATELESS:
                    raise ShardLost
                del calls[:-1]
            except PoolLost as error:
                self.lost = error
        raise self.lost

    def close(self) -> None:
        for placement in self._placements:
            placement.actor = None

    async def _start(self, placement: _Placement) -> Any:
        """Start a placement's actor, and return Dask's future of it."""
        # Pickled, so that the scheduler needs no cacheplan, and a worker imports it in a thread.
        actor = pickle.dumps(ShardActor(placement.numbers, self.size))
        key, address = f"cacheplan-shards-{uuid4().hex}", placement.address
        with self._losing_on_error(address):
            await check_versions(self._registry, address)
            client = self._registry.client
            future = client.submit(pickle.loads, actor, key=key, actor=True, workers=[address])
        while not future.done():
            await asyncio.sleep(_POLL_SECONDS / 5)
        if future.status == "error":
            error = await future.exception()
            raise InputError(
                f"the worker at {address} cannot load cacheplan ({error}); install it there again"
            )
        return future

    async def _ask(self, placement: _Placement, method: str, *arguments: Any) -> Any:
        """Call an actor's method, as Dask's `Actor` does, but by our route and with every error."""
        from distributed.protocol import to_serialize

        with self._losing_on_error(placement.address):
            reply = await self._registry.ask(
                placement.address,
                "actor_execute",
                actor=placement.actor.key,
                function="call",
                args=[to_serialize(argument) for argument in (method, *arguments)],
            )
            if reply["status"] == "OK":
                return reply["result"]
            if not isinstance(reply["exception"], _ActorError):
                raise reply["exception"]
        raise reply["exception"].args[0]

    @contextmanager
    def _losing_on_error(self, address: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception:  # Dask raises many kinds for a broken link, or a worker that is closing.
            raise _WorkerLost(address, "gone") from None

    def _load(self, placements: list[_Placement]) -> list[_Placement]:
        """Start an actor for each placement, with its requests. Returns the placements lost."""

        def fill(placement: _Placement) -> Coroutine[Any, Any, Any]:
            placement.actor = actors[placement]
            return self._ask(placement, "load", self.source.to_send(placement.numbers, self.size))

        actors, lost = self._call(placements, self._start, _START_SECONDS)
        warnings, failed = self._call(list(actors), fill, _LOAD_SECONDS + self.source.megabytes)
        self.source.check_unchanged()
        if not self._is_built:
            for warning in next(iter(warnings.values()), []):
                warn_of_input(warning)
        return lost + failed

    def _replace(self, lost: list[_Placement]) -> None:
        """Rebuild lost placements on other workers, and say so."""
        while lost:
            self._losses += len(lost)
            if self._losses > _LOSSES_PER_PLACEMENT * len(self._placements):
                self._give_up(lost[0], "workers keep failing")
            for placement in lost:
                placement.address = self._least_busy_worker(placement)
            moved, lost = lost, self._rebuild(lost)
            for placement in moved:
                if placement not in lost:
                    where = f"its shards were rebuilt at {placement.address}"
                    warn_of_input(f"{placement.loss}, and {where}; {placement.loss.advice}")
                    placement.loss = None

    def _rebuild(self, placements: list[_Placement]) -> list[_Placement]:
        """Load placements again, and build them if the others are built. Returns those lost."""
        if not self._is_built:
            return self._load(placements)
        try:
            lost = self._load(placements)
        except InputError as error:  # A worker that is unfit must not cost the plan.
            self.source.check_unchanged()
            self._give_up(placements[0], f"no other could take over: {error}")
        loaded = [placement for placement in placements if placement not in lost]
        return lost + self._call(loaded, lambda own: self._ask(own, "build"))[1]

    def _least_busy_worker(self, lost: _Placement) -> str:
        busy, began = Counter(placement.address for placement in self._placements), time.monotonic()
        while True:
            self._check_time_to_rebuild(lost)
            waited = time.monotonic() - began
            ready = self._registry.ready
            best = min(ready, key=lambda at: (busy[at], at == lost.address), default=None)
            if best is None and waited > _LAST_WORKER_SECONDS:
                self._give_up(lost, self._registry.faults() or "no other is left")
            if best and (not busy[best] or not lost.loss.is_gone or waited > _RESTART_SECONDS):
                return best
            time.sleep(_POLL_SECONDS)

    def _check_time_to_rebuild(self, lost: _Placement) -> None:
        self._registry.check_scheduler()
        if self._clock.expired():
            self._give_up(lost, "no time was left to rebuild its shards")

    def _give_up(self, lost: _Placement, reason: str) -> NoReturn:
        # A scheduler that fell silent along with the worker is the likelier cause.
        self._registry.check_scheduler(share_of_patience=0.5)
        raise PoolLost(f"{lost.loss}, and {reason}; {lost.loss.advice}")

    def _call(
        self,
        placements: list[_Placement],
        send: Callable[[_Placement], Coroutine[Any, Any, Any]],
        seconds: float = math.inf,
    ) -> tuple[dict[_Placement, Any], list[_Placement]]:
        """Send to all `placements`, and wait. Returns the answers, and the placements lost."""
        pending, answers = {}, {}
        try:
            for placement in placements:
                pending[placement] = self._registry.start(send(placement))
            deadline = time.monotonic() + seconds
            for placement, future in pending.items():
                try:
                    answers[placement] = self._wait(placement, future, deadline)
                except _WorkerLost as loss:
                    placement.loss, placement.actor = loss.with_traceback(None), None
                    if loss.is_gone:  # The scheduler may not know yet.
                        self._registry.mark_silent(placement.address)
        finally:
            for future in pending.values():
                future.cancel()
        return answers, [placement for placement in placements if placement not in answers]

    def _wait(self, placement: _Placement, future: Future[Any], deadline: float) -> Any:
        """Wait for an answer, for as long as one can come."""
        while not wait([future], _POLL_SECONDS).done:
            self._check_worker(placement)
            overtime = self._clock.elapsed() - self._clock.limit
            if time.monotonic() > deadline or overtime > self._overtime:
                self._registry.mark_busy(placement.address)
                raise _WorkerLost(placement.address, "busy")
        try:
            return future.result()
        except CancelledError:  # The client was closed.
            raise _WorkerLost(placement.address, "gone") from None
        except MemoryError:
            raise _WorkerLost(placement.address, "paused") from None
        except OSError:
            raise _WorkerLost(placement.address, "unable to read") from None

    def _check_worker(self, placement: _Placement) -> None:
        """Raise unless a placement's worker is running, or is paused but has its actor already.

        A paused worker starts no actor, but one that it has goes on working. To move that one's
        shards would only fill another worker's memory. Nor does an actor need the scheduler.
        """
        registry, has_actor = self._registry, placement.actor is not None
        registry.patience = self._patience * (_LATE_PATIENCE if self._clock.expired() else 1)
        if placement.loss:
            self._check_time_to_rebuild(placement)
        elif not has_actor or registry.client.status != "running":
            registry.check_scheduler()
        status = registry.status(placement.address)
        if status != "running" and not (status == "paused" and has_actor):
            raise _WorkerLost(placement.address, status)
