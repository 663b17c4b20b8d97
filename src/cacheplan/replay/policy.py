"""The policy that orders nothing, and leaves all to an eviction rule."""

from cacheplan.online import Orders, Policy

__all__ = ["Orders", "Policy", "Reactive"]


class Reactive(Policy):
    """A plain cache, which stores its misses and evicts by the rule `eviction`."""

    def __init__(self, eviction: str | None) -> None:
        self.eviction = eviction
