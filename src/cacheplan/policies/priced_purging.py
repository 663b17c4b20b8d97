"""The priced rule for servers that can only purge. The next request then fetches the new copy."""

import numpy as np

from cacheplan.policies.priced_rule import PricedRule
from cacheplan.replay import Caches, Orders, Policy, is_due
from cacheplan.scenario import first_match


class PricedPurging(Policy):
    def __init__(self, rule: PricedRule) -> None:
        self._rule = rule
        terms = [(each.weight, each.longest_age) for each in rule.completed_rules()]
        self._terms = np.array(terms, np.float64)

    def decide(self, caches: Caches) -> Orders:
        """Expire what the rule would refresh by mid-slot, or would pass its longest age in it."""
        rule, catalog, copies = self._rule, caches.site.catalog, caches.held()
        names = catalog.content_names.gather(copies.content)
        weight, longest_age = self._terms[first_match(rule.url_rules, names, catalog.host)].T
        half = caches.site.config.slot_seconds / 2
        age = caches.time - copies.fetched
        hits = copies.hits * (1 + half / np.maximum(age, half))  # at the rate so far
        cost = catalog.size[copies.content] if rule.by == "size" else 1.0
        due = is_due(age + half, hits, weight, longest_age - half, rule.price, cost)
        return Orders(expire=copies.where(due))
