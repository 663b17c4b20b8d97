"""The options that say how to speak to cache servers, which `apply` and `run` share.

`--help` imports this module, so it must not import Polars.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from string import Template
from typing import TYPE_CHECKING, Annotated, Self, TypedDict

from cacheplan.base import InputError, Option, parse_duration, parse_options

if TYPE_CHECKING:
    from cacheplan.edge.edges import Edge

SECRET_VARIABLE = "CACHEPLAN_TOKEN"
# It has no version, since an origin may vary on it, and no space, which some logs rewrite.
USER_AGENT = "cacheplan-controller"
MOST_CONNECTIONS = 512  # in all: half of the usual limit on open files

_SECTION = "Speaking to the servers"
_HEADER = re.compile(r"([\w!#%&'*+.^`|~-]+):(.*)", re.ASCII | re.DOTALL)
_RESERVED = re.compile(r"cacheplan-.*|connection|content-length|transfer-encoding|upgrade|expect")


def _host(given: object, flag: str) -> str:
    return str(given)


def _connections(given: object, flag: str) -> int:
    if not (str(given).isdecimal() and 1 <= (count := int(str(given))) <= MOST_CONNECTIONS):
        raise InputError(f"{flag} is {given}; give 1 to {MOST_CONNECTIONS}")
    return count


def _timeout(given: str | float, flag: str) -> float:
    if not (seconds := parse_duration(given, flag)):
        raise InputError(f"{flag} is 0; give a duration such as 60s")
    return seconds


def _headers(given: Iterable[str], flag: str) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, value in map(_header, given):
        if headers.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice; join the values, or leave one out")
    return headers


def _header(text: str) -> tuple[str, str]:
    """Split one `--header` and fill in its variables. Errors omit the value, maybe a key."""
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


class ConnectionKeywords(TypedDict, total=False):
    """`ConnectionOptions` as the keywords of a call."""

    host: str | None
    header: Sequence[str] | None
    connections: int | str | None
    timeout: str | float | None


@dataclass(frozen=True)
class ConnectionOptions:
    """The secret, the limits and the headers of every request to a server."""

    secret: bytes = field(repr=False)
    rate: float = math.inf  # requests a second to each server

    host: Annotated[
        str | None,
        Option(
            _SECTION,
            "NAME",
            "The site of contents named by a path: [https://]www.example.org.",
            _host,
        ),
    ] = None
    headers: Annotated[
        Mapping[str, str],
        Option(
            _SECTION,
            "'NAME: VALUE'",
            "Send this header; $NAME is read from the environment. Repeatable.",
            _headers,
            takes=list,
            keyword="header",
        ),
    ] = field(default_factory=dict, repr=False)
    connections: Annotated[
        int, Option(_SECTION, "N", "Connections to each cell. [default: 8]", _connections)
    ] = 8
    timeout: Annotated[
        float,
        Option(_SECTION, "DURATION", "The longest wait for one answer. [default: 60s]", _timeout),
    ] = 60.0

    @classmethod
    def parse(cls, keywords: Mapping[str, object], rate: float = math.inf) -> Self:
        """Read this group's keywords, and the secret from the environment."""
        if not rate > 0:
            raise InputError(f"--rate is {rate:g}; give the requests a second, above 0")
        secret = os.fsencode(os.environ.get(SECRET_VARIABLE, ""))
        return parse_options(cls, keywords, secret=secret, rate=rate)

    def request_headers(self, *, https: bool) -> dict[str, str]:
        """Our usual headers, and the user's own."""
        usual = {"User-Agent": USER_AGENT, "Accept": "*/*"}
        if https:
            usual["X-Forwarded-Proto"] = "https"
        return usual | dict(self.headers)

    def require_secret(self, edges: Iterable["Edge"]) -> None:
        if not self.secret and any(edge.kind == "varnish" for edge in edges):
            raise InputError(
                f"{SECRET_VARIABLE} is not set; set it to the secret that varnishd has, or give "
                "other servers the kind http"
            )
