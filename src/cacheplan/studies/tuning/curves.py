"""Trace origin traffic against mean age, and find the settings that matter on it."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import polars as pl

from cacheplan.replay import Totals
from cacheplan.studies.common import saving
from cacheplan.studies.tuning.bound import Tangent, least_traffic
from cacheplan.studies.tuning.outcome import HeldOut
from cacheplan.studies.tuning.search import furthest_within, rounded
from cacheplan.studies.tuning.trials import Trials

_TTL_FACTORS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
_PRICE_FACTORS = (1 / 27, 1 / 9, 1 / 3, 1.0, 3.0, 9.0, 27.0)
_LIMIT_POINTS = 100
_COLUMNS = ("ttl_seconds", "price", "origin_size", "origin_requests", "mean_age_seconds")


class Curves:
    def __init__(self, trials: Trials, threads: Executor) -> None:
        self._trials = trials
        self.today = trials.ttl(1.0)
        # Under steady demand, the best setting spends as much on age as on traffic.
        traffic = trials.traffic(self.today.whole)
        self.likely_price = max(self.today.whole.age, 1.0) / max(traffic, 1.0)
        self._prices = [*(rounded(self.likely_price * by) for by in _PRICE_FACTORS), math.inf]
        replays = threads.map(trials.ttl, _TTL_FACTORS), threads.map(trials.priced, self._prices)
        for results in replays:
            list(results)

    def price_at_age(self, mean_age: float) -> float:
        return self._highest_price(
            lambda price: self._trials.priced(price).whole.mean_age, mean_age
        )

    def price_at_same_traffic(self) -> float:
        trials = self._trials

        def traffic(price: float) -> float:
            return trials.traffic(trials.priced(price).whole)

        limit = trials.traffic(self.today.whole)
        return furthest_within(traffic, limit, self._prices, rising=False)

    def ttl_traffic_at_age(self, mean_age: float) -> float:
        trials = self._trials
        factor = furthest_within(
            lambda factor: trials.ttl(factor).whole.mean_age, mean_age, _TTL_FACTORS, rising=True
        )
        return trials.traffic(trials.ttl(factor).whole)

    def held_out(self) -> HeldOut:
        trials, (before, after) = self._trials, self.today
        price = self._highest_price(lambda p: trials.priced(p).first.mean_age, before.mean_age)
        tried = trials.priced(price).second
        ttls = sorted((trials.ttl(by).second for by in _TTL_FACTORS), key=lambda t: t.mean_age)
        ages, traffics = zip(*((each.mean_age, trials.traffic(each)) for each in ttls), strict=True)
        # Traffic is close to a power of the age, so this is nearly a straight line.
        rival = np.expm1(np.interp(np.log1p(tried.mean_age), np.log1p(ages), np.log1p(traffics)))
        return HeldOut(
            age_drift=-saving(tried.mean_age, after.mean_age) + 0.0,
            saving=saving(trials.traffic(tried), trials.traffic(after)),
            saving_at_same_age=saving(
                trials.traffic(tried), float(rival) if ages[0] < ages[-1] else trials.traffic(after)
            ),
        )

    def frame(self, ttl: float, prices: list[float], tangents: list[Tangent]) -> pl.DataFrame:
        """The TTL's points and the rule's, `prices` included, each with the bound at its age."""
        trials = self._trials

        def point(totals: Totals) -> tuple[float, ...]:
            least = least_traffic(tangents, totals.age)
            return totals.origin_size, totals.origin_requests, totals.mean_age, least

        rows: list[tuple[Any, ...]] = []
        for factor in _TTL_FACTORS:
            rows.append(("ttl", ttl * factor, None, *point(trials.ttl(factor).whole)))
        priced = {price: trials.priced(price).whole for price in sorted({*self._prices, *prices})}
        rows += [("priced", None, price, *point(totals)) for price, totals in priced.items()]
        schema = {"policy": pl.String, **dict.fromkeys((*_COLUMNS, "least_traffic"), pl.Float64)}
        return pl.DataFrame(rows, schema=schema, orient="row")

    def limit(self, tangents: list[Tangent]) -> pl.DataFrame:
        """Close points, since a straight line between two of them lies above the bound."""
        oldest = self._trials.priced(math.inf).whole
        ages = np.linspace(0, 1, _LIMIT_POINTS) ** 2 * oldest.mean_age
        least = [least_traffic(tangents, age * oldest.weight) for age in ages]
        return pl.DataFrame({"mean_age_seconds": ages, "least_traffic": least})

    def _highest_price(self, mean_age: Callable[[float], float], limit: float) -> float:
        return furthest_within(mean_age, limit, self._prices, rising=True)
