"""The interface through which the master calls the shards, and its version for local threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any, Protocol, TypeVar

from cacheplan.model import Stays
from cacheplan.solvers.engine.shard import Shard

Answer = TypeVar("Answer")


class ShardLost(Exception):
    """Raised when a shard had to be rebuilt, so that the current round must start again."""


class PoolLost(Exception):
    """Raised when the shards are out of reach for good. The message says why."""


class ShardPool(Protocol):
    """All the shards of a problem, on threads or on a cluster."""

    size: int
    phases: int  # of a local search sweep; with fewer than `size`, shards share blocks of cells

    def map(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        """Call a `Shard` method on all shards at once, each with its own arguments."""


def broadcast(pool: ShardPool, method: Callable[..., Answer], *arguments: Any) -> list[Answer]:
    """Call a `Shard` method on every shard, with the same arguments."""
    return pool.map(method, [arguments] * pool.size)


def scatter(
    pool: ShardPool, method: Callable[..., Answer], plan: Stays | None, *arguments: Any
) -> list[Answer]:
    """Call a `Shard` method on every shard, with its own part of `plan` as the first argument."""
    if plan is None:
        return broadcast(pool, method, None, *arguments)
    owner = plan.content % pool.size
    return pool.map(method, [(plan.take(owner == n), *arguments) for n in range(pool.size)])


class LocalPool:
    """A pool of shards on this machine's threads."""

    def __init__(self, size: int, threads: int) -> None:
        self.size = self.phases = size
        self._extra_threads = min(threads, size) - 1
        self._executor = ThreadPoolExecutor(max(1, self._extra_threads), "cacheplan")
        self._shards: list[Shard] = []

    def build(self, shard: Callable[[int], Shard]) -> None:
        self._shards = self._run_for_all(shard)

    def map(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        return self._run_for_all(lambda number: method(self._shards[number], *arguments[number]))

    def close(self) -> None:
        self._executor.shutdown()

    def _run_for_all(self, job: Callable[[int], Answer]) -> list[Answer]:
        # The calling thread works too: waking it after each shard would leave a core idle.
        answers: dict[int, Answer] = {}
        numbers = count()

        def work() -> None:
            while (number := next(numbers)) < self.size:
                answers[number] = job(number)

        futures = [self._executor.submit(work) for _ in range(self._extra_threads)]
        work()
        for future in futures:
            future.result()
        return [answers[number] for number in range(self.size)]
