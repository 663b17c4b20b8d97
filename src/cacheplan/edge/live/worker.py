"""One cell's actions, taken in the background so that a slow or dead cell delays no other."""

import asyncio
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice

from cacheplan.edge.batch import run_batch
from cacheplan.edge.connection import Temporary
from cacheplan.edge.keys import Key
from cacheplan.edge.servers import Cache
from cacheplan.edge.target import Target

MOST_WAITING = 100_000

# What a policy wants of a cell: its planned copies, or for each key whether to fetch or to expire.
Work = Target | dict[Key, bool]


@dataclass
class Tally:
    """What a cell did in a slot."""

    fetched: int = 0
    expired: int = 0
    waiting: int = 0
    failures: Counter[str] = field(default_factory=Counter)  # by cause
    warnings: list[str] = field(default_factory=list)


class Worker:
    def __init__(self, cache: Cache, connections: int) -> None:
        self.task: asyncio.Task[None] | None = None
        self._cache = cache
        self._connections = connections
        self._tally = Tally()
        self._target: Target | None = None
        self._waiting: dict[Key, bool] = {}
        self._under_way: set[Key] = set()
        self._failed: list[Key] = []

    def submit(self, work: Work) -> None:
        """Newer work replaces what has not begun."""
        if isinstance(work, Target):
            self._target = work
        else:
            # A fetch is worth little once its slot is over, but the old copy must still go.
            self._waiting = dict.fromkeys(self._failed, False) | self._waiting | work
            self._failed = []
            if (excess := len(self._waiting) - MOST_WAITING) > 0:
                self._waiting = dict(islice(self._waiting.items(), excess, None))
                self._tally.failures[f"over {MOST_WAITING:,} actions were waiting"] += excess
        if self.task is None or self.task.done():
            if self.task:
                self.task.result()  # A bug must not pass for a quiet cell.
            self.task = asyncio.create_task(self._work())

    def take_tally(self) -> Tally:
        tally, self._tally = self._tally, Tally()
        tally.waiting = len(self._waiting) + len(self._under_way) + bool(self._target)
        tally.warnings += self._cache.take_warnings()
        return tally

    async def _work(self) -> None:
        with closing(self._cache):
            while self._target:
                target, self._target = self._target, None
                await self._hold(target)
            while self._waiting:
                work, self._waiting = self._waiting, {}
                await self._act(work)

    async def _hold(self, target: Target) -> None:
        outcome = await self._cache.hold(target, dry_run=False)
        figures = outcome.summary(every_action=False)
        self._tally.fetched += figures["fetched"]
        self._tally.expired += figures["dropped"]
        causes = [action.error for action in outcome.failures] or [outcome.error]
        self._tally.failures.update(filter(None, causes))
        self._tally.warnings += outcome.warnings

    async def _act(self, work: dict[Key, bool]) -> None:
        async def act(key: Key) -> None:
            if work[key]:
                await self._cache.refresh(key)
                self._tally.fetched += 1
            else:
                await self._cache.expire(key)
                self._tally.expired += 1
            self._under_way.discard(key)

        self._under_way = set(work)
        errors = await run_batch(work, act, self._connections)
        self._under_way = set()
        self._tally.failures.update(map(str, errors.values()))
        self._failed += [key for key, error in errors.items() if isinstance(error, Temporary)]
