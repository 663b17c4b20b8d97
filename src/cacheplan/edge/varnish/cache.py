"""Bring one Varnish server to its target, going only by what it says that it holds."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

from cacheplan.edge.batch import run_batch
from cacheplan.edge.connection import ConnectionOptions, ControlError, Link, Restarted, TimedOut
from cacheplan.edge.edges import Edge
from cacheplan.edge.http_cache import Client
from cacheplan.edge.keys import Key
from cacheplan.edge.target import Action, Outcome, Stamp, Target, expected_outcome, unusable
from cacheplan.edge.varnish.control import Ledger, Server

_MOST_PASSES = 3


class VarnishCache:
    def __init__(self, edge: Edge, access: ConnectionOptions) -> None:
        self._link = Link(edge.address, access.rate)
        self._access = access
        self._client = Client(self._link, edge, access)

    async def expire(self, key: Key) -> None:
        if not key.host:
            self._client.warn("the log names no host, and Varnish keys copies by it; give --host")
        scope = f"ordinary:{key.host or self._link.address.authority}"
        await Server(self._link, self._access).drop(replace(key, scope=scope))

    async def refresh(self, key: Key) -> None:
        await self.expire(key)
        await self._client.ask("GET", key)

    def take_warnings(self) -> list[str]:
        return self._client.take_warnings()

    def close(self) -> None:
        self._link.close()

    async def hold(self, target: Target, *, dry_run: bool) -> Outcome:
        if not self._access.secret:
            warning = (
                "without CACHEPLAN_TOKEN no Varnish is asked; these are the plan's own actions"
            )
            return replace(expected_outcome(target), warnings=[warning])
        outcome = Outcome(target.cell, target.slot, target.backhaul_capacity)
        for _ in range(_MOST_PASSES):
            try:
                with closing(self._link):
                    await _Pass(Server(self._link, self._access), target, outcome).run(dry_run)
            except Restarted as error:
                cause = str(error)
            except ControlError as error:
                cause = str(error)
                break
            else:
                return outcome
        # The server's state is unknown, so the plan's own actions stand in for those not taken.
        presumed = expected_outcome(target)
        if dry_run:
            return replace(presumed, error=cause)
        failed = [action._replace(error=action.error or cause) for action in presumed.actions]
        return replace(outcome, actions=failed, error=cause)


class _Pass:
    """One try, on one run of the server."""

    def __init__(self, server: Server, target: Target, outcome: Outcome) -> None:
        self._server = server
        self._target = target
        self._outcome = outcome
        self._ledger = Ledger(server)
        self._connections = server.access.connections
        self._stamps: dict[Key, Stamp | None] = {}

    async def run(self, dry_run: bool) -> None:
        await self._ledger.read()
        errors = await run_batch(self._target.copies, self._probe, self._connections)
        # A probe times out on an earlier run's fetch, which the origin is still busy with.
        busy = sum(isinstance(error, TimedOut) for error in errors.values())
        self._connections = max(1, self._connections - busy)
        drops = [key for key in self._ledger.keys if key not in self._target.copies]
        fetches = self._due_fetches()
        known = [key for key in fetches if key not in errors]
        if dry_run:
            self._outcome.backhaul += sum(self._target.copies[key].size for key in known)
        else:
            errors |= await run_batch(drops, self._server.drop, self._connections)
            errors |= await self._list_and_fetch(known, set(drops) - errors.keys())
        self._record(drops, fetches, errors)

    async def _probe(self, key: Key) -> None:
        self._stamps[key] = Stamp.parse(await self._server.probe(key))

    def _due_fetches(self) -> list[Key]:
        target, due = self._target, []
        for key, copy in target.copies.items():
            stamp = self._stamps.get(key)
            if not (stamp and target.accepts(copy, stamp)):
                due.append(key)
            elif target.fetched_since(stamp, target.slot):
                self._outcome.backhaul += copy.size
        return due

    async def _list_and_fetch(self, keys: list[Key], dropped: set[Key]) -> dict[Key, ControlError]:
        unlisted = await self._ledger.update(self._target.copies, dropped)
        stamp = Stamp(self._target.plan, self._target.slot, time.time()).text

        async def fetch(key: Key) -> None:
            await self._server.store(key, stamp)
            self._outcome.backhaul += self._target.copies[key].size

        listed = (key for key in keys if key not in unlisted)
        return unlisted | await run_batch(listed, fetch, self._connections)

    def _record(
        self, drops: list[Key], fetches: list[Key], errors: Mapping[Key, ControlError]
    ) -> None:
        target, outcome = self._target, self._outcome
        why = {key: str(error) for key, error in errors.items()}
        outcome.warnings = list(self._server.warnings)
        outcome.kept = len(target.copies) - len(fetches)
        outcome.actions = [Action("drop", key.url, error=why.get(key)) for key in drops]
        outcome.actions += [
            Action(
                "refresh" if self._stamps.get(key) else "fetch",
                target.copies[key].content,
                repair=target.copies[key].fetch_slot != target.slot,
                error=why.get(key),
            )
            for key in fetches
        ]
        outcome.actions += unusable(target)
