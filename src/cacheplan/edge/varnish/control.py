"""Signed control requests to one Varnish server; `vcl/common.vcl` is the other end.

Each is a HEAD request with an answer of a few headers. The VCL of version 1.0 is still in use, so
what is signed must not change, and any header added since may be missing.
"""

import asyncio
import hashlib
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from cacheplan.edge.access import ConnectionOptions
from cacheplan.edge.advice import REDIRECT_HINT, vary_warnings
from cacheplan.edge.keys import Key
from cacheplan.edge.link import Answer, ControlError, Link, Restarted, Temporary, TimedOut

_SIGNATURE_SECONDS = 600
_LONGEST_PROMPT_ANSWER = 5.0  # seconds, for whatever cannot involve the origin
_WAITS = 3  # for one answer. A repeated request joins the fetch under way.
_NOTHING = "-"
_OUR_HEADER = re.compile(r"\n((?i:cacheplan)-\w+): *([^\r]*)")


class Server:
    """One run of one Varnish server."""

    def __init__(self, link: Link, access: ConnectionOptions) -> None:
        self.access = access
        self.warnings: dict[str, None] = {}  # an ordered set
        self._link = link
        self._boot = _NOTHING

    async def probe(self, key: Key) -> str | None:
        """The stamp of the copy held, once any fetch of it has ended. The origin sees nothing."""
        return await self._request("probe", key, _NOTHING) or None

    async def store(self, key: Key, stamp: str) -> None:
        """Fetch a copy and stamp it. Repeating the call fetches nothing."""
        if await self._request("store", key, stamp) != stamp:
            raise Temporary("another fetch of this object came between")

    async def drop(self, key: Key) -> None:
        await self._request("drop", key, _NOTHING)

    async def _request(self, action: str, key: Key, stamp: str) -> str:
        for _ in range(_WAITS - 1):
            with suppress(TimedOut):
                return await self._request_once(action, key, stamp)
        return await self._request_once(action, key, stamp)

    async def _request_once(self, action: str, key: Key, stamp: str) -> str:
        timeout = self.access.timeout
        if key.scope == "ledger":
            timeout = min(timeout, _LONGEST_PROMPT_ANSWER)
        exchange = partial(_exchange, self._message(action, key, stamp))
        answer = await self._link.send(exchange, timeout)
        self._check(answer)
        held = answer.headers.get("cacheplan-held", "")
        if held and key.scope != "ledger":
            self.warnings.update(dict.fromkeys(self._why_browsers_miss(key, answer)))
        return held

    def _message(self, action: str, key: Key, stamp: str) -> bytes:
        expires = str(int(time.time()) + _SIGNATURE_SECONDS)
        signed = "\0".join((action, key.scope, key.target, stamp, self._boot, expires))
        secret, own = self.access.secret, self.access.headers_for(key)
        headers = "".join(f"{name}: {value}\r\n" for name, value in own.items())
        return (
            f"HEAD {key.target} HTTP/1.1\r\n"
            f"Host: {self._link.address.authority}\r\n{headers}"
            f"Cacheplan-Action: {action}\r\n"
            f"Cacheplan-Scope: {key.scope}\r\n"
            f"Cacheplan-Stamp: {stamp}\r\n"
            f"Cacheplan-Boot: {self._boot}\r\n"
            f"Cacheplan-Expires: {expires}\r\n"
            f"Cacheplan-Signature: {_hash(secret, signed.encode('ascii'), secret)}\r\n\r\n"
        ).encode("ascii")

    def _check(self, answer: Answer) -> None:
        status, reason = answer.status, answer.reason
        boot = answer.headers.get("cacheplan-boot", "")
        if not boot.replace(".", "").isdigit():
            raise self._not_ours(status)
        if status == 409:
            raise Restarted("Varnish restarted")
        if status != 200:
            hint = f"; {REDIRECT_HINT}" if re.search(r"answered 30[1278]$", reason) else ""
            raise (Temporary if status >= 500 else ControlError)(reason + hint)
        self._boot = boot

    def _not_ours(self, status: int) -> ControlError:
        answered = f"{self._link.address.authority} answered '{status}'"
        if status == 504:
            return TimedOut(f"{answered}: a proxy before Varnish gave up waiting for it")
        if status == 502:
            return Temporary(
                f"{answered}: a proxy cannot reach Varnish, or pass a header of 8 kB from it; "
                "for nginx, set proxy_buffer_size 8k"
            )
        return (Temporary if status >= 500 else ControlError)(
            f"{answered}, but not as cacheplan's VCL does; check the url, and load the VCL from "
            "`cacheplan varnish-config`, or give the server the kind http"
        )

    def _why_browsers_miss(self, key: Key, answer: Answer) -> Iterator[str]:
        given = self.access.headers
        if vary := answer.headers.get("cacheplan-vary"):
            yield from vary_warnings(vary, key, given, "varnish")
        found = answer.headers.get("cacheplan-hash")
        if found and not given and found not in _harmless_hashes(key):
            yield (
                "your vcl_hash adds to the key, so only requests with the same values as ours "
                "will hit; give the values with --header, and the site with --host"
            )


def _harmless_hashes(key: Key) -> Iterator[str]:
    """Our own key, and ours followed by a copy of the built-in vcl_hash."""
    scope, target = key.scope.encode(), key.target.encode()
    yield _hash(scope, target)
    yield _hash(scope, target, target, key.host.encode())


def _hash(*parts: bytes) -> str:
    """Varnish ends each part of a hash with a zero byte."""
    return hashlib.sha256(b"\0".join(parts) + b"\0").hexdigest()


async def _exchange(
    message: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> Answer:
    writer.write(message)
    head = (await reader.readuntil(b"\r\n\r\n")).decode("ascii", "replace")
    status, _, reason = head.partition("\r\n")[0].partition(" ")[2].partition(" ")
    headers = {name.lower(): value for name, value in _OUR_HEADER.findall(head)}
    return Answer(int(status), reason, headers)
