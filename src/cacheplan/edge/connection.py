"""How servers are spoken to: the secret, the limits and the headers of every request."""

import asyncio
import math
import os
import re
import ssl
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from string import Template
from typing import NamedTuple

from cacheplan.base import InputError, parse_duration
from cacheplan.edge.edges import Address, Edge
from cacheplan.edge.keys import Key

SECRET_VARIABLE = "CACHEPLAN_TOKEN"
# It has no version, since an origin may vary on it, and no space, which some logs rewrite.
USER_AGENT = "cacheplan-controller"
MOST_CONNECTIONS = 512  # in all: half of the usual limit on open files

_HEADER = re.compile(r"([\w!#%&'*+.^`|~-]+):(.*)", re.ASCII | re.DOTALL)
_RESERVED = re.compile(r"cacheplan-.*|connection|content-length|transfer-encoding|upgrade|expect")


@dataclass(frozen=True)
class ConnectionOptions:
    secret: bytes = field(repr=False)
    connections: int = 8  # to each server
    timeout: float = 60.0  # seconds for each request
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)  # the user's own
    rate: float = math.inf  # requests a second to each server

    def headers_for(self, key: Key) -> dict[str, str]:
        usual = {"User-Agent": USER_AGENT, "Accept": "*/*"}
        if key.https:
            usual["X-Forwarded-Proto"] = "https"
        return usual | dict(self.headers)

    def reaches(self, edge: Edge) -> bool:
        return edge.kind != "varnish" or bool(self.secret)

    def require_secret(self, edges: Mapping[str, Edge]) -> None:
        if not all(map(self.reaches, edges.values())):
            raise InputError(
                f"{SECRET_VARIABLE} is not set; set it to the secret that varnishd has, or give "
                "other servers the kind http"
            )


def connection_options_of(
    connections: int, timeout: str | float, headers: Iterable[str], rate: float = math.inf
) -> ConnectionOptions:
    """From options as the user wrote them, and the environment."""
    seconds = parse_duration(timeout, "--timeout")
    if not seconds:
        raise InputError("--timeout is 0; give a duration such as 60s")
    if not 1 <= connections <= MOST_CONNECTIONS:
        raise InputError(f"--connections is {connections}; give 1 to {MOST_CONNECTIONS}")
    if not rate > 0:
        raise InputError(f"--rate is {rate:g}; give the requests a second, above 0")
    own: dict[str, str] = {}
    for name, value in map(_header, headers):
        if own.setdefault(name, value) != value:
            raise InputError(f"--header gives {name} twice; join the values, or leave one out")
    secret = os.fsencode(os.environ.get(SECRET_VARIABLE, ""))
    return ConnectionOptions(secret, connections, seconds, own, rate)


def _header(text: str) -> tuple[str, str]:
    """No message shows a value, which may be a key."""
    parts = _HEADER.fullmatch(text.strip())
    if parts is None:
        raise InputError("--header must be a name, a colon and a value, as in 'X-Key: $CDN_KEY'")
    name = parts[1].title()
    if name == "Host":
        raise InputError("--header cannot set Host; give --host")
    if _RESERVED.fullmatch(name.lower()):
        raise InputError(f"--header cannot set {name}; leave it out")
    try:
        value = Template(parts[2]).substitute(os.environ).strip()
    except KeyError as error:
        raise InputError(f"--header {name}: the variable {error} is not set; export it") from None
    except ValueError:
        raise InputError(f"--header {name}: write a variable as $NAME, and a $ as $$") from None
    if not re.fullmatch(r"[ -~]+", value):
        raise InputError(f"--header {name}: the value must be one line of ASCII, and not empty")
    return name, value


class ControlError(Exception):
    """A request failed, and would fail again."""


class Temporary(ControlError):
    """A request failed, and is worth another try."""


class NoAnswer(Temporary):
    """The connection failed."""


class TimedOut(NoAnswer):
    """The server is silent, and may still be waiting for the origin."""


class Restarted(Temporary):
    """The server is not the one first seen, so what was learnt from it no longer holds."""


class Answer(NamedTuple):
    status: int
    reason: str
    headers: Mapping[str, str]  # by name in lower case
    keeps_alive: bool = True


_Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
# Sends one request and reads its answer. A ValueError means that the answer is not HTTP.
Exchange = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[Answer]]


class Link:
    """Opens a connection for each request under way, and starts at most `rate` a second."""

    def __init__(self, address: Address, rate: float) -> None:
        self.address = address
        self._interval = 1 / rate
        self._next_turn = 0.0
        self._idle: list[_Connection] = []

    async def send(self, exchange: Exchange, timeout: float) -> Answer:
        if self._interval:
            now = asyncio.get_running_loop().time()
            turn = max(now, self._next_turn)
            self._next_turn = turn + self._interval
            await asyncio.sleep(turn - now)
        try:
            async with asyncio.timeout(timeout):
                return await self._send(exchange)
        except TimeoutError:
            raise TimedOut(f"no answer from {self.address.authority} in {timeout:g} s") from None
        except (OSError, EOFError, ValueError, asyncio.LimitOverrunError) as error:
            raise NoAnswer(f"no answer from {self.address.authority} ({_cause(error)})") from None

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].transport.abort()

    async def _send(self, exchange: Exchange) -> Answer:
        if self._idle:
            try:
                return await self._send_on(self._idle.pop(), exchange)
            except (OSError, EOFError):
                pass  # Servers close idle connections, and every action is safe to repeat.
        host, port, tls = self.address
        connection = await asyncio.open_connection(host, port, ssl=_tls_context() if tls else None)
        return await self._send_on(connection, exchange)

    async def _send_on(self, connection: _Connection, exchange: Exchange) -> Answer:
        answer = None
        try:
            answer = await exchange(*connection)
        finally:
            if answer and answer.keeps_alive:
                self._idle.append(connection)
            else:
                connection[1].transport.abort()
        return answer


@cache
def _tls_context() -> ssl.SSLContext:
    return ssl.create_default_context()


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "the connection was closed" if isinstance(error, EOFError) else "it is not HTTP"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error.strerror or error)
