"""Run the cells side by side, for one slot or by the clock."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import UTC, datetime

from cacheplan.base import InputError, SlotClock
from cacheplan.edge.access import MOST_CONNECTIONS, ConnectionOptions, connection_options_of
from cacheplan.edge.edges import Edge, read_edges
from cacheplan.edge.keys import site_of
from cacheplan.edge.kinds import cache_at
from cacheplan.edge.outcome import Outcome
from cacheplan.edge.plan.targets import Targets, problem_and_plan
from cacheplan.model import Problem, Result
from cacheplan.tables import StrPath

# Sleeps run on a monotonic clock, which a suspend or a correction parts from the wall clock.
_LONGEST_SLEEP = 1.0


def apply_plan(
    problem: Problem | StrPath,
    result: Result | StrPath,
    edges: StrPath,
    *,
    slot: int | None = None,
    follow: bool = False,
    dry_run: bool = False,
    host: str | None = None,
    header: Sequence[str] = (),
    connections: int = 8,
    timeout: str | float = "60s",
    report: Callable[[Outcome], None] = lambda outcome: None,
    note: Callable[[str], None] = lambda message: None,
) -> bool:
    """Bring the servers of `edges` to the plan's state, and say whether all went well.

    `report` gets each cell's outcome as soon as there is one.
    """
    if follow and (slot is not None or dry_run):
        raise InputError("--follow goes with neither --slot nor --dry-run; leave one out")
    access, site = connection_options_of(connections, timeout, header), site_of(host)
    targets = Targets(*problem_and_plan(problem, result), site)
    servers = read_edges(edges, targets.cells)
    if not dry_run:
        access.require_secret(servers)
    if slot is None:
        slot = _current_slot(targets, may_wait=follow)
        if slot < 0:
            note(f"Waiting for slot 0, at {clock_time(_timeline_of(targets).start)}")
    elif not 0 <= slot < targets.slots:
        raise InputError(f"--slot is {slot}; the problem has slots 0 to {targets.slots - 1}")
    controller = _Controller(targets, servers, access, report)
    if follow:
        controller.follow()
    else:
        controller.apply(slot, dry_run=dry_run)
    return controller.ok


class _Controller:
    def __init__(
        self,
        targets: Targets,
        edges: Mapping[str, Edge],
        access: ConnectionOptions,
        report: Callable[[Outcome], None],
    ) -> None:
        self.ok = True
        self._targets = targets
        self._caches = {cell: cache_at(edge, access) for cell, edge in edges.items()}
        self._report = report
        self._turns = asyncio.Semaphore(max(1, MOST_CONNECTIONS // access.connections))

    def apply(self, slot: int, *, dry_run: bool) -> None:
        self._for_each_cell(lambda cell: self._apply(cell, slot, dry_run))

    def follow(self) -> None:
        """Apply each slot as it starts. Cells keep time apart, so a slow one delays no other."""
        timeline = _timeline_of(self._targets)
        self._for_each_cell(lambda cell: self._follow(cell, timeline))

    def _for_each_cell(self, work: Callable[[str], Awaitable[None]]) -> None:
        async def run() -> None:
            await asyncio.gather(*map(work, self._caches))

        asyncio.run(run())

    async def _apply(self, cell: str, slot: int, dry_run: bool) -> None:
        async with self._turns:
            # A large cell would otherwise stall the loop, and run out other cells' time-outs.
            target = await asyncio.to_thread(self._targets.of, cell, slot, time.time())
            outcome = await self._caches[cell].hold(target, dry_run=dry_run)
        self.ok &= outcome.ok
        self._report(outcome)

    async def _follow(self, cell: str, timeline: SlotClock) -> None:
        slot, last = -1, self._targets.slots - 1
        while slot < last:
            while timeline.slot_at(now := time.time()) <= slot:
                await asyncio.sleep(min(timeline.start_of(slot + 1) - now, _LONGEST_SLEEP))
            slot = min(timeline.slot_at(now), last)
            await self._apply(cell, slot, dry_run=False)


def _timeline_of(targets: Targets) -> SlotClock:
    if targets.timeline is None:
        raise InputError(
            "the problem's slots are not tied to the clock; give --slot N, or set start and "
            "slot_seconds in problem.toml"
        )
    return targets.timeline


def _current_slot(targets: Targets, *, may_wait: bool) -> int:
    """The slot that the clock is in: negative before the start, if `may_wait`."""
    timeline = _timeline_of(targets)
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
