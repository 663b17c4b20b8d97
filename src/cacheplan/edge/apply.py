"""Bring cache servers to the state of a plan, for one slot or by the clock."""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Unpack

import numpy as np
import polars as pl

from cacheplan.base import InputError, SlotClock, check_keywords, format_time
from cacheplan.edge.edges import read_edges
from cacheplan.edge.keys import ANY_SITE, Key, site_of
from cacheplan.edge.options import MOST_CONNECTIONS, ConnectionKeywords, ConnectionOptions
from cacheplan.edge.servers import Cache, caches_at
from cacheplan.edge.target import Copy, Outcome, Target, by_key
from cacheplan.folders import as_problem, read_result
from cacheplan.model import Problem, Result, Stays, compact, staleness_cost, stays_of
from cacheplan.tables import StrPath, Table

# Sleeps run on a monotonic clock, which a suspend or a correction parts from the wall clock.
_LONGEST_SLEEP = 1.0


class Targets:
    """A feasible plan, indexed by cell."""

    def __init__(self, problem: Problem, plan: pl.DataFrame, site: Key = ANY_SITE) -> None:
        self.slots = problem.slots
        self.cells: list[str] = problem.arrays.cell_names.to_list()
        self.clock = problem.clock
        self._problem = problem
        self._backhaul_capacity = problem.limits_and_prices.backhaul_capacity
        self._site = site
        stays = stays_of(problem, Table(plan, "plan"))
        stays = stays.take(np.lexsort((stays.fetch_slot, stays.content, stays.cell)))
        self._plan = _fingerprint(problem, stays, self.clock)
        self._stays = while_servable(problem, stays)
        self._numbers = {cell: number for number, cell in enumerate(self.cells)}
        self._first_stay = np.searchsorted(stays.cell, np.arange(len(self.cells) + 1))

    def of(self, cell: str, slot: int, now: float) -> Target:
        number = self._numbers[cell]
        copies, unusable = self._held(number, slot)
        live = self.clock if self.clock and self.clock.slot_at(now) == slot else None
        capacity = float(self._backhaul_capacity[number, slot])

        def before() -> dict[Key, Copy]:
            return self._held(number, slot - 1)[0]

        return Target(cell, slot, copies, unusable, capacity, self._plan, live, before)

    def _held(self, cell: int, slot: int) -> tuple[dict[Key, Copy], dict[str, str]]:
        if slot < 0:
            stays = initial_stays(self._problem)
            stays = stays.take(stays.cell == cell)
        else:
            stays = self._stays.take(np.arange(*self._first_stay[cell : cell + 2]))
            stays = stays.take((stays.fetch_slot <= slot) & (slot <= stays.last_slot))
        arrays = self._problem.arrays
        names, sizes = arrays.content_names.gather(stays.content), arrays.size[stays.content]
        copies = map(Copy, names.to_list(), sizes.tolist(), stays.fetch_slot.tolist())
        return by_key(copies, self._site)


def problem_and_plan(
    problem: Problem | StrPath, result: Result | StrPath
) -> tuple[Problem, pl.DataFrame]:
    problem = as_problem(problem)
    return problem, (result if isinstance(result, Result) else read_result(result, problem)).plan


def initial_stays(problem: Problem) -> Stays:
    """The copies held before slot 0."""
    arrays = problem.arrays
    last = np.full_like(arrays.initial_age, -1)
    return Stays(arrays.initial_cell, arrays.initial_content, -arrays.initial_age, last)


def while_servable(problem: Problem, stays: Stays) -> Stays:
    """Cut each stay short where the model would rather use the cloud than so stale a copy.

    A server serves whatever it holds, so such a copy has to go.
    """
    fresh = staleness_cost(problem, stays.content, np.zeros_like(stays.content))
    size, price = problem.arrays.size[stays.content], problem.limits_and_prices.cloud_price
    # A copy that will serve once the cloud is dearer must stay until then.
    dearest_to_come = np.maximum.accumulate(compact(price)[:, ::-1], axis=1)[:, ::-1]
    price = np.broadcast_to(dearest_to_come, price.shape)
    # Staleness never falls with age, so bisection finds the last slot.
    servable, at_most = stays.fetch_slot, stays.last_slot
    while (servable < at_most).any():
        middle = (servable + at_most + 1) // 2
        cloud = fresh + price[stays.cell, middle.clip(0)] * size
        serves = staleness_cost(problem, stays.content, middle - stays.fetch_slot) <= cloud
        servable, at_most = (
            np.where(serves, middle, servable),
            np.where(serves, at_most, middle - 1),
        )
    return stays._replace(last_slot=servable)


def _fingerprint(problem: Problem, stays: Stays, clock: SlotClock | None) -> str:
    """An id of the plan, alike on any machine. It covers demand, as two days may share stays."""
    arrays = problem.arrays
    digest = hashlib.sha256(repr((problem.slots, clock and [*map(float, clock[:2])])).encode())
    for column in (*stays, arrays.request_content, arrays.request_slot, arrays.request_count):
        digest.update(np.ascontiguousarray(column).data)
    return digest.hexdigest()[:16]


def apply_plan(
    problem: Problem | StrPath,
    result: Result | StrPath,
    edges: StrPath,
    *,
    slot: int | None = None,
    follow: bool = False,
    dry_run: bool = False,
    report: Callable[[Outcome], None] = lambda outcome: None,
    note: Callable[[str], None] = lambda message: None,
    **keywords: Unpack[ConnectionKeywords],
) -> bool:
    """Bring the servers of `edges` to the plan's state, and say whether all went well.

    `report` gets each cell's outcome as soon as there is one.
    """
    if follow and (slot is not None or dry_run):
        raise InputError("--follow goes with neither --slot nor --dry-run; leave one out")
    check_keywords(keywords, ConnectionOptions)
    options = ConnectionOptions.parse(keywords)
    targets = Targets(*problem_and_plan(problem, result), site_of(options.host))
    servers = read_edges(edges, targets.cells)
    if not dry_run:
        options.require_secret(servers.values())
    if slot is None:
        slot = _current_slot(targets, may_wait=follow)
        if slot < 0:
            note(f"Waiting for slot 0, at {format_time(_clock_of(targets).start)}")
    elif not 0 <= slot < targets.slots:
        raise InputError(f"--slot is {slot}; the problem has slots 0 to {targets.slots - 1}")
    controller = _Controller(
        targets, caches_at(servers, options, note), options.connections, report
    )
    if follow:
        controller.follow()
    else:
        controller.apply(slot, dry_run=dry_run)
    return controller.ok


class _Controller:
    """Runs the cells side by side."""

    def __init__(
        self,
        targets: Targets,
        caches: Mapping[str, Cache],
        connections: int,
        report: Callable[[Outcome], None],
    ) -> None:
        self.ok = True
        self._targets = targets
        self._caches = caches
        self._report = report
        self._turns = asyncio.Semaphore(max(1, MOST_CONNECTIONS // connections))

    def apply(self, slot: int, *, dry_run: bool) -> None:
        self._for_each_cell(lambda cell: self._apply(cell, slot, dry_run))

    def follow(self) -> None:
        """Apply each slot as it starts. Cells keep time apart, so a slow one delays no other."""
        clock = _clock_of(self._targets)
        self._for_each_cell(lambda cell: self._follow(cell, clock))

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

    async def _follow(self, cell: str, clock: SlotClock) -> None:
        slot, last = -1, self._targets.slots - 1
        while slot < last:
            while clock.slot_at(now := time.time()) <= slot:
                await asyncio.sleep(min(clock.start_of(slot + 1) - now, _LONGEST_SLEEP))
            slot = min(clock.slot_at(now), last)
            await self._apply(cell, slot, dry_run=False)


def _clock_of(targets: Targets) -> SlotClock:
    if targets.clock is None:
        raise InputError(
            "the problem's slots are not tied to the clock; give --slot N, or set start and "
            "slot_seconds in problem.toml"
        )
    return targets.clock


def _current_slot(targets: Targets, *, may_wait: bool) -> int:
    """The slot that the clock is in: negative before the start, if `may_wait`."""
    clock = _clock_of(targets)
    slot = clock.slot_at(time.time())
    if slot >= targets.slots:
        end = format_time(clock.start_of(targets.slots))
        raise InputError(f"the plan ended at {end}; give --slot N, or plan for a later start")
    if slot < 0 and not may_wait:
        start = format_time(clock.start)
        raise InputError(f"the plan starts at {start}; give --slot N, or --follow to wait")
    return slot
