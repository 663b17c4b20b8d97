"""The one interface of a policy. The backtest feeds it a log, and the live loop a growing one.

Cells, contents and areas go by their positions in the site's catalog.
"""

from cacheplan.base import Ints
from cacheplan.replay.caches import Caches, Orders
from cacheplan.replay.slotted_trace import SlotRequests


class Policy:
    """What a cache does without knowing the future. This base is a plain reactive cache."""

    # How the cells treat misses: "lru", "gdsf", "s3fifo", or None to store only what is fetched.
    eviction: str | None = "lru"

    def decide(self, caches: Caches) -> Orders:
        """Called before each slot's requests."""
        return Orders()

    def observe(self, requests: SlotRequests, caches: Caches) -> None:
        """Called with each slot's requests, once `caches` has served them."""

    def forget(self, contents: Ints) -> None:
        """These numbers will be given to other contents. Only a live loop does that."""


class Reactive(Policy):
    def __init__(self, eviction: str | None) -> None:
        self.eviction = eviction
