"""One cell's actions, taken in the background so that a slow or dead cell delays no other."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from cacheplan.edge.batch import run_batch, run_one
from cacheplan.edge.connection import ControlError, Reason, Temporary
from cacheplan.edge.keys import Key
from cacheplan.edge.live.checks import HeldCopy, PurgeCheck
from cacheplan.edge.servers import Cache
from cacheplan.edge.target import Target

MOST_WAITING = 100_000
_NO_COPY = (
    "purges find no copy; the server may have evicted it, let it expire or never cached it, or it "
    "holds it under another key"
)

# What a policy wants of a cell: its planned copies, or for each key whether to fetch or to purge.
Work = Target | dict[Key, bool]


class Failure(NamedTuple):
    reason: Reason
    message: str


@dataclass
class Tally:
    """What a cell did in a slot."""

    fetched: int = 0
    expired: int = 0
    waiting: int = 0
    failures: Counter[Failure] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def failed_for(self, reason: Reason) -> int:
        return sum(count for failure, count in self.failures.items() if failure.reason == reason)

    @property
    def alarms(self) -> list[str]:
        """The failures' messages. Copies do get evicted, so a few that are missing raise none."""
        are_few = self.failed_for(Reason.NO_COPY) <= self.expired
        return [text for _, text in self.failures if not (text == _NO_COPY and are_few)]


class Worker:
    """Carries out one cell's work. It purges nothing while the server's purges are seen to fail."""

    def __init__(self, cache: Cache, site: Key) -> None:
        self.task: asyncio.Task[None] | None = None
        self.check = PurgeCheck(cache)
        self.fault: ControlError | None = None  # in the server's set-up, as last checked
        self._cache, self._site = cache, site
        self._tally = Tally()
        self._samples: Sequence[HeldCopy] = ()
        self._target: Target | None = None
        self._waiting: dict[Key, bool] = {}
        self._under_way: set[Key] = set()
        self._postponed: list[Key] = []

    def submit(self, work: Work, samples: Sequence[HeldCopy]) -> None:
        """Start a slot's work, which replaces what has not begun. `samples` are for the check."""
        self._samples = samples
        if isinstance(work, Target):
            self._target = work
        else:
            # A fetch is worth little once its slot is over, but the old copy must still go.
            self._waiting = dict.fromkeys(self._postponed, False) | self._waiting | work
            self._postponed = []
            if (excess := len(self._waiting) - MOST_WAITING) > 0:
                self._waiting = dict(islice(self._waiting.items(), excess, None))
                self._fail(ControlError(f"over {MOST_WAITING:,} actions were waiting"), excess)
        if self.task is None or self.task.done():
            if self.task:
                self.task.result()  # A bug must not pass for a quiet cell.
            self.task = asyncio.create_task(self._work())

    def take_tally(self) -> Tally:
        tally, self._tally = self._tally, Tally()
        tally.waiting = len(self._waiting) + len(self._under_way) + bool(self._target)
        tally.warnings += self._cache.client.take_warnings()
        return tally

    async def _work(self) -> None:
        with closing(self._cache.client.pool):
            if self._target:
                # Varnish's planned copies need no purge, and other servers' are tried as they go.
                if self._cache.client.edge.kind == "http" and not self.check.is_over:
                    self.check.is_over = await self._may_purge()
                while self._target:
                    target, self._target = self._target, None
                    await self._hold(target)
            elif await self._may_purge():
                while self._waiting and await self._origin_is_well():
                    work, self._waiting = self._waiting, {}
                    await self._act(work)

    async def _may_purge(self) -> bool:
        async def check() -> None:
            await self._cache.prepare(self._site)
            if not self.check.is_over:
                await self.check.attempt(self._samples)
                # A fault stands until a later attempt has shown that purges work.
                if self.fault and self._samples and not self.check.is_over:
                    raise self.fault

        try:
            await run_one(check)
        except ControlError as error:
            self.fault = self.fault if isinstance(error, Temporary) else error
            self._postpone(error)
            return False
        self.fault = None
        return True

    async def _origin_is_well(self) -> bool:
        try:
            if not self._cache.keeps_stale:
                await self._cache.client.check_origin(next(iter(self._waiting)))
        except ControlError as error:
            self._postpone(error)
            return False
        return True

    def _postpone(self, error: ControlError) -> None:
        """Count the waiting actions as failed, and try them again in the next slot."""
        self._fail(error, len(self._waiting))
        self._postponed, self._waiting = [*self._postponed, *self._waiting], {}

    def _fail(self, error: ControlError, count: int = 1) -> None:
        # With a count of 0, the message is still reported.
        self._tally.failures[Failure(error.reason, str(error))] += count

    async def _hold(self, target: Target) -> None:
        outcome = await self._cache.hold(target, dry_run=False)
        figures = outcome.summary(every_action=False)
        self._tally.fetched += figures["fetched"]
        self._tally.expired += figures["dropped"]
        for cause in filter(None, [each.error for each in outcome.failures] or [outcome.error]):
            self._tally.failures[Failure(outcome.reasons.get(cause, Reason.OTHER), cause)] += 1
        self._tally.warnings += outcome.warnings

    async def _act(self, work: dict[Key, bool]) -> None:
        async def act(key: Key) -> None:
            if work[key]:
                await self._cache.refresh(key)
                self._tally.fetched += 1
            elif await self._cache.purge(key):
                self._tally.expired += 1
            else:
                self._fail(ControlError(_NO_COPY, Reason.NO_COPY))
            self._under_way.discard(key)

        self._under_way = set(work)
        errors = await run_batch(work, act, self._cache.client.options.connections)
        self._under_way = set()
        for error in errors.values():
            self._fail(error)
        self._postponed += [key for key, error in errors.items() if isinstance(error, Temporary)]
