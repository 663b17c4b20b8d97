"""Bring one cell to its target, going only by what its server says that it holds."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

from cacheplan.edge.addresses import Address
from cacheplan.edge.batch import run_batch
from cacheplan.edge.control import Access, ControlError, Restarted, Server
from cacheplan.edge.keys import Key
from cacheplan.edge.ledger import Ledger
from cacheplan.edge.outcome import Action, Outcome
from cacheplan.edge.targets import Stamp, Target, Targets

_MOST_PASSES = 3


async def reconcile(
    targets: Targets, cell: str, slot: int, address: Address, access: Access, *, dry_run: bool
) -> Outcome:
    # A large cell would otherwise stall the loop, and run out other cells' time-outs.
    target = await asyncio.to_thread(targets.of, cell, slot, time.time())
    outcome = Outcome(cell, slot, target.backhaul_capacity)
    for _ in range(_MOST_PASSES):
        try:
            with closing(Server(address, access)) as server:
                await _Pass(server, target, outcome).run(dry_run)
        except Restarted as error:
            cause = str(error)
        except ControlError as error:
            cause = str(error)
            break
        else:
            return outcome
    # The server's state is unknown, so the plan's own actions stand in for those not taken.
    presumed = presume(targets, cell, slot)
    if dry_run:
        return replace(presumed, error=cause)
    failed = [action._replace(error=action.error or cause) for action in presumed.actions]
    return replace(outcome, actions=failed, error=cause)


def presume(targets: Targets, cell: str, slot: int) -> Outcome:
    """What the slot would take on a server that had followed the plan so far."""
    target, before = targets.of(cell, slot, time.time()), targets.held_before(cell, slot)
    outcome = Outcome(cell, slot, target.backhaul_capacity)
    outcome.actions = [Action("drop", key.url) for key in before if key not in target.copies]
    for key, copy in target.copies.items():
        if copy.fetch_slot == slot:
            outcome.actions.append(Action("refresh" if key in before else "fetch", copy.content))
            outcome.backhaul += copy.size
        else:
            outcome.kept += 1
    outcome.actions += _unusable(target)
    return outcome


def _unusable(target: Target) -> list[Action]:
    return [Action("fetch", content, error=why) for content, why in target.unusable.items()]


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
        await self._ledger.update(self._target.copies, dropped)
        stamp = Stamp(self._target.plan, self._target.slot, time.time()).text

        async def fetch(key: Key) -> None:
            await self._server.store(key, stamp)
            self._outcome.backhaul += self._target.copies[key].size

        return await run_batch(keys, fetch, self._connections)

    def _record(
        self, drops: list[Key], fetches: list[Key], errors: Mapping[Key, ControlError]
    ) -> None:
        target, outcome = self._target, self._outcome
        why = {key: str(error) for key, error in errors.items()}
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
        outcome.actions += _unusable(target)
