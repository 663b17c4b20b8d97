"""From a content's name to the key under which a server holds it."""

import secrets
import string
from dataclasses import dataclass, field, replace
from urllib.parse import quote

from cacheplan.base import InputError
from cacheplan.edge.edges import parse_address
from cacheplan.logs import split_url

LONGEST_KEY = 6000  # a key must fit one header, and Varnish allows 8 kB by default

# Keys are matched byte for byte, so only what cannot stand in a request line is encoded.
_KEPT_AS_IS = string.punctuation.replace("#", "")


class UnusableName(ValueError):
    """No HTTP request could ask for this content."""


@dataclass(frozen=True, slots=True)
class Key:
    """What a server holds one copy under."""

    scope: str  # `any`, `host:NAME` or `ledger`
    target: str  # the path and query, in printable ASCII
    https: bool = field(default=False, compare=False)  # both schemes share a copy

    @property
    def host(self) -> str:
        return self.scope.partition(":")[2]

    @property
    def url(self) -> str:
        scheme = "https" if self.https else "http"
        return f"{scheme}://{self.host}{self.target}" if self.host else self.target


ANY_SITE = Key("any", "/")


def site_of(host: str | None) -> Key:
    """The root of the site that `--host` names."""
    site = ANY_SITE if host is None else _root(host)
    if site is None:
        raise InputError(f"--host is {host!r}; give a host's name, such as www.example.org")
    return site


def key_of(name: str, site: Key = ANY_SITE) -> Key:
    """The key of a URL, a path or a bare name. The last two belong to `site`."""
    path = name
    if url := split_url(name):
        scheme, host, path = url
        root = _root(host, scheme) if scheme in ("http", "https") else None
        if root is None:
            raise UnusableName("the name is no path, and no valid http or https URL")
        site = root
    target = quote(path if path.startswith("/") else f"/{path}", safe=_KEPT_AS_IS)
    if len(site.scope) + len(target) > LONGEST_KEY:
        raise UnusableName(f"the URL is longer than {LONGEST_KEY:,} characters")
    return Key(site.scope, target, site.https)


def unused_url(site: Key, start: str, end: str) -> Key:
    """A URL of the site that has no copy, with a random name between `start` and `end`."""
    return replace(site, target=f"{start}cacheplan-check-{secrets.token_hex(8)}{end}")


def _root(host: str, scheme: str = "") -> Key | None:
    try:
        address = parse_address(host if host.isascii() else host.encode("idna").decode())
    except UnicodeError:
        return None
    if address is None:
        return None
    return Key(f"host:{address.authority}", "/", address.tls or scheme == "https")
