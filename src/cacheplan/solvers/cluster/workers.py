"""A pool of shards on Dask workers, which rebuilds the shards of a worker that is lost."""

import math
import pickle
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from cacheplan.base import InputError, InputWarning, warn_of_input
from cacheplan.model import Problem
from cacheplan.solvers.cluster.connection import Client, WorkerRegistry
from cacheplan.solvers.cluster.source import FolderSource, MemorySource, read_shard_problems
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.pool import Answer, LocalPool, PoolLost, ShardLost
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.interface import Clock

_CATCHING = threading.Lock()  # Warnings are caught for a whole process, which workers may share.


class ShardActor:
    """The Dask actor that holds the shards `numbers` on a worker, with a thread for each."""

    def __init__(self, numbers: range, shards: int) -> None:
        self._numbers, self._shards = numbers, shards
        self._pool = LocalPool(len(numbers), len(numbers))

    def load(self, source: Path | list[Problem]) -> list[str]:
        """Take the shards' problems, or read them from a folder. Returns the reader's warnings."""
        kernels.load()
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            if isinstance(source, Path):
                source = read_shard_problems(source, self._numbers, self._shards)
        self._problems = source
        return [str(warning.message) for warning in caught if warning.category is InputWarning]

    def build(self) -> None:
        self._pool.build(lambda place: Shard(self._problems[place]))

    def map(self, call: bytes) -> bytes:
        """Run a pickled call on each shard. One pickle is faster than Dask's packing of arrays."""
        return pickle.dumps(self._pool.map(*pickle.loads(call)))


# A phase is a message to each worker, so a limit on phases keeps a sweep linear in the workers.
MOST_PHASES = 8
_POLL_SECONDS = 0.5
_RESTART_SECONDS = 5  # to wait for Dask to replace a worker, before doubling up on another
_LAST_WORKER_SECONDS = 60
_START_SECONDS = 30  # for a worker to find a free thread
_LOAD_SECONDS = 600  # and one more for each megabyte
_LATE_SILENT_SECONDS = 5  # by which a silence may outlast the time limit
# A worker that still reports may pass the time limit by this, or by ten times the loading.
_OVERTIME_SECONDS = 60
_LOSSES_PER_PLACEMENT = 3
_STATELESS = (Shard.totals, Shard.evaluate)


class _WorkerLost(Exception):
    """Raised when a call to a worker will never be answered."""

    pass


@dataclass(eq=False)
class _Placement:
    """A range of shards, and the worker that holds them now."""

    numbers: range
    address: str
    future: Any = None  # Dask keeps the actor for as long as this is held
    actor: Any = None


class DaskPool:
    """A `ShardPool` with one shard for each thread of each worker that is ready."""

    def __init__(
        self, client: Client, registry: WorkerRegistry, source: MemorySource | FolderSource
    ) -> None:
        self._client, self._registry, self.source = client, registry, source
        threads = {address: registry.threads[address] for address in registry.ready}
        ends = pairwise(accumulate(threads.values(), initial=0))
        self._placements = [
            _Placement(range(*run), at) for run, at in zip(ends, threads, strict=True)
        ]
        self.size = sum(threads.values())
        self.phases = min(self.size, MOST_PHASES)
        self.lost: PoolLost | None = None
        self._clock = Clock(math.inf)
        self._overtime = float(_OVERTIME_SECONDS)
        self._is_built = False
        self._losses = 0

    def load(self) -> None:
        self._replace(self._load(self._placements))
        self._overtime = max(self._overtime, 10 * self._clock.elapsed())

    def build(self, clock: Clock) -> None:
        self._clock, self._is_built = clock, True
        self._replace(self._call(self._placements, lambda placement: placement.actor.build())[1])

    def map(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        def send(placement: _Placement) -> Any:
            own = arguments[placement.numbers.start : placement.numbers.stop]
            return placement.actor.map(pickle.dumps((method, own)))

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
            except PoolLost as error:
                self.lost = error
        raise self.lost

    def close(self) -> None:
        for placement in self._placements:
            placement.future = placement.actor = None

    def _load(self, placements: list[_Placement]) -> list[_Placement]:
        """Start an actor for each placement, with its requests. Returns the placements lost."""

        def start(placement: _Placement) -> Any:
            placement.future = placement.actor = None
            placement.future = self._client.submit(
                ShardActor,
                placement.numbers,
                self.size,
                actor=True,
                workers=[placement.address],
                pure=False,
            )
            return placement.future

        def fill(placement: _Placement) -> Any:
            placement.actor = actors[placement]
            return placement.actor.load(self.source.to_send(placement.numbers, self.size))

        actors, lost = self._call(placements, start, _START_SECONDS)
        warnings, failed = self._call(list(actors), fill, _LOAD_SECONDS + self.source.megabytes)
        self.source.check_unchanged()
        if not self._is_built:
            for warning in next(iter(warnings.values()), []):
                warn_of_input(warning)
        return lost + failed

    def _replace(self, lost: list[_Placement]) -> None:
        """Rebuild lost placements on other workers."""
        while lost:
            self._losses += len(lost)
            if self._losses > _LOSSES_PER_PLACEMENT * len(self._placements):
                raise PoolLost("workers keep failing, most often for want of memory")
            for placement in lost:
                placement.future = placement.actor = None
                placement.address = self._least_busy_worker()
            moved, lost = lost, self._load(lost)
            if self._is_built:
                loaded = [placement for placement in moved if placement not in lost]
                lost += self._call(loaded, lambda placement: placement.actor.build())[1]

    def _least_busy_worker(self) -> str:
        busy, began = Counter(placement.address for placement in self._placements), time.monotonic()
        while True:
            self._refresh()
            waited = time.monotonic() - began
            best = min(self._registry.ready, key=busy.__getitem__, default=None)
            if best is None and (waited > _LAST_WORKER_SECONDS or self._clock.expired()):
                raise PoolLost(self._registry.describe_shortage())
            if self._clock.expired():
                raise PoolLost("a worker was lost, with no time left to rebuild its shards")
            if best and (not busy[best] or waited > _RESTART_SECONDS):
                return best
            time.sleep(_POLL_SECONDS / 5)

    def _call(
        self,
        placements: list[_Placement],
        send: Callable[[_Placement], Any],
        seconds: float = math.inf,
    ) -> tuple[dict[_Placement, Any], list[_Placement]]:
        """Send to all `placements`, and wait. Returns the answers, and the placements lost."""
        pending, answers = {}, {}
        for placement in placements:
            try:
                pending[placement] = send(placement)
            except Exception as error:
                self._raise_unless_lost(placement, error)
        deadline = time.monotonic() + seconds
        for placement, future in pending.items():
            with suppress(_WorkerLost):
                answers[placement] = self._wait(placement, future, deadline)
        return answers, [placement for placement in placements if placement not in answers]

    def _wait(self, placement: _Placement, future: Any, deadline: float) -> Any:
        """Wait for an answer, asking the scheduler meanwhile whether the worker is still there."""
        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                self._refresh()
            except Exception as error:
                self._raise_unless_lost(placement, error)
                raise _WorkerLost from None
            if not self._can_answer(placement):
                raise _WorkerLost
            overtime = self._clock.elapsed() - self._clock.limit
            if time.monotonic() > deadline or overtime > self._overtime:
                self._registry.mark_busy(placement.address)
                raise _WorkerLost

    def _raise_unless_lost(self, placement: _Placement, error: Exception) -> None:
        """Raise `error` again, unless it is the cluster's fault."""
        if isinstance(error, InputError):
            raise error
        time.sleep(_POLL_SECONDS)  # for the scheduler to learn of it
        self._refresh()
        is_dropped = placement.future is not None and placement.future.status not in (
            "pending",
            "finished",
        )
        is_loss = isinstance(error, OSError | MemoryError | CancelledError) or is_dropped
        if not is_loss and self._can_answer(placement):
            raise error

    def _can_answer(self, placement: _Placement) -> bool:
        """Whether a placement's worker is running, or is paused but has its actor already.

        A paused worker starts no actor, but one that it has goes on working. To move that one's
        shards would only fill another worker's memory.
        """
        status = self._registry.status.get(placement.address)
        return status == "running" or (status == "paused" and placement.actor is not None)

    def _refresh(self) -> None:
        self._registry.refresh(self._clock.remaining() + _LATE_SILENT_SECONDS)
