"""Purges and ordinary requests to one HTTP cache."""

import asyncio
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from functools import partial

import h11

from cacheplan.edge.batch import run_batch
from cacheplan.edge.connection import Answer, ConnectionOptions, ControlError, Link, Temporary
from cacheplan.edge.edges import Edge
from cacheplan.edge.keys import Key
from cacheplan.edge.target import Action, Outcome, Target, unusable

REDIRECT_HINT = "if it wants https, give --header 'X-Forwarded-Proto: https'"


def vary_warnings(vary: str, key: Key, given: Collection[str], kind: str) -> Iterator[str]:
    """For each header of a Vary on which browsers' requests will differ from ours.

    The user has chosen the values of the `given` headers, and knows whom they suit.
    """
    matched = {"", "X-Forwarded-Proto", *given, "Host" * bool(key.host)}
    if kind == "varnish":
        matched.add("Accept-Encoding")  # It unzips for those who need that.
    for name in (name.strip().title() for name in vary.split(",")):
        if name in matched:
            continue
        ignore = "have the server ignore Vary"
        if kind == "varnish":
            ignore = f"give varnish-config --ignore-vary {name}"
        mend = (
            f"if the answer is the same for all, {ignore}, or else choose whom they serve with "
            f"--header '{name}: VALUE'"
        )
        mend = "give --host" if name == "Host" else mend
        yield f"copies vary on {name}, so browsers will miss them; {mend}"


PURGE_HINT = "check purge in the edges table, --host, and the origin's Vary"
_NOTHING_HELD = (404, 412)  # nginx's purge module, before and from its version 2.4
_STATUS_HEADERS = ("x-cache", "x-cache-status", "cf-cache-status")
_READ_BYTES = 1 << 16


class Client:
    def __init__(self, link: Link, edge: Edge, access: ConnectionOptions) -> None:
        self._warnings: dict[str, None] = {}  # an ordered set
        self._link = link
        self._edge = edge
        self._access = access

    async def purge(self, key: Key) -> bool:
        """False if the server says that it held no copy."""
        method, prefix, suffix = self._edge.purge
        answer = await self._request(method, prefix + key.target + suffix, key)
        if answer.status in _NOTHING_HELD:
            return False
        if answer.status // 100 != 2:
            mend = "check purge in the edges table, and any key that --header must give"
            raise _failure(answer, f"the purge was answered {answer.status}; {mend}")
        return True

    async def fetch(self, key: Key) -> None:
        purged = await self.purge(key)
        if await self.ask("GET", key) == "hit" and not purged:
            self.warn(f"a purge found nothing, yet the copy was there; {PURGE_HINT}")

    async def touch(self, key: Key) -> bool:
        """Have the cache fetch a copy if it has lost it. True if it says that it did."""
        return await self.ask("HEAD", key) in ("miss", "expired")

    def warn(self, warning: str) -> None:
        self._warnings[warning] = None

    def take_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, {}
        return list(warnings)

    async def ask(self, method: str, key: Key) -> str:
        """The cache's word for how it served the request, if it gives one."""
        answer = await self._request(method, key.target, key)
        headers = answer.headers
        if answer.status != 200:
            hint = f"; {REDIRECT_HINT}" if answer.status // 100 == 3 else ""
            raise _failure(answer, f"the server answered {answer.status}{hint}")
        statuses = " ".join(headers.get(name, "") for name in _STATUS_HEADERS).lower()
        words: list[str] = re.findall("hit|miss|expired", statuses)
        if "set-cookie" in headers or re.search(
            "private|no-store|no-cache", headers.get("cache-control", ""), re.IGNORECASE
        ):
            self.warn(
                "some answers set a cookie or forbid caching, so the server may not keep them"
            )
        given = self._access.headers
        for warning in vary_warnings(headers.get("vary", ""), key, given, self._edge.kind):
            self.warn(warning)
        return words[-1] if words else ""  # Caches further up have their say first.

    async def _request(self, method: str, target: str, key: Key) -> Answer:
        headers = {"Host": key.host or self._link.address.authority}
        headers |= self._access.headers_for(key)
        if method in ("POST", "PUT"):
            headers["Content-Length"] = "0"
        request = h11.Request(method=method, target=target, headers=list(headers.items()))
        return await self._link.send(partial(_exchange, request), self._access.timeout)


def _failure(answer: Answer, message: str) -> ControlError:
    passing = answer.status in (408, 429) or (answer.status >= 500 and answer.status != 501)
    return (Temporary if passing else ControlError)(message)


async def _exchange(
    request: h11.Request, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> Answer:
    """The body is read to its end, or the cache might not keep it, and is thrown away."""
    parser = h11.Connection(h11.CLIENT)
    writer.write(parser.send(request) + parser.send(h11.EndOfMessage()))
    status, closed = 0, False
    fields: Sequence[tuple[bytes, bytes]] = ()
    try:
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            if isinstance(event, h11.Response):
                status, fields = event.status_code, event.headers
            elif event is h11.NEED_DATA:
                data = await reader.read(_READ_BYTES)
                closed = not data
                parser.receive_data(data)
    except h11.RemoteProtocolError:
        raise (EOFError if closed else ValueError) from None
    headers: dict[str, str] = {}
    for raw_name, raw_value in fields:
        name, value = raw_name.decode(), raw_value.decode("latin-1")
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    return Answer(status, "", headers, keeps_alive=parser.their_state is h11.DONE)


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
