"""Bring one HTTP cache to its target. It cannot say what it holds, so we go by what we did."""

from contextlib import closing

from cacheplan.edge.access import ConnectionOptions
from cacheplan.edge.batch import run_batch
from cacheplan.edge.edges import Edge
from cacheplan.edge.http.client import PURGE_HINT, Client
from cacheplan.edge.keys import Key
from cacheplan.edge.link import ControlError, Link
from cacheplan.edge.outcome import Action, Outcome, unusable
from cacheplan.edge.target import Target

_VAIN_PURGES = 20  # in a row, before the purge itself is in doubt


class HttpCache:
    def __init__(self, edge: Edge, access: ConnectionOptions) -> None:
        self._link = Link(edge.address, access.rate)
        self._client = Client(self._link, edge, access)
        self._connections = access.connections
        self._held: dict[Key, int] | None = None  # the slot in which each copy was fetched
        self._vain_purges = 0

    async def expire(self, key: Key) -> None:
        self._vain_purges = 0 if await self._client.purge(key) else self._vain_purges + 1
        if self._vain_purges >= _VAIN_PURGES:
            self._client.warn(
                f"purges keep finding nothing; {PURGE_HINT}. Or the server drops copies sooner "
                "than the policy does"
            )

    async def refresh(self, key: Key) -> None:
        await self._client.fetch(key)

    def take_warnings(self) -> list[str]:
        return self._client.take_warnings()

    def close(self) -> None:
        self._link.close()

    async def hold(self, target: Target, *, dry_run: bool) -> Outcome:
        if self._held is None:
            self._held = {key: copy.fetch_slot for key, copy in target.before().items()}
        held, copies = self._held, target.copies
        drops = [key for key in held if key not in copies]
        due = {
            key: Action("refresh" if key in held else "fetch", copy.content)
            for key, copy in copies.items()
            if key not in held or held[key] < copy.fetch_slot
        }
        errors: dict[Key, ControlError] = {}

        async def drop(key: Key) -> None:
            await self._client.purge(key)
            del held[key]

        async def fetch(key: Key) -> None:
            await self._client.fetch(key)
            held[key] = target.slot

        async def keep(key: Key) -> None:
            if await self._client.touch(key):
                due[key] = Action("fetch", copies[key].content)

        if not dry_run:
            kept = [key for key in copies if key not in due]
            with closing(self._link):
                for keys, send in ((drops, drop), (list(due), fetch), (kept, keep)):
                    errors |= await run_batch(keys, send, self._connections)
            due |= {key: Action("fetch", copies[key].content) for key in kept if key in errors}

        why = {key: str(error) for key, error in errors.items()}
        actions = [Action("drop", key.url, error=why.get(key)) for key in drops]
        actions += [
            action._replace(repair=copies[key].fetch_slot != target.slot, error=why.get(key))
            for key, action in due.items()
        ]
        return Outcome(
            target.cell,
            target.slot,
            target.backhaul_capacity,
            backhaul=sum((copies[key].size for key in due if key not in errors), 0.0),
            kept=len(copies) - len(due),
            actions=actions + unusable(target),
            warnings=self.take_warnings(),
        )
