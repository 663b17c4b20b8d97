"""The priced rule for servers that can only purge. The next request then fetches the new copy."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints
from cacheplan.logs import Catalog
from cacheplan.policies.priced_rule import PricedRule
from cacheplan.replay import Caches, Orders, Policy, is_due
from cacheplan.scenario import UrlRule, first_match

_NOT_MATCHED_YET, _LEFT_ALONE = -2, -1


class PricedPurging(Policy):
    """Purges each copy by the first rule whose `urls` match it. A content is matched only once."""

    def __init__(self, rules: Sequence[PricedRule]) -> None:
        self._rules = rules
        self._patterns = [
            [UrlRule(pattern) for pattern in (("*",) if rule.urls is None else rule.urls)]
            for rule in rules
        ]
        # The table of settings has a row for each URL rule of each class.
        rows = [(rule, url_rule) for rule in rules for url_rule in rule.completed_rules()]
        self._settings = np.array(
            [(url.weight, url.longest_age, rule.price, rule.by == "size") for rule, url in rows],
            np.float64,
        )
        self._leaves_alone = np.array([url_rule.leave_alone for _, url_rule in rows])
        self._row_of = np.zeros(0, np.int32)  # by content

    def decide(self, caches: Caches) -> Orders:
        """Expire what the rule would refresh by mid-slot, or would pass its longest age in it."""
        catalog, copies = caches.site.catalog, caches.held()
        rows = self._rows(copies.content, catalog)
        weight, longest_age, price, by_size = self._settings[rows].T
        half = caches.site.config.slot_seconds / 2
        age = caches.time - copies.fetched
        hits = copies.hits * (1 + half / np.maximum(age, half))  # at the rate so far
        cost = np.where(by_size, catalog.size[copies.content], 1.0)
        due = is_due(age + half, hits, weight, longest_age - half, price, cost)
        return Orders(expire=copies.where(due & (rows != _LEFT_ALONE)))

    def forget(self, contents: Ints) -> None:
        self._row_of[contents[contents < len(self._row_of)]] = _NOT_MATCHED_YET

    def longest_ages(self, contents: Ints, catalog: Catalog) -> Floats:
        """The longest age of each content, or NaN for one that is never purged."""
        rows = self._rows(contents, catalog)
        return np.where(rows == _LEFT_ALONE, np.nan, self._settings[rows, 1])

    def _rows(self, contents: Ints, catalog: Catalog) -> Ints:
        if (added := len(catalog.size) - len(self._row_of)) > 0:
            self._row_of = np.pad(self._row_of, (0, added), constant_values=_NOT_MATCHED_YET)
        new = np.unique(contents[self._row_of[contents] == _NOT_MATCHED_YET])
        if len(new):
            self._row_of[new] = self._match(catalog.content_names.gather(new), catalog.host)
        return self._row_of[contents]

    def _match(self, names: pl.Series, host: str | None) -> Ints:
        rows = np.full(len(names), _LEFT_ALONE, np.int32)
        unclaimed, first_row = np.arange(len(names)), 0
        for rule, patterns in zip(self._rules, self._patterns, strict=True):
            claimed = first_match(patterns, names.gather(unclaimed), host) < len(patterns)
            own, unclaimed = unclaimed[claimed], unclaimed[~claimed]
            rows[own] = first_row + first_match(rule.url_rules, names.gather(own), host)
            first_row += len(rule.url_rules) + 1
        rows[self._leaves_alone[rows]] = _LEFT_ALONE
        return rows
