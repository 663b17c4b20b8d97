"""The live loop: each slot, learn from the logs, decide, act and report."""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Unpack

from cacheplan.base import InputError, format_duration
from cacheplan.edge.connection import MOST_CONNECTIONS, ConnectionOptions, connection_options_of
from cacheplan.edge.edges import Edge, read_edges
from cacheplan.edge.keys import site_of
from cacheplan.edge.live.decisions import Decisions
from cacheplan.edge.live.demand import LiveLogs
from cacheplan.edge.live.reports import Metrics, SlotReport
from cacheplan.edge.live.state import read_state, write_state
from cacheplan.edge.live.worker import Tally, Work, Worker
from cacheplan.edge.servers import cache_at
from cacheplan.edge.target import Action, Target, expected_outcome
from cacheplan.folders import check_writable
from cacheplan.logs import ReadKeywords, ReadOptions, read_options_of
from cacheplan.policies import PolicyFile, read_policy
from cacheplan.tables import StrPath

_LONGEST_SLEEP = 0.2  # between looks at the wall clock, and at the wish to stop
_STALLED_SLOTS, _STALLED_SECONDS = 3, 2.0  # a log must be silent for both
_SECONDS_TO_FINISH = 3.0
_SECONDS_BETWEEN_SAVES = 1.0
_SECONDS_BETWEEN_REMINDERS = 3600.0


def run_policy(
    logs: StrPath | Sequence[StrPath],
    policy: PolicyFile | StrPath,
    edges: StrPath,
    *,
    dry_run: bool = False,
    host: str | None = None,
    header: Sequence[str] = (),
    rate: float = 200,
    connections: int = 8,
    timeout: str | float = "60s",
    state: StrPath | None = None,
    metrics: str | int | None = None,
    report: Callable[[SlotReport], None] = lambda report: None,
    stop: Event | None = None,
    **options: Unpack[ReadKeywords],
) -> None:
    """Run `policy` on the servers of `edges` until `stop` is set. `report` is called each slot."""
    policy = policy if isinstance(policy, PolicyFile) else read_policy(policy)
    reading = _live_reading(read_options_of(logs, **options), policy)
    access, site = connection_options_of(connections, timeout, header, rate), site_of(host)
    servers = read_edges(edges)
    state_file = Path(f"{edges}.state" if state is None else state)
    saved = read_state(state_file)
    if not dry_run:
        access.require_secret(servers)
        check_writable(state_file)
    with ExitStack() as stack:
        reports = [report]
        if metrics is not None:
            reports.insert(0, stack.enter_context(closing(Metrics(str(metrics)))).add)
        demand = stack.enter_context(closing(LiveLogs(reading, servers)))
        decisions = Decisions(policy, demand, site, saved, reading.default_size, time.time())
        workers = {} if dry_run else _workers(servers, access)
        asyncio.run(_Loop(decisions, demand, workers, state_file, stop or Event()).run(reports))


def _live_reading(reading: ReadOptions, policy: PolicyFile) -> ReadOptions:
    """Contents are named as they were when the policy was measured."""
    for name in ("since", "until", "rejected"):
        if getattr(reading, name) is not None:
            raise InputError(f"--{name} is for a log that has ended; leave it out")
    if reading.sample != 1:
        raise InputError("--sample would leave contents uncontrolled; leave it out")
    naming = policy.naming
    if reading.drop_query > naming.drop_query or set(reading.ignore_param) - set(
        naming.ignore_param
    ):
        raise InputError("the policy file names the contents; set drop_query or ignore_param there")
    return replace(reading, drop_query=naming.drop_query, ignore_param=tuple(naming.ignore_param))


def _workers(servers: Mapping[str, Edge], access: ConnectionOptions) -> dict[str, Worker]:
    connections = max(1, min(access.connections, MOST_CONNECTIONS // len(servers)))
    access = replace(access, connections=connections)
    return {cell: Worker(cache_at(edge, access), connections) for cell, edge in servers.items()}


class _Loop:
    """With no workers it is a dry run, which sends and saves nothing."""

    def __init__(
        self,
        decisions: Decisions,
        demand: LiveLogs,
        workers: Mapping[str, Worker],
        state_file: Path,
        stop: Event,
    ) -> None:
        self._decisions, self._demand, self._workers = decisions, demand, workers
        self._state_file, self._stop = state_file, stop
        self._saved_at = 0.0
        self._warnings: list[str] = []
        self._warned_at: dict[str, float] = {}

    async def run(self, reports: Sequence[Callable[[SlotReport], None]]) -> None:
        timeline = self._decisions.timeline
        while not self._stop.is_set():
            began = time.monotonic()
            # In a thread, so that the actions still under way do not time out meanwhile.
            works = await asyncio.to_thread(self._decide)
            if works is None:
                break
            seconds = time.monotonic() - began
            for cell, worker in self._workers.items():
                worker.submit(works[cell])
            start = self._decisions.slot_start
            end = start + timeline.slot_seconds
            if self._workers and (any(map(_fetches, works.values())) or self._save_is_due()):
                await asyncio.to_thread(self._save)
            while self._busy() and time.time() < end and not self._stop.is_set():
                await asyncio.wait(self._busy(), timeout=min(end - time.time(), _LONGEST_SLEEP))
            if self._stop.is_set() and self._busy():
                await asyncio.wait(self._busy(), timeout=_SECONDS_TO_FINISH)
            if self._workers:
                self._decisions.acted_until = time.time()
            slot_report = self._report(start, seconds, works)
            for report in reports:
                report(slot_report)
            slot = timeline.slot_at(start + timeline.slot_seconds / 2)
            while timeline.slot_at(now := time.time()) <= slot and not self._stop.is_set():
                await asyncio.sleep(min(end - now, _LONGEST_SLEEP))
        if self._workers and self._saved_at:
            self._save()

    def _decide(self) -> dict[str, Work] | None:
        # The second pass is for the slots that ended meanwhile. More might never end.
        for _ in range(2):
            now = time.time()
            while self._decisions.catch_up(now):
                if self._stop.is_set():
                    return None
        return self._decisions.decide()

    def _busy(self) -> list[asyncio.Task[None]]:
        tasks = (worker.task for worker in self._workers.values())
        return [task for task in tasks if task and not task.done()]

    def _save_is_due(self) -> bool:
        return time.time() - self._saved_at >= _SECONDS_BETWEEN_SAVES

    def _save(self) -> None:
        self._saved_at = time.time()
        try:
            write_state(self._decisions.state(), self._state_file)
        except (OSError, InputError) as error:
            self._warnings.append(f"the state cannot be saved, so a restart will refetch: {error}")

    def _report(self, start: float, seconds: float, works: Mapping[str, Work]) -> SlotReport:
        decisions = self._decisions
        actions = {} if self._workers else {cell: _listed(work) for cell, work in works.items()}
        cells = {cell: worker.take_tally() for cell, worker in self._workers.items()}
        for cell, listed in actions.items():
            fetched = sum(action.action == "fetch" for action in listed)
            cells[cell] = Tally(fetched, len(listed) - fetched)
        patience = max(_STALLED_SLOTS * decisions.timeline.slot_seconds, _STALLED_SECONDS)
        stalled = {log: silence > patience for log, silence in self._demand.silences().items()}

        warnings = self._warnings + self._demand.warnings
        for log in filter(stalled.get, stalled):
            warnings.append(f"{log} has stalled: no new line for over {format_duration(patience)}")
        for cell, tally in cells.items():
            warnings += [f"cell {cell!r}: {text}" for text in (*tally.failures, *tally.warnings)]
        requests, decisions.requests = decisions.requests, 0
        self._warnings, self._demand.warnings = [], []
        return SlotReport(start, requests, seconds, cells, stalled, self._new(warnings), actions)

    def _new(self, warnings: list[str]) -> list[str]:
        now = time.time()
        lately = now - _SECONDS_BETWEEN_REMINDERS
        self._warned_at = {text: when for text, when in self._warned_at.items() if when > lately}
        new = [text for text in dict.fromkeys(warnings) if text not in self._warned_at]
        self._warned_at |= dict.fromkeys(new, now)
        return new


def _fetches(work: Work) -> bool:
    if isinstance(work, Target):
        return any(copy.fetch_slot == work.slot for copy in work.copies.values())
    return any(work.values())


def _listed(work: Work) -> list[Action]:
    if not isinstance(work, Target):
        return [Action("fetch" if fetch else "drop", key.url) for key, fetch in work.items()]
    actions = expected_outcome(work).actions
    return [Action("drop" if each.action == "drop" else "fetch", each.content) for each in actions]
