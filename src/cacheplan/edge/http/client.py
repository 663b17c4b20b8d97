"""Purges and ordinary requests to one HTTP cache."""

import asyncio
import re
from collections.abc import Sequence
from functools import partial

import h11

from cacheplan.edge.access import ConnectionOptions
from cacheplan.edge.advice import REDIRECT_HINT, vary_warnings
from cacheplan.edge.edges import Edge
from cacheplan.edge.keys import Key
from cacheplan.edge.link import Answer, ControlError, Link, Temporary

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
