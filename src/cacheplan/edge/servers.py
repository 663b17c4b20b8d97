"""What every kind of server can be asked to do."""

from typing import Protocol

from cacheplan.edge.connection import ConnectionOptions
from cacheplan.edge.edges import Edge
from cacheplan.edge.http_cache import HttpCache
from cacheplan.edge.keys import Key
from cacheplan.edge.target import Outcome, Target
from cacheplan.edge.varnish.cache import VarnishCache


class Cache(Protocol):
    async def hold(self, target: Target, *, dry_run: bool) -> Outcome:
        """Bring the planned copies to `target`. Failures are in the outcome, and never raised."""

    async def expire(self, key: Key) -> None:
        """Remove the ordinary copy, which a client's request left there."""

    async def refresh(self, key: Key) -> None:
        """Replace the ordinary copy with a new one."""

    def take_warnings(self) -> list[str]:
        """From `expire` and `refresh`, since the last call."""

    def close(self) -> None:
        """Close the idle connections. The next action opens another."""


def cache_at(edge: Edge, access: ConnectionOptions) -> Cache:
    return HttpCache(edge, access) if edge.kind == "http" else VarnishCache(edge, access)
