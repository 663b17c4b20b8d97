"""Replay one class of contents under its TTL and under the priced rule, each setting once."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats
from cacheplan.policies import PricedRule
from cacheplan.replay import Changes, Replay, Server, Totals, Workload, added
from cacheplan.studies.tuning.search import furthest_within

_CHANGE_RATES = (0.01, 0.1, 1.0)  # for each lifetime, to start a search from


class Halves(NamedTuple):
    """The totals of the first and the second half of the scored requests."""

    first: Totals
    second: Totals

    @property
    def whole(self) -> Totals:
        return added(self)


class Detail(NamedTuple):
    """One setting's totals, with what only a slower replay records."""

    totals: Totals
    ages: Floats  # a histogram, for `age_percentile`
    fetches: Floats  # by content


class Conditions(NamedTuple):
    """What holds for a class of contents under every setting."""

    start: float  # requests are scored from this time
    capacity: float
    server: Server
    changes: Changes


class Trials:
    """Replays of a workload, which it reorders. `ttl` and `priced` remember their results."""

    def __init__(
        self, workload: Workload, rule: PricedRule, conditions: Conditions, pauses: Sequence[int]
    ) -> None:
        """`rule` gives all but the price. A replay can also stop at the rows `pauses`."""
        time = workload.demand.time
        self.first_row = int(np.searchsorted(time, conditions.start))
        self.ends = (self.first_row + len(time)) // 2, len(time)
        settings = [(each.weight, each.ttl, each.longest_age) for each in rule.completed_rules()]
        self.weight, self.today_ttl, self.longest_age = np.array(settings, np.float64).T
        self.by_size, self.workload, self.conditions = rule.by == "size", workload, conditions
        if conditions.capacity == np.inf or not workload.overlaps:
            workload.sort_by_pool((self.first_row, *self.ends, *pauses), conditions.capacity)
            self.conditions = conditions._replace(capacity=np.inf)
        self.ttl, self.priced = cache(self._with_ttl), cache(self._with_price)

    def traffic(self, totals: Totals) -> float:
        """Origin traffic, in the measure that is tuned."""
        return totals.origin_size if self.by_size else totals.origin_requests

    def fit_change_rate(self, logged_size: float) -> None:
        """Make so many refreshes move no body that today's TTL draws the logged size."""
        server = self.conditions.server

        def size_at(rate: float) -> float:
            self.conditions = self.conditions._replace(server=server._replace(change_rate=rate))
            return self._with_ttl(1.0).whole.origin_size

        rates = [rate / self.today_ttl[-1] for rate in _CHANGE_RATES]
        size_at(furthest_within(cache(size_at), logged_size, rates, rising=True))

    def detail(self, price: float | None) -> Detail:
        """Replay the priced rule or, with no price, today's TTL."""
        replay = self._warm(self.today_ttl) if price is None else self._warm(None, price)
        replay.start_watching()
        totals = added(map(replay.serve_until, self.ends))
        return Detail(totals, replay.ages, replay.fetches_by_content())

    def replay(self, longest_age: Floats | None, price: float = np.inf) -> Replay:
        """A replay that has served nothing yet. By default it has the rule's longest ages."""
        return Replay(
            self.workload,
            weight=self.weight,
            longest_age=self.longest_age if longest_age is None else longest_age,
            price=price,
            by_size=self.by_size,
            capacity=self.conditions.capacity,
            server=self.conditions.server,
            changes=self.conditions.changes,
        )

    def replay_without_grace(self) -> Replay:
        """A replay of today's TTL in which no expired copy is served."""
        ttl, capacity = self.today_ttl, self.conditions.capacity
        return Replay(self.workload, weight=self.weight, longest_age=ttl, capacity=capacity)

    def _with_ttl(self, factor: float) -> Halves:
        """Every TTL multiplied by `factor`."""
        return Halves(*map(self._warm(self.today_ttl * factor).serve_until, self.ends))

    def _with_price(self, price: float) -> Halves:
        return Halves(*map(self._warm(None, price).serve_until, self.ends))

    def _warm(self, longest_age: Floats | None, price: float = np.inf) -> Replay:
        replay = self.replay(longest_age, price)
        replay.serve_until(self.first_row)
        return replay
