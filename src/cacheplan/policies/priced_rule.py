"""The settings of refreshing by price.

A copy is refreshed once the ages that it has served add up to more than its fetch is worth, that
is, when `weight * age * (1 + hits / 2) > price * size`, or when it reaches the longest age.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cacheplan.base import MAX_SECONDS
from cacheplan.scenario import UrlRule

MEASURES = ("size", "requests")
_LONGEST_AGE_IN_TTLS = 4
_SLOTS_PER_TTL = 12  # purging this often comes within about 1.5% of the rule's traffic
_SHORTEST_SLOT = 0.05


@dataclass(frozen=True, kw_only=True)
class PricedRule:
    """Times are in seconds."""

    price: float  # the seconds of served age that a byte of origin traffic, or a request, is worth
    by: str  # one of MEASURES
    ttl: float  # what the rule replaces
    longest_age: float
    usual_size: float = 1.0  # for an answer that shows no size
    slot_seconds: float  # between the purges of a live loop
    url_rules: tuple[UrlRule, ...] = ()
    # Patterns for the URLs that had this lifetime in the log, or None for all URLs. They are for
    # `run`, which cannot see an answer's own lifetime.
    urls: tuple[str, ...] | None = None
    grace: float = 0.0  # for how long the server served an expired copy while it refreshed it

    def completed_rules(self) -> tuple[UrlRule, ...]:
        """The URL rules with both their times filled in, and last a rule for all other contents."""
        completed = []
        for rule in (*self.url_rules, UrlRule("*", self.ttl, self.longest_age)):
            ttl, longest_age = rule.ttl, rule.longest_age
            if ttl is None:
                ttl = self.ttl if longest_age is None else min(self.ttl, longest_age)
            if longest_age is None:
                # In proportion to its TTL, and past the overall limit only if that TTL is.
                longest_age = max(ttl, min(ttl * self.longest_age / self.ttl, self.longest_age))
            completed.append(replace(rule, ttl=ttl, longest_age=longest_age))
        return tuple(completed)


def default_longest_age(ttl: float) -> float:
    return min(_LONGEST_AGE_IN_TTLS * ttl, MAX_SECONDS)


def purge_slot(ttl: float, url_rules: Sequence[UrlRule]) -> float:
    ttls = (rule.ttl or rule.longest_age or ttl for rule in url_rules)
    return max(float(f"{min([ttl, *ttls]) / _SLOTS_PER_TTL:.4g}"), _SHORTEST_SLOT)
