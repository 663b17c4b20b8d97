"""HTTP/1.1 connections to one server, and the ways in which a request fails.

Requests go straight to a stream. That sends every path exactly as it is, and leaves no proxy
setting or redirect that could be followed. httpx and aiohttp rewrite paths, so purges would miss.
httpcore does not, but takes 14 times this module's CPU time for a request, and h11 alone 5 times.
"""

import asyncio
import os
import re
import ssl
from collections.abc import Mapping
from enum import StrEnum, auto
from functools import cache
from typing import NamedTuple

from cacheplan.edge.edges import Address

_STATUS_LINE = re.compile(r"HTTP/1\.([01]) ([1-9]\d\d)(?: (.*))?", re.ASCII)
_READ_BYTES = 1 << 16


class Reason(StrEnum):
    """Why an action failed, as `run` names it in its JSON and its metrics."""

    NO_COPY = auto()
    NO_LOCATION = auto()
    REACHED_ORIGIN = auto()
    NO_EFFECT = auto()
    WILDCARD = auto()
    ORIGIN_FAILING = auto()
    NO_ANSWER = auto()
    OTHER = auto()


class ControlError(Exception):
    """A request failed, and would fail again."""

    def __init__(self, message: str, reason: Reason = Reason.OTHER) -> None:
        super().__init__(message)
        self.reason = reason


class Temporary(ControlError):
    """A request failed, and is worth another try."""


class NoAnswer(Temporary):
    """The connection failed."""

    def __init__(self, message: str) -> None:
        super().__init__(message, Reason.NO_ANSWER)


class TimedOut(NoAnswer):
    """The server is silent, and may still be waiting for the origin."""


class Restarted(Temporary):
    """The server is not the one first seen, so what was learnt from it no longer holds."""


class Answer(NamedTuple):
    status: int
    phrase: str
    headers: Mapping[str, str]  # by name in lower case; repeated ones are joined with commas
    keeps_alive: bool


_Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class ConnectionPool:
    """Opens a connection for each request under way, and starts at most `rate` a second."""

    def __init__(self, address: Address, rate: float) -> None:
        self.address = address
        self._interval = 1 / rate
        self._next_turn = 0.0
        self._idle: list[_Connection] = []

    async def send(
        self, method: str, target: str, headers: Mapping[str, str], timeout: float
    ) -> Answer:
        """Send a request without a body. The caller has checked that its parts are plain ASCII."""
        if self._interval:
            now = asyncio.get_running_loop().time()
            turn = max(now, self._next_turn)
            self._next_turn = turn + self._interval
            await asyncio.sleep(turn - now)
        fields = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
        request = f"{method} {target} HTTP/1.1\r\n{fields}\r\n".encode("ascii")
        try:
            async with asyncio.timeout(timeout):
                return await self._send(request)
        except TimeoutError:
            raise TimedOut(f"no answer from {self.address.authority} in {timeout:g} s") from None
        except (OSError, EOFError, ValueError, asyncio.LimitOverrunError) as error:
            raise NoAnswer(f"no answer from {self.address.authority} ({_cause(error)})") from None

    def close(self) -> None:
        """Close the idle connections. The next request opens another."""
        while self._idle:
            self._idle.pop()[1].transport.abort()

    async def _send(self, request: bytes) -> Answer:
        if self._idle:
            try:
                return await self._send_on(self._idle.pop(), request)
            except (OSError, EOFError):
                pass  # Servers close idle connections, and every action is safe to repeat.
        host, port, tls = self.address
        connection = await asyncio.open_connection(host, port, ssl=_tls_context() if tls else None)
        return await self._send_on(connection, request)

    async def _send_on(self, connection: _Connection, request: bytes) -> Answer:
        (reader, writer), answer = connection, None
        try:
            writer.write(request)
            answer = await read_answer(reader, to_head=request.startswith(b"HEAD "))
        finally:
            if answer and answer.keeps_alive:
                self._idle.append(connection)
            else:
                writer.transport.abort()
        return answer


async def read_answer(reader: asyncio.StreamReader, *, to_head: bool) -> Answer:
    """Read one answer, as RFC 9112 frames it. A ValueError means that it is not HTTP.

    The body is thrown away, but only after it has been read, or the cache might not keep it.
    """
    answer = await _read_head(reader)
    while answer.status < 200:
        answer = await _read_head(reader)
    if to_head or answer.status in (204, 304):
        return answer
    if answer.headers.get("transfer-encoding", "").lower().endswith("chunked"):
        while size := int((await reader.readuntil(b"\r\n")).partition(b";")[0], 16):
            await _skip(reader, size)
            await reader.readexactly(2)
        while await reader.readuntil(b"\r\n") != b"\r\n":
            pass  # a trailer
    elif length := answer.headers.get("content-length"):
        await _skip(reader, int(length.partition(",")[0]))
    else:
        while await reader.read(_READ_BYTES):
            pass
        return answer._replace(keeps_alive=False)
    return answer


async def _read_head(reader: asyncio.StreamReader) -> Answer:
    first, *lines = (await reader.readuntil(b"\r\n\r\n"))[:-4].decode("latin-1").split("\r\n")
    if not (status_line := _STATUS_LINE.fullmatch(first)):
        raise ValueError(first)
    headers: dict[str, str] = {}
    for line in lines:
        name, _, value = line.partition(":")
        name, value = name.lower(), value.strip()
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    minor_version, status, phrase = status_line.groups("")
    keeps_alive = minor_version == "1" and "close" not in headers.get("connection", "").lower()
    return Answer(int(status), phrase, headers, keeps_alive)


async def _skip(reader: asyncio.StreamReader, size: int) -> None:
    if size < 0:
        raise ValueError(size)
    while size:
        size -= len(await reader.readexactly(min(size, _READ_BYTES)))


@cache
def _tls_context() -> ssl.SSLContext:
    return ssl.create_default_context()


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "the connection was closed" if isinstance(error, EOFError) else "it is not HTTP"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error.strerror or error)
