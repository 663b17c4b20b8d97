"""A team of shards on Dask workers, which rebuilds the shards of a worker that is lost."""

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
from cacheplan.solvers.cluster.connection import Client, Roster
from cacheplan.solvers.cluster.source import InFolder, InMemory, read_shares
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.pool import Answer, ShardLost, TeamLost, Threads
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.interface import Clock

_CATCHING = threading.Lock()  # Warnings are caught for a whole process, which workers may share.


class Host:
    """A Dask actor. It holds the shards `numbers` out of `shards`, and gives each a thread."""

    def __init__(self, numbers: range, shards: int) -> None:
        self._numbers, self._shards = numbers, shards
        self._team = Threads(len(numbers), len(numbers))

    def load(self, source: Path | list[Problem]) -> list[str]:
        """Take the shards' problems, or read them from a folder. Returns the reader's warnings."""
        kernels.load()
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            if isinstance(source, Path):
                source = read_shares(source, self._numbers, self._shards)
        self._problems = source
        return [str(warning.message) for warning in caught if warning.category is InputWarning]

    def build(self) -> None:
        self._team.build(lambda place: Shard(self._problems[place]))

    def each(self, call: bytes) -> bytes:
        """Calls and answers travel as one pickle each: Dask would pack every array on its own."""
        return pickle.dumps(self._team.each(*pickle.loads(call)))


# A turn is a message to each worker, so a bound on turns keeps a sweep linear in the workers.
MOST_TURNS = 8
_POLL_SECONDS = 0.5
_RESTART_SECONDS = 5  # to wait for Dask to replace a worker, before doubling up on another
_LAST_WORKER_SECONDS = 60
_START_SECONDS = 30  # for a worker to find a free thread
_LOAD_SECONDS = 600  # and one more for each megabyte
_LATE_SILENT_SECONDS = 5  # by which a silence may outlast the time limit
# A worker that still reports may pass the time limit by this, or by ten times the loading.
_OVERTIME_SECONDS = 60
_LOSSES_PER_SEAT = 3
_STATELESS = (Shard.survey, Shard.evaluate)


class _Gone(Exception):
    pass


@dataclass(eq=False)
class _Seat:
    """A run of shards, and where they live now."""

    numbers: range
    address: str
    future: Any = None  # Dask keeps the actor for as long as this is held
    actor: Any = None


class Workers:
    """One shard for each thread of each worker that is ready."""

    def __init__(self, client: Client, roster: Roster, source: InMemory | InFolder) -> None:
        self._client, self._roster, self.source = client, roster, source
        threads = {address: roster.threads[address] for address in roster.ready}
        ends = pairwise(accumulate(threads.values(), initial=0))
        self._seats = [_Seat(range(*run), at) for run, at in zip(ends, threads, strict=True)]
        self.size = sum(threads.values())
        self.turns = min(self.size, MOST_TURNS)
        self.lost: TeamLost | None = None
        self._clock = Clock(math.inf)
        self._overtime = float(_OVERTIME_SECONDS)
        self._is_built = False
        self._losses = 0

    def load(self) -> None:
        self._replace(self._load(self._seats))
        self._overtime = max(self._overtime, 10 * self._clock.elapsed())

    def build(self, clock: Clock) -> None:
        self._clock, self._is_built = clock, True
        self._replace(self._call(self._seats, lambda seat: seat.actor.build())[1])

    def each(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        def send(seat: _Seat) -> Any:
            own = arguments[seat.numbers.start : seat.numbers.stop]
            return seat.actor.each(pickle.dumps((method, own)))

        while not self.lost:
            try:
                answers, lost = self._call(self._seats, send)
                if not lost:
                    return [
                        answer for packed in answers.values() for answer in pickle.loads(packed)
                    ]
                self._replace(lost)
                if method not in _STATELESS:
                    raise ShardLost
            except TeamLost as error:
                self.lost = error
        raise self.lost

    def close(self) -> None:
        for seat in self._seats:
            seat.future = seat.actor = None

    def _load(self, seats: list[_Seat]) -> list[_Seat]:
        """Start a host in each seat, with its requests. Returns the seats lost on the way."""

        def start(seat: _Seat) -> Any:
            seat.future = seat.actor = None
            seat.future = self._client.submit(
                Host, seat.numbers, self.size, actor=True, workers=[seat.address], pure=False
            )
            return seat.future

        def fill(seat: _Seat) -> Any:
            seat.actor = actors[seat]
            return seat.actor.load(self.source.to_send(seat.numbers, self.size))

        actors, lost = self._call(seats, start, _START_SECONDS)
        warnings, failed = self._call(list(actors), fill, _LOAD_SECONDS + self.source.megabytes)
        self.source.check_unchanged()
        if not self._is_built:
            for warning in next(iter(warnings.values()), []):
                warn_of_input(warning)
        return lost + failed

    def _replace(self, lost: list[_Seat]) -> None:
        while lost:
            self._losses += len(lost)
            if self._losses > _LOSSES_PER_SEAT * len(self._seats):
                raise TeamLost("workers keep failing, most often for want of memory")
            for seat in lost:
                seat.future = seat.actor = None
                seat.address = self._least_busy_worker()
            moved, lost = lost, self._load(lost)
            if self._is_built:
                loaded = [seat for seat in moved if seat not in lost]
                lost += self._call(loaded, lambda seat: seat.actor.build())[1]

    def _least_busy_worker(self) -> str:
        busy, began = Counter(seat.address for seat in self._seats), time.monotonic()
        while True:
            self._refresh()
            waited = time.monotonic() - began
            best = min(self._roster.ready, key=busy.__getitem__, default=None)
            if best is None and (waited > _LAST_WORKER_SECONDS or self._clock.expired()):
                raise TeamLost(self._roster.why_none())
            if self._clock.expired():
                raise TeamLost("a worker was lost, with no time left to rebuild its shards")
            if best and (not busy[best] or waited > _RESTART_SECONDS):
                return best
            time.sleep(_POLL_SECONDS / 5)

    def _call(
        self, seats: list[_Seat], send: Callable[[_Seat], Any], seconds: float = math.inf
    ) -> tuple[dict[_Seat, Any], list[_Seat]]:
        """Send to all `seats`, then wait for all. Returns the answers, and the seats lost."""
        pending, answers = {}, {}
        for seat in seats:
            try:
                pending[seat] = send(seat)
            except Exception as error:
                self._excuse(seat, error)
        deadline = time.monotonic() + seconds
        for seat, future in pending.items():
            with suppress(_Gone):
                answers[seat] = self._wait(seat, future, deadline)
        return answers, [seat for seat in seats if seat not in answers]

    def _wait(self, seat: _Seat, future: Any, deadline: float) -> Any:
        """A call to a lost worker may fail in many ways, or never return. The scheduler knows."""
        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                self._refresh()
            except Exception as error:
                self._excuse(seat, error)
                raise _Gone from None
            if not self._can_answer(seat):
                raise _Gone
            overtime = self._clock.elapsed() - self._clock.limit
            if time.monotonic() > deadline or overtime > self._overtime:
                self._roster.mark_busy(seat.address)
                raise _Gone

    def _excuse(self, seat: _Seat, error: Exception) -> None:
        """Raise `error` again, unless it is the cluster's fault."""
        if isinstance(error, InputError):
            raise error
        time.sleep(_POLL_SECONDS)  # for the scheduler to learn of it
        self._refresh()
        is_dropped = seat.future is not None and seat.future.status not in ("pending", "finished")
        is_loss = isinstance(error, OSError | MemoryError | CancelledError) or is_dropped
        if not is_loss and self._can_answer(seat):
            raise error

    def _can_answer(self, seat: _Seat) -> bool:
        """A paused worker starts no host, but one that it has already goes on working.

        To move that one's shards would only fill another worker's memory.
        """
        status = self._roster.status.get(seat.address)
        return status == "running" or (status == "paused" and seat.actor is not None)

    def _refresh(self) -> None:
        self._roster.refresh(self._clock.remaining() + _LATE_SILENT_SECONDS)
