"""The live loop: each slot, learn from the logs, decide, act and report."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Unpack

from cacheplan.base import MAX_SECONDS, InputError, check_keywords, format_duration, warn_of_input
from cacheplan.edge.connection import Reason
from cacheplan.edge.edges import read_edges
from cacheplan.edge.http_cache import KEY_HINT
from cacheplan.edge.keys import site_of
from cacheplan.edge.live.checks import HeldCopy
from cacheplan.edge.live.decisions import Decisions
from cacheplan.edge.live.demand import LiveLogs
from cacheplan.edge.live.reports import Metrics, SlotReport
from cacheplan.edge.live.state import read_state, write_state
from cacheplan.edge.live.worker import Failure, Tally, Work, Worker
from cacheplan.edge.options import MOST_CONNECTIONS, ConnectionKeywords, ConnectionOptions
from cacheplan.edge.servers import caches_at
from cacheplan.edge.target import Action, Target, expected_outcome
from cacheplan.folders import check_writable
from cacheplan.logs import Naming, ReadKeywords, ReadOptions, parse_read_options
from cacheplan.policies import PolicyFile, longest_life, read_policy
from cacheplan.tables import StrPath, toml_duration

_LONGEST_SLEEP = 0.2  # between looks at the wall clock and the stop event
_STALLED_SLOTS, _STALLED_SECONDS = 3, 2.0  # a log must be silent for both
_MOST_NAMED = 3
_SECONDS_TO_FINISH = 3.0
_SECONDS_BETWEEN_SAVES = 1.0
_SECONDS_BETWEEN_REMINDERS = 3600.0
# For so many slots after the first check has passed, a server that fails its own stops the run.
_STARTING_SLOTS = 12


class RunKeywords(ReadKeywords, ConnectionKeywords, total=False):
    """The options that `run` shares with other commands."""


def run_policy(
    logs: StrPath | Sequence[StrPath],
    policy: PolicyFile | StrPath,
    edges: StrPath,
    *,
    dry_run: bool = False,
    rate: float = 200,
    state: StrPath | None = None,
    metrics: str | int | None = None,
    report: Callable[[SlotReport], None] = lambda report: None,
    note: Callable[[str], None] = lambda message: None,
    stop: Event | None = None,
    **keywords: Unpack[RunKeywords],
) -> None:
    """Run `policy` on the servers of `edges` until `stop` is set.

    `report` is called each slot, and `note` with what the operator should know before any purge.
    Raises an `InputError` if, as it starts, a server's purges turn out not to work.
    """
    check_keywords(keywords, ReadOptions, ConnectionOptions)
    policy = policy if isinstance(policy, PolicyFile) else read_policy(policy)
    reading, options = parse_read_options(logs, keywords), ConnectionOptions.parse(keywords, rate)
    _check_reading(reading, policy)
    site, servers = site_of(options.host), read_edges(edges)
    state_file = Path(f"{edges}.state" if state is None else state)
    saved = read_state(state_file)
    if not dry_run:
        options.require_secret(servers.values())
        check_writable(state_file)
    connections = max(1, min(options.connections, MOST_CONNECTIONS // len(servers)))
    caches = {} if dry_run else caches_at(servers, replace(options, connections=connections), note)
    workers = {cell: Worker(cache, site) for cell, cache in caches.items()}
    with ExitStack() as stack:
        reports = [report]
        if metrics is not None:
            reports.insert(0, stack.enter_context(closing(Metrics(str(metrics)))).add)
        demand = stack.enter_context(closing(LiveLogs(reading, servers)))
        decisions = Decisions(policy, demand, site, saved, reading.default_size, time.time())
        if any(edge.kind == "http" for edge in servers.values()) or policy.rules:
            for line in _lifetimes_needed(policy):
                note(line)
        asyncio.run(_Loop(decisions, demand, workers, state_file, stop or Event()).run(reports))


def _check_reading(reading: ReadOptions, policy: PolicyFile) -> None:
    """Refuse options that do not suit a live log, and warn if names are not as measured."""
    for name in ("since", "until", "rejected"):
        if getattr(reading, name) is not None:
            raise InputError(f"--{name} is for a log that has ended; leave it out")
    if reading.sample != 1:
        raise InputError("--sample would leave contents uncontrolled; leave it out")
    measured, used = _naming_flags(policy.naming), _naming_flags(reading)
    if measured != used:
        warn_of_input(
            f"the policy was measured with {measured or 'whole URLs'}, and `run` purges "
            f"{f'URLs as {used} leaves them' if used else 'each URL as it is logged'}, so traffic "
            "and age may differ from the prediction; give both commands the options that match "
            "the server's cache key"
        )


def _naming_flags(naming: Naming | ReadOptions) -> str:
    if naming.drop_query:
        return "--drop-query"
    return " ".join(f"--ignore-param {glob!r}" for glob in sorted(set(naming.ignore_param)))


def _lifetimes_needed(policy: PolicyFile) -> Iterator[str]:
    """Lines that tell the operator for how long the server must keep each kind of URL."""
    if not policy.rules:
        life = longest_life(policy)
        span = "without limit" if life >= MAX_SECONDS else f"for {_server_duration(life)}"
        yield f"The server must keep its copies {span}, or it will fetch more than the policy does."
        return
    yield "The server must keep copies this long (by first match), or purges only add fetches:"
    for rule in policy.rules:
        if rule.urls is not None:
            more = f" and {len(rule.urls) - _MOST_NAMED:,} more" * (len(rule.urls) > _MOST_NAMED)
            yield f"  Among {', '.join(rule.urls[:_MOST_NAMED])}{more}:"
        for each in rule.completed_rules():
            life_text = "as now" if each.leave_alone else _server_duration(each.longest_age or 0)
            yield f"    {life_text:>7}  {each.pattern}"
    if all(rule.urls is not None for rule in policy.rules):
        yield "  All other URLs are never purged, and should keep the lifetimes that they have."


def _server_duration(seconds: float) -> str:
    """A duration that nginx and Varnish both read, rounded up to whole seconds."""
    return str(toml_duration(math.ceil(seconds)))


class _Loop:
    """Decides and acts in each slot. With no workers it sends and saves nothing: a dry run."""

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
        self._samples: dict[str, list[HeldCopy]] = {}
        self._slots_since_check = 0
        self._warnings: list[str] = []
        self._warned_at: dict[str, float] = {}

    async def run(self, reports: Sequence[Callable[[SlotReport], None]]) -> None:
        clock = self._decisions.clock
        while not self._stop.is_set():
            began = time.monotonic()
            # In a thread, so that the actions still under way do not time out meanwhile.
            works = await asyncio.to_thread(self._decide)
            if works is None:
                break
            seconds = time.monotonic() - began
            for cell, worker in self._workers.items():
                worker.submit(works[cell], self._samples.get(cell, ()))
            start = self._decisions.slot_start
            end = start + clock.slot_seconds
            if self._workers and (any(map(_has_fetches, works.values())) or self._save_is_due()):
                await asyncio.to_thread(self._save)
            while self._busy() and time.time() < end and not self._stop.is_set():
                await asyncio.wait(self._busy(), timeout=min(end - time.time(), _LONGEST_SLEEP))
            if self._stop.is_set() and self._busy():
                await asyncio.wait(self._busy(), timeout=_SECONDS_TO_FINISH)
            if self._workers:
                self._decisions.acted_until = time.time()
            self._stop_for_faults()
            slot_report = self._report(start, seconds, works)
            for report in reports:
                report(slot_report)
            slot = clock.slot_at(start + clock.slot_seconds / 2)
            while clock.slot_at(now := time.time()) <= slot and not self._stop.is_set():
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
        unchecked = (cell for cell, worker in self._workers.items() if not worker.check.is_over)
        self._samples = {cell: self._decisions.samples(cell) for cell in unchecked}
        return self._decisions.decide()

    def _stop_for_faults(self) -> None:
        """Stop for a server that cannot purge, unless others have been at work for a while."""
        if self._slots_since_check < _STARTING_SLOTS:
            for cell, worker in self._workers.items():
                if worker.fault:
                    raise InputError(f"cell {cell!r} cannot be controlled: {worker.fault}")
        self._slots_since_check += any(worker.check.is_over for worker in self._workers.values())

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
        actions = {} if self._workers else {cell: _actions_of(work) for cell, work in works.items()}
        cells = {cell: worker.take_tally() for cell, worker in self._workers.items()}
        self._add_logged_faults(cells)
        for cell, listed in actions.items():
            fetched = sum(action.action == "fetch" for action in listed)
            cells[cell] = Tally(fetched, len(listed) - fetched)
        patience = max(_STALLED_SLOTS * decisions.clock.slot_seconds, _STALLED_SECONDS)
        stalled = {log: silence > patience for log, silence in self._demand.silences().items()}

        warnings = self._warnings + self._demand.warnings
        for log in filter(stalled.get, stalled):
            warnings.append(f"{log} has stalled: no new line for over {format_duration(patience)}")
        for cell, tally in cells.items():
            warnings += [f"cell {cell!r}: {text}" for text in (*tally.alarms, *tally.warnings)]
        requests, decisions.requests = decisions.requests, 0
        self._warnings, self._demand.warnings = [], []
        return SlotReport(
            start, requests, seconds, cells, stalled, self._not_given_lately(warnings), actions
        )

    def _add_logged_faults(self, tallies: Mapping[str, Tally]) -> None:
        statuses = self._decisions.statuses
        for cell, tally in enumerate(tallies.values()):
            is_done = not tally.waiting and tally.failures.total() == tally.failed_for(
                Reason.NO_COPY
            )
            statuses.confirm_purges(cell, time.time() if is_done else None)
            if vain := statuses.vain_purges.pop(cell, 0):
                message = f"the log shows hits on copies that were purged; {KEY_HINT}"
                tally.failures[Failure(Reason.NO_EFFECT, message)] += vain
            if warning := statuses.warnings.pop(cell, None):
                tally.warnings.append(warning)

    def _not_given_lately(self, warnings: list[str]) -> list[str]:
        now = time.time()
        lately = now - _SECONDS_BETWEEN_REMINDERS
        self._warned_at = {text: when for text, when in self._warned_at.items() if when > lately}
        new = [text for text in dict.fromkeys(warnings) if text not in self._warned_at]
        self._warned_at |= dict.fromkeys(new, now)
        return new


def _has_fetches(work: Work) -> bool:
    if isinstance(work, Target):
        return any(copy.fetch_slot == work.slot for copy in work.copies.values())
    return any(work.values())


def _actions_of(work: Work) -> list[Action]:
    if not isinstance(work, Target):
        return [Action("fetch" if fetch else "drop", key.url) for key, fetch in work.items()]
    actions = expected_outcome(work).actions
    return [Action("drop" if each.action == "drop" else "fetch", each.content) for each in actions]
