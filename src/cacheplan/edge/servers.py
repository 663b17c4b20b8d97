"""What every kind of cache server can be asked to do."""

from collections.abc import Callable, Mapping
from typing import Protocol

from cacheplan.edge.client import Client
from cacheplan.edge.edges import Edge
from cacheplan.edge.http_cache import HttpCache
from cacheplan.edge.keys import Key
from cacheplan.edge.options import ConnectionOptions
from cacheplan.edge.target import Outcome, Target
from cacheplan.edge.varnish.cache import VarnishCache


class Cache(Protocol):
    """One server. A plan fetches *planned* copies, and clients' requests leave *ordinary* ones."""

    client: Client
    # `prepare` learns these two.
    keeps_stale: bool  # a purge only marks the copy as expired
    purges_look_like_pages: bool  # any purge gets a 200, as it would from some origins

    async def hold(self, target: Target, *, dry_run: bool) -> Outcome:
        """Bring the planned copies to `target`. Failures are in the outcome, and never raised."""

    async def prepare(self, site: Key) -> None:
        """Make sure that the server takes purges, and say what they cost. No copy is touched."""

    async def purge(self, key: Key) -> bool:
        """Expire the ordinary copy. False if the server says that it held none."""

    async def purge_and_tell(self, key: Key) -> bool:
        """Like `purge`, but spend another request if that tells whether there was a copy."""

    async def refresh(self, key: Key) -> None:
        """Replace the ordinary copy with a new one."""


def caches_at(
    edges: Mapping[str, Edge], options: ConnectionOptions, note: Callable[[str], None]
) -> dict[str, Cache]:
    """The server of each cell. What several of them have to say is noted only once."""
    said = set()

    def note_once(text: str) -> None:
        if text not in said:
            said.add(text)
            note(text)

    return {
        cell: (HttpCache if edge.kind == "http" else VarnishCache)(edge, options, note_once)
        for cell, edge in edges.items()
    }
