"""Signed control requests to one Varnish server; `vcl/common.vcl` is the other end.

Each is a HEAD request with an answer of a few headers. Writing them straight to a stream sends
every path exactly as it is, and leaves no proxy setting or redirect that could be followed.
"""

import asyncio
import hashlib
import os
import ssl
import time
from dataclasses import dataclass, field
from functools import cache

from cacheplan.edge.addresses import Address
from cacheplan.edge.keys import Key

SECRET_VARIABLE = "CACHEPLAN_TOKEN"
_SIGNATURE_SECONDS = 600
_LONGEST_PROMPT_ANSWER = 5.0  # seconds, for whatever cannot involve the origin
_NOTHING = "-"

_Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class ControlError(Exception):
    """A request failed, and would fail again."""


class Temporary(ControlError):
    """A request failed, and is worth another try."""


class NoAnswer(Temporary):
    """The connection failed or timed out."""


class Restarted(Temporary):
    """The server is not the one first seen, so what was learnt from it no longer holds."""


@dataclass(frozen=True)
class Access:
    secret: bytes = field(repr=False)
    connections: int = 8  # to each server
    timeout: float = 60.0  # seconds for each request


def secret_from_environment() -> bytes:
    return os.fsencode(os.environ.get(SECRET_VARIABLE, ""))


class Server:
    """One run of one Varnish server. It opens a connection for each request under way."""

    def __init__(self, address: Address, access: Access) -> None:
        self.address = address
        self.access = access
        self._boot = _NOTHING
        self._idle: list[_Connection] = []

    async def probe(self, key: Key) -> str | None:
        """The stamp of the copy held, once any fetch of it has ended. The origin sees nothing."""
        return await self._request("probe", key, _NOTHING) or None

    async def store(self, key: Key, stamp: str) -> None:
        """Fetch a copy and stamp it. Repeating the call fetches nothing."""
        if await self._request("store", key, stamp) != stamp:
            raise Temporary("another fetch of this object came between")

    async def drop(self, key: Key) -> None:
        await self._request("drop", key, _NOTHING)

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].transport.abort()

    async def _request(self, action: str, key: Key, stamp: str) -> str:
        timeout = self.access.timeout
        if key.scope == "ledger":
            timeout = min(timeout, _LONGEST_PROMPT_ANSWER)
        try:
            async with asyncio.timeout(timeout):
                head = await self._exchange(self._message(action, key, stamp))
        except TimeoutError:
            raise NoAnswer(f"no answer from {self.address.authority} in {timeout:g} s") from None
        except (OSError, EOFError, asyncio.LimitOverrunError) as error:
            raise NoAnswer(f"no answer from {self.address.authority} ({_cause(error)})") from None
        return self._held_stamp(head)

    def _message(self, action: str, key: Key, stamp: str) -> bytes:
        expires = str(int(time.time()) + _SIGNATURE_SECONDS)
        signed = "\0".join((action, *key, stamp, self._boot, expires)).encode("ascii")
        secret = self.access.secret
        # Varnish ends each part of a hash with a zero byte.
        signature = hashlib.sha256(b"%b\0%b\0%b\0" % (secret, signed, secret)).hexdigest()
        return (
            f"HEAD {key.target} HTTP/1.1\r\n"
            f"Host: {self.address.authority}\r\n"
            f"Cacheplan-Action: {action}\r\n"
            f"Cacheplan-Scope: {key.scope}\r\n"
            f"Cacheplan-Stamp: {stamp}\r\n"
            f"Cacheplan-Boot: {self._boot}\r\n"
            f"Cacheplan-Expires: {expires}\r\n"
            f"Cacheplan-Signature: {signature}\r\n\r\n"
        ).encode("ascii")

    async def _exchange(self, message: bytes) -> bytes:
        if self._idle:
            try:
                return await self._exchange_on(self._idle.pop(), message)
            except (OSError, EOFError):
                pass  # Servers close idle connections, and every action is safe to repeat.
        host, port, tls = self.address
        connection = await asyncio.open_connection(host, port, ssl=_tls_context() if tls else None)
        return await self._exchange_on(connection, message)

    async def _exchange_on(self, connection: _Connection, message: bytes) -> bytes:
        reader, writer = connection
        try:
            writer.write(message)
            head = await reader.readuntil(b"\r\n\r\n")
        except BaseException:
            writer.transport.abort()
            raise
        self._idle.append(connection)
        return head

    def _held_stamp(self, head: bytes) -> str:
        first, *lines = head.decode("ascii", "replace").split("\r\n")
        status, _, reason = first.partition(" ")[2].partition(" ")
        fields = (line.partition(":") for line in lines)
        headers = {name.lower(): value.strip() for name, _, value in fields}
        boot = headers.get("cacheplan-boot", "")
        if not boot.replace(".", "").isdigit():
            raise (Temporary if status.startswith("5") else ControlError)(
                f"{self.address.authority} answered {status[:3]!r}, but not as cacheplan's VCL "
                "does; check the url, and load the VCL from `cacheplan varnish-config`"
            )
        if status == "409":
            raise Restarted("Varnish restarted")
        if status != "200":
            raise (Temporary if status.startswith("5") else ControlError)(reason)
        self._boot = boot
        return headers.get("cacheplan-held", "")


@cache
def _tls_context() -> ssl.SSLContext:
    return ssl.create_default_context()


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "the connection was closed" if isinstance(error, EOFError) else "it is not HTTP"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error.strerror or error)
