"""Many requests to one server, with bounded connections and retries."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Hashable, Iterable
from typing import Generic, TypeVar

from cacheplan.edge.connection import ControlError, NoAnswer, Restarted, Temporary, TimedOut

Item = TypeVar("Item", bound=Hashable)

# Retrying in rounds keeps the waiting the same however many requests fail.
RETRY_PAUSES = (0.2, 1.0)
_UNANSWERED_PER_CONNECTION = 2


async def run_batch(
    items: Iterable[Item], send: Callable[[Item], Awaitable[None]], connections: int
) -> dict[Item, ControlError]:
    """Send every item, and return the errors of those that still fail after retries.

    A server goes on with a fetch that we stop waiting for. So a time-out keeps its connection's
    place, and the origin never has more than `connections` of these fetches at once.
    """
    batch = _Batch(items, send, connections)
    await batch.run_round()
    for pause in RETRY_PAUSES:
        if not (batch.waiting and batch.connections):
            break
        await asyncio.sleep(pause)
        await batch.run_round()
    return batch.errors


async def run_one(send: Callable[[], Awaitable[None]]) -> None:
    """Like `run_batch` for a single request, whose error is raised."""
    for error in (await run_batch([None], lambda _: send(), 1)).values():
        raise error


class _Batch(Generic[Item]):
    def __init__(
        self, items: Iterable[Item], send: Callable[[Item], Awaitable[None]], connections: int
    ) -> None:
        self.waiting = deque(items)
        self.errors: dict[Item, ControlError] = {}
        self._send = send
        self.connections = connections
        self._unanswered_in_a_row = 0
        self._halt: ControlError | None = None

    async def run_round(self) -> None:
        self._unanswered_in_a_row, self._halt = 0, None
        again: list[Item] = []
        workers = min(self.connections, len(self.waiting))
        await asyncio.gather(*(self._work(again) for _ in range(workers)))
        if isinstance(self._halt, Restarted):
            raise self._halt
        if self._halt:
            self.errors.update(dict.fromkeys(self.waiting, self._halt))
        self.waiting.extend(again)

    async def _work(self, again: list[Item]) -> None:
        while self.waiting and not self._halt:
            item = self.waiting.popleft()
            try:
                await self._send(item)
            except ControlError as error:
                self.errors[item] = error.with_traceback(None)
                if isinstance(error, TimedOut):
                    self.connections -= 1
                    if not self.connections:
                        self._halt = self._halt or error
                    return
                if isinstance(error, Temporary):
                    again.append(item)
                self._note(error)
            else:
                self.errors.pop(item, None)
                self._unanswered_in_a_row = 0

    def _note(self, error: ControlError) -> None:
        """End the round on a restart, or before a dead server is tried for every item."""
        silent = isinstance(error, NoAnswer)
        self._unanswered_in_a_row = self._unanswered_in_a_row + 1 if silent else 0
        dead = self._unanswered_in_a_row >= _UNANSWERED_PER_CONNECTION * self.connections
        if isinstance(error, Restarted) or (dead and not self._halt):
            self._halt = error
