"""Run the cells side by side, for one slot or by the clock."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime

from cacheplan.edge.addresses import Address
from cacheplan.edge.control import Access
from cacheplan.edge.outcome import Outcome
from cacheplan.edge.reconcile import reconcile
from cacheplan.edge.targets import Targets, Timeline
from cacheplan.model.errors import InputError

MOST_CONNECTIONS = 512  # in all: half of the usual limit on open files
# Sleeps run on a monotonic clock, which a suspend or a correction parts from the wall clock.
_LONGEST_SLEEP = 1.0


class Controller:
    """Use one for one run. `report` gets each cell's outcome as soon as there is one."""

    def __init__(
        self,
        targets: Targets,
        edges: Mapping[str, Address],
        access: Access,
        report: Callable[[Outcome], None],
    ) -> None:
        self._targets = targets
        self._edges = edges
        self._access = access
        self._report = report
        self._turns = asyncio.Semaphore(max(1, MOST_CONNECTIONS // access.connections))

    def apply(self, slot: int, *, dry_run: bool = False) -> None:
        self._for_each_cell(lambda cell: self._apply(cell, slot, dry_run))

    def follow(self) -> None:
        """Apply each slot as it starts. Cells keep time apart, so a slow one delays no other."""
        timeline = timeline_of(self._targets)
        self._for_each_cell(lambda cell: self._follow(cell, timeline))

    def _for_each_cell(self, work: Callable[[str], Awaitable[None]]) -> None:
        async def run() -> None:
            await asyncio.gather(*map(work, self._edges))

        asyncio.run(run())

    async def _apply(self, cell: str, slot: int, dry_run: bool) -> None:
        async with self._turns:
            outcome = await reconcile(
                self._targets, cell, slot, self._edges[cell], self._access, dry_run=dry_run
            )
        self._report(outcome)

    async def _follow(self, cell: str, timeline: Timeline) -> None:
        slot, last = -1, self._targets.slots - 1
        while slot < last:
            while timeline.slot_at(now := time.time()) <= slot:
                await asyncio.sleep(min(timeline.start_of(slot + 1) - now, _LONGEST_SLEEP))
            slot = min(timeline.slot_at(now), last)
            await self._apply(cell, slot, dry_run=False)


def timeline_of(targets: Targets) -> Timeline:
    if targets.timeline is None:
        raise InputError(
            "the problem's slots are not tied to the clock; give --slot N, or set start and "
            "slot_seconds in problem.toml"
        )
    return targets.timeline


def current_slot(targets: Targets, *, may_wait: bool) -> int:
    """The slot that the clock is in: negative before the start, if `may_wait`."""
    timeline = timeline_of(targets)
    slot = timeline.slot_at(time.time())
    if slot >= targets.slots:
        end = clock_time(timeline.start_of(targets.slots))
        raise InputError(f"the plan ended at {end}; give --slot N, or plan for a later start")
    if slot < 0 and not may_wait:
        start = clock_time(timeline.start)
        raise InputError(f"the plan starts at {start}; give --slot N, or --follow to wait")
    return slot


def clock_time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
