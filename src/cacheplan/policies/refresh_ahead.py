"""The simple rival to planning: fetch a copy again as it expires, if it has been hit of late."""

from cacheplan.replay import Caches, Orders, Policy


class RefreshAhead(Policy):
    """A reactive cache that fetches a recently hit copy again as it expires."""

    def __init__(self, window: int, eviction: str = "lru") -> None:
        """A hit in a copy's last `window` slots earns it a refresh, at the update price."""
        self.window, self.eviction = window, eviction

    def decide(self, caches: Caches) -> Orders:
        copies = caches.expiring()
        return Orders(copies.where(copies.last_hit >= max(0, caches.slot - self.window)))
