"""The shards as the driver sees them, and their home on this machine's threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any, Protocol, TypeVar

from cacheplan.model.problem import Problem
from cacheplan.solvers.engine.shard import Shard, share_of
from cacheplan.solvers.interface import Clock

Answer = TypeVar("Answer")

_ROWS_FOR_TWO_SHARDS = 20_000
_ROWS_PER_SHARD = 400_000
_MOST_SHARDS = 64


class ShardLost(Exception):
    """A shard had to be built anew, so the phase under way must start again."""


class OutOfTime(Exception):
    """The clock ran out before all shards were built."""


class Team(Protocol):
    size: int

    def each(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        """Call a `Shard` method on all shards at once, each with its own arguments."""


def everyone(team: Team, method: Callable[..., Answer], *arguments: Any) -> list[Answer]:
    return team.each(method, [arguments] * team.size)


def shard_count(problem: Problem) -> int:
    """A power of two that depends on the problem alone, so the thread count cannot sway a plan."""
    rows = len(problem.arrays.request_count)
    shards = 1 if rows < _ROWS_FOR_TWO_SHARDS else 2
    while shards < _MOST_SHARDS and rows > shards * _ROWS_PER_SHARD:
        shards *= 2
    return shards


class Threads:
    def __init__(self, problem: Problem, threads: int, clock: Clock) -> None:
        self.size = shard_count(problem)
        self._helpers = min(threads, self.size) - 1
        self._pool = ThreadPoolExecutor(max(1, self._helpers), "cacheplan")

        def build(number: int) -> Shard:
            if clock.expired():
                raise OutOfTime
            return Shard(share_of(problem, number, self.size))

        try:
            self._shards = self._for_each_shard(build)
        except BaseException:
            self.close()
            raise

    def each(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        return self._for_each_shard(lambda number: method(self._shards[number], *arguments[number]))

    def close(self) -> None:
        self._pool.shutdown()

    def _for_each_shard(self, job: Callable[[int], Answer]) -> list[Answer]:
        # The calling thread works too: waking it after each shard would leave a core idle.
        answers: dict[int, Answer] = {}
        waiting = count()

        def work() -> None:
            while (number := next(waiting)) < self.size:
                answers[number] = job(number)

        helping = [self._pool.submit(work) for _ in range(self._helpers)]
        work()
        for helper in helping:
            helper.result()
        return [answers[number] for number in range(self.size)]
