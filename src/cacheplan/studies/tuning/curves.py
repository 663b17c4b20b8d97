"""Trace origin traffic against mean age, and find the prices that matter on those curves."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from cacheplan.replay import Totals
from cacheplan.studies.common import saving
from cacheplan.studies.tuning.search import furthest_within, rounded
from cacheplan.studies.tuning.trials import Halves, Trials

TTL_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
RULE_FACTORS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0, math.inf)
TABLE_FACTORS = (1 / 9, 1 / 3, 1.0, 3.0, 9.0)


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """A price fitted to the first half of the scored requests, and tried on the second."""

    tried: Totals
    today: Totals  # under the TTL
    rival: Totals  # under a TTL with the mean age of `tried`


class Curve:
    """The replays of one kind of policy, at prices that are `factors` times a likely one."""

    def __init__(
        self,
        trials: Trials,
        priced: Callable[[float], Halves],
        factors: Sequence[float],
        threads: Executor,
    ) -> None:
        self._trials, self._priced, self._today = trials, priced, trials.ttl(1.0)
        self.prices = [rounded(likely_price(trials) * factor) for factor in factors]
        self.points = [halves.whole for halves in threads.map(priced, self.prices)]

    def price_at_age(self, mean_age: float) -> float:
        """The highest price that keeps to this mean age."""
        return self._highest_price(lambda price: self._priced(price).whole.mean_age, mean_age)

    def price_at_same_traffic(self) -> float:
        def traffic(price: float) -> float:
            return self._trials.traffic(self._priced(price).whole)

        limit = self._trials.traffic(self._today.whole)
        return furthest_within(traffic, limit, self.prices, rising=False)

    def held_out(self) -> HeldOut:
        before, after = self._today
        price = self._highest_price(lambda p: self._priced(p).first.mean_age, before.mean_age)
        tried = self._priced(price).second
        ttls = sorted((self._trials.ttl(by).second for by in TTL_FACTORS), key=lambda t: t.mean_age)
        ages = np.log1p([each.mean_age for each in ttls])

        def at_that_age(traffic: list[float]) -> float:
            # Traffic is close to a power of the age, so this is nearly a straight line.
            return float(np.expm1(np.interp(np.log1p(tried.mean_age), ages, np.log1p(traffic))))

        rival = Totals(
            at_that_age([each.origin_size for each in ttls]),
            round(at_that_age([each.origin_requests for each in ttls])),
        )
        return HeldOut(tried=tried, today=after, rival=rival if ages[0] < ages[-1] else after)

    def steady_saving(self, held_out: HeldOut) -> float:
        """The share saved on the second half, against a TTL with the same mean age."""
        return saving(self._trials.traffic(held_out.tried), self._trials.traffic(held_out.rival))

    def _highest_price(self, mean_age: Callable[[float], float], limit: float) -> float:
        return furthest_within(mean_age, limit, self.prices, rising=True)


def likely_price(trials: Trials) -> float:
    """Under steady demand, the best setting spends about as much on age as on traffic."""
    today = trials.ttl(1.0).whole
    return max(today.age, 1.0) / max(trials.traffic(today), 1.0)


def ttl_at_age(trials: Trials, mean_age: float) -> Totals:
    """What a TTL draws that is short enough for this mean age."""
    factor = furthest_within(
        lambda factor: trials.ttl(factor).whole.mean_age, mean_age, TTL_FACTORS, rising=True
    )
    return trials.ttl(factor).whole
