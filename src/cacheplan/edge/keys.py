"""From a content's name to the key under which Varnish holds it."""

import re
import string
from typing import NamedTuple
from urllib.parse import quote

from cacheplan.edge.addresses import parse_address

ANY_HOST = "any"
LONGEST_KEY = 6000  # a key must fit one page of the ledger

_URL = re.compile(r"([a-z][a-z0-9+.-]*)://(?:[^/?#]*@)?([^/?#]*)([^#]*)", re.IGNORECASE)
# Keys are matched byte for byte, so only what cannot stand in a request line is encoded.
_KEPT_AS_IS = string.punctuation.replace("#", "")


class UnusableName(ValueError):
    """No HTTP request could ask for this content."""


class Key(NamedTuple):
    scope: str  # `any`, `host:NAME` or `ledger`
    target: str  # the path and query, in printable ASCII

    @property
    def url(self) -> str:
        host = self.scope.partition(":")[2]
        return f"http://{host}{self.target}" if host else self.target


def host_scope(host: str) -> str | None:
    """The scope of requests for `host`, or None if it is no host's name."""
    try:
        address = parse_address(host if host.isascii() else host.encode("idna").decode())
    except UnicodeError:
        return None
    return address and f"host:{address.authority}"


def key_of(name: str, path_scope: str = ANY_HOST) -> Key:
    """The key of a URL, a path or a bare name. The last two take `path_scope`."""
    scope, path = path_scope, name
    if url := _URL.match(name):
        scheme, host, path = url.groups()
        url_scope = host_scope(host) if scheme.lower() in ("http", "https") else None
        if url_scope is None:
            raise UnusableName("the name is no path, and no valid http or https URL")
        scope = url_scope
    target = quote(path if path.startswith("/") else f"/{path}", safe=_KEPT_AS_IS)
    if len(scope) + len(target) > LONGEST_KEY:
        raise UnusableName(f"the URL is longer than {LONGEST_KEY:,} characters")
    return Key(scope, target)
