"""Bring one Varnish server to its target, going only by what it says that it holds."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from cacheplan.edge.batch import run_batch
from cacheplan.edge.client import COST_OF_PURGING, Client, cache_status
from cacheplan.edge.connection import ControlError, Restarted, TimedOut
from cacheplan.edge.edges import Edge
from cacheplan.edge.keys import Key, unused_url
from cacheplan.edge.options import ConnectionOptions
from cacheplan.edge.target import Outcome, Stamp, Target, expected_outcome
from cacheplan.edge.varnish.control import Ledger, VarnishServer

_MOST_PASSES = 3


class VarnishCache:
    """A Varnish server that runs the VCL of `varnish-config`. See `servers.Cache`."""

    def __init__(self, edge: Edge, options: ConnectionOptions, note: Callable[[str], None]) -> None:
        self.client = Client(edge, options, note)
        self.keeps_stale = self.purges_look_like_pages = self._is_prepared = False

    async def prepare(self, site: Key) -> None:
        if not self._is_prepared:
            await self.purge(unused_url(site, "/", ""))
            self.client.note(COST_OF_PURGING)
            self._is_prepared = True

    async def purge(self, key: Key) -> bool:
        scope = f"ordinary:{key.host or self.client.edge.address.authority}"
        await self._server().drop(replace(key, scope=scope))
        return True

    async def purge_and_tell(self, key: Key) -> bool:
        was_held = cache_status(await self.client.request("HEAD", key)) == "hit"
        await self.purge(key)
        return was_held

    async def refresh(self, key: Key) -> None:
        self.client.refuse_to_lose_more(key)
        await self.purge(key)
        await self.client.fetch_purged(key)

    def _server(self) -> VarnishServer:
        return VarnishServer(self.client.pool, self.client.options)

    async def hold(self, target: Target, *, dry_run: bool) -> Outcome:
        if not self.client.options.secret:
            warning = (
                "without CACHEPLAN_TOKEN no Varnish is asked; these are the plan's own actions"
            )
            return replace(expected_outcome(target), warnings=[warning])
        outcome = Outcome(target.cell, target.slot, target.backhaul_capacity)
        for _ in range(_MOST_PASSES):
            try:
                with closing(self.client.pool):
                    await _Pass(self._server(), target, outcome).run(dry_run)
            except ControlError as error:
                cause, outcome.reasons = str(error), {str(error): error.reason}
                if not isinstance(error, Restarted):
                    break
            else:
                return outcome
        # The server's state is unknown, so the plan's own actions stand in for those not taken.
        expected = expected_outcome(target)
        if dry_run:
            return replace(expected, error=cause)
        failed = [action._replace(error=action.error or cause) for action in expected.actions]
        return replace(outcome, actions=failed, error=cause)


class _Pass:
    """One attempt at a target. A restart of the server ends it."""

    def __init__(self, server: VarnishServer, target: Target, outcome: Outcome) -> None:
        self._server = server
        self._target = target
        self._outcome = outcome
        self._ledger = Ledger(server)
        self._connections = server.options.connections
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
        replaced = {key for key, stamp in self._stamps.items() if stamp}
        self._outcome.record(self._target, drops, fetches, replaced, errors)
        self._outcome.warnings = list(self._server.warnings)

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
