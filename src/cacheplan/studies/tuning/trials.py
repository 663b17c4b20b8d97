"""Replays of one log under the TTL and under the priced rule, each setting tried once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats
from cacheplan.policies import PricedRule
from cacheplan.replay import Replay, Totals, Workload, added
from cacheplan.studies.tuning.outcome import Setting


class Halves(NamedTuple):
    """Of the scored requests."""

    first: Totals
    second: Totals

    @property
    def whole(self) -> Totals:
        return added(self)


class Detail(NamedTuple):
    setting: Setting
    fetches: Floats  # by content


class Trials:
    def __init__(self, workload: Workload, rule: PricedRule, capacity: float, start: float) -> None:
        """`rule` gives all but the price. Requests are scored from the time `start`.

        This reorders the workload.
        """
        time = workload.demand.time
        self.first_row = int(np.searchsorted(time, start))
        self._ends = (self.first_row + len(time)) // 2, len(time)
        terms = [(each.weight, each.ttl, each.longest_age) for each in rule.completed_rules()]
        self.weight, self._ttl, self.longest_age = np.array(terms, np.float64).T
        self.by_size = rule.by == "size"
        self._workload, self._capacity = workload, capacity
        if capacity == np.inf or not workload.overlaps:
            workload.sort_by_pool((self.first_row, *self._ends), capacity)
            self._capacity = np.inf
        self.ttl, self.priced = cache(self._with_ttl), cache(self._with_price)

    def traffic(self, totals: Totals) -> float:
        return totals.origin_size if self.by_size else totals.origin_requests

    def detail(self, price: float | None) -> Detail:
        """The priced rule or, with no price, today's TTL."""
        replay = self._warm(self._ttl, np.inf) if price is None else self._warm(None, price)
        replay.start_watching()
        totals = added([replay.serve_until(row) for row in self._ends])
        setting = Setting(
            price=price,
            origin_size=totals.origin_size,
            origin_requests=totals.origin_requests,
            mean_age_seconds=totals.mean_age,
            p95_age_seconds=replay.age_percentile(0.95),
            max_age_seconds=replay.age_percentile(1),
        )
        return Detail(setting, replay.fetches_by_content())

    def _with_ttl(self, factor: float) -> Halves:
        """Every TTL multiplied by `factor`."""
        return Halves(*map(self._warm(self._ttl * factor, np.inf).serve_until, self._ends))

    def _with_price(self, price: float) -> Halves:
        return Halves(*map(self._warm(None, price).serve_until, self._ends))

    def _warm(self, longest_age: Floats | None, price: float) -> Replay:
        replay = Replay(
            self._workload,
            weight=self.weight,
            longest_age=self.longest_age if longest_age is None else longest_age,
            price=price,
            by_size=self.by_size,
            capacity=self._capacity,
        )
        replay.serve_until(self.first_row)
        return replay
