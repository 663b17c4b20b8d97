"""A policy and its caches, in step. A live loop sends the orders on to the real servers too."""

from cacheplan.base import Ints
from cacheplan.replay.caches import Caches, Site
from cacheplan.replay.policy import Orders, Policy
from cacheplan.replay.slotted_trace import SlotRequests


class Simulation:
    """A slot is `decide` and then `observe`. To learn from the past alone, leave `decide` out."""

    def __init__(self, site: Site, policy: Policy) -> None:
        self.site, self.policy = site, policy
        self.caches = Caches(site, policy.eviction)

    def decide(self) -> Orders:
        """The orders for the coming slot that fit its limits, as arrays of (cell, content)."""
        return self.caches.obey(self.policy.decide(self.caches))

    def observe(self, batch: SlotRequests) -> None:
        self.caches.serve(batch)
        self.policy.observe(batch, self.caches)
        if self.policy.eviction != self.caches.eviction:
            self.caches.restore(self.caches.held(), self.policy.eviction)

    def forget(self, contents: Ints) -> None:
        """Between slots: free these numbers for other contents."""
        self.caches.forget(contents)
        self.policy.forget(contents)
