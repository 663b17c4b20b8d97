"""The shards as the driver sees them, and their home on one machine's threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import Any, Protocol, TypeVar

from cacheplan.model import Stays
from cacheplan.solvers.engine.shard import Shard

Answer = TypeVar("Answer")


class ShardLost(Exception):
    """A shard had to be built anew, so the round under way must start again."""


class TeamLost(Exception):
    """The shards are out of reach for good. The message says why."""


class Team(Protocol):
    size: int
    turns: int  # in a sweep of the search: with fewer than `size`, shards share blocks of cells

    def each(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        """Call a `Shard` method on all shards at once, each with its own arguments."""


def everyone(team: Team, method: Callable[..., Answer], *arguments: Any) -> list[Answer]:
    return team.each(method, [arguments] * team.size)


def deal(
    team: Team, method: Callable[..., Answer], plan: Stays | None, *arguments: Any
) -> list[Answer]:
    """`everyone`, with each shard's own part of `plan` as the first argument."""
    if plan is None:
        return everyone(team, method, None, *arguments)
    owner = plan.content % team.size
    return team.each(method, [(plan.take(owner == n), *arguments) for n in range(team.size)])


class Threads:
    def __init__(self, size: int, threads: int) -> None:
        self.size = self.turns = size
        self._helpers = min(threads, size) - 1
        self._pool = ThreadPoolExecutor(max(1, self._helpers), "cacheplan")
        self._shards: list[Shard] = []

    def build(self, shard: Callable[[int], Shard]) -> None:
        self._shards = self._for_each(shard)

    def each(
        self, method: Callable[..., Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        return self._for_each(lambda number: method(self._shards[number], *arguments[number]))

    def close(self) -> None:
        self._pool.shutdown()

    def _for_each(self, job: Callable[[int], Answer]) -> list[Answer]:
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
