"""Tune one class of lifetime: its priced rule, its table of lifetimes, and the limit to both."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cacheplan.policies import Lifetime, PricedRule
from cacheplan.replay import Server, Totals, Workload
from cacheplan.studies.common import saving
from cacheplan.studies.tuning.bound import Limit, limit_of
from cacheplan.studies.tuning.classes import LeftAlone, LifetimeClass
from cacheplan.studies.tuning.curves import (
    RULE_FACTORS,
    TABLE_FACTORS,
    TTL_FACTORS,
    Curve,
    HeldOut,
    likely_price,
    ttl_at_age,
)
from cacheplan.studies.tuning.table import MOST_ROWS, TableTrials, renewals_of, urls_of
from cacheplan.studies.tuning.today import Scope
from cacheplan.studies.tuning.trials import Conditions, Detail, Trials

# Some copies get older, so a smaller gain does not repay the change.
WORTH_A_CHANGE = 0.05
_MOSTLY_UNCHANGED = 0.5  # with more refreshes that move no body, requests are what costs


class Route(NamedTuple):
    """One way of deploying: the priced rule, or a table of lifetimes."""

    points: list[tuple[float, Totals]]  # its curve: a price, and what that draws
    held_out: HeldOut
    obstacle: LeftAlone | None  # why it is not worth deploying


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassFindings:
    """What each setting would do for one class."""

    rule: PricedRule  # all but the price
    prices: dict[str, float]  # by setting; today's has none
    details: dict[str, Detail]
    ttl_points: list[Totals]  # by `TTL_FACTORS`
    priced: Route
    table: Route
    lifetimes: list[Lifetime]
    table_without_limit: Totals
    ttl_at_half_age: Totals | None
    limit: Limit
    room_needed: float


class ClassStudy:
    """The replays of one class. `today` is that of its TTL."""

    def __init__(
        self,
        scope: Scope,
        workload: Workload,
        of_class: LifetimeClass,
        rule: PricedRule,
        capacity: float,
    ) -> None:
        """`workload` holds only the class's requests, and is reordered."""
        self.of_class, self._scope = of_class, scope
        time, expiry, logged = workload.demand.time, of_class.expiry, of_class.logged
        self.rule = _suited(rule, workload, of_class, int(np.searchsorted(time, scope.start)))
        self._renewals = renewals_of(scope.first, scope.start, scope.last).times
        self._renewal_rows = np.searchsorted(time, self._renewals)
        server = Server(float(expiry.grace), float(expiry.lag), math.inf, expiry.ttl / 2)
        conditions = Conditions(scope.start, capacity, server, scope.changes)
        self._trials = Trials(workload, self.rule, conditions, self._renewal_rows.tolist())
        if logged and logged.unchanged:
            size = logged.totals.origin_size
            if of_class.is_under_policy:  # The logged size is the policy's, and not the TTL's.
                size = logged.moved * self._trials.detail(None).totals.origin_size
            self._trials.fit_change_rate(size)
        self.today = self._trials.detail(None)

    def findings(self, mean_ages: Mapping[str, float], threads: Executor) -> ClassFindings:
        """Find the price for each of `mean_ages`, and the one for today's traffic."""
        trials, today = self._trials, self.today.totals
        room = threads.submit(trials.workload.room_needed, trials.longest_age)
        ttl_points = [halves.whole for halves in threads.map(trials.ttl, TTL_FACTORS)]
        tables = self._table_trials()
        curve = Curve(trials, trials.priced, RULE_FACTORS, threads)
        table_curve = Curve(trials, tables.priced, TABLE_FACTORS, threads)
        held_out, table_held_out = (threads.submit(each.held_out) for each in (curve, table_curve))
        searches = {
            name: threads.submit(curve.price_at_age, age) for name, age in mean_ages.items()
        }
        searches["same_traffic"] = threads.submit(curve.price_at_same_traffic)
        table_search = threads.submit(table_curve.price_at_age, today.mean_age)
        prices = {name: search.result() for name, search in searches.items()}
        limit = threads.submit(limit_of, trials, likely_price(trials))
        details = dict(zip(prices, threads.map(trials.detail, prices.values()), strict=True))
        price = prices["lifetimes"] = table_search.result()
        details["lifetimes"] = tables.detail(price)
        half_age = mean_ages.get("half_age")
        return ClassFindings(
            rule=self.rule,
            prices=prices,
            details={"current": self.today, **details},
            ttl_points=ttl_points,
            priced=self._route(curve, held_out.result(), details["same_freshness"]),
            table=self._route(table_curve, table_held_out.result(), details["lifetimes"]),
            lifetimes=tables.lifetimes(price),
            table_without_limit=tables.without_limit(price).whole,
            ttl_at_half_age=None if half_age is None else ttl_at_age(trials, half_age),
            limit=limit.result(),
            room_needed=room.result(),
        )

    def _table_trials(self) -> TableTrials:
        scope, contents = self._scope, self.of_class.contents
        if self.of_class.guessed is not None:  # A row could cut a long lifetime short.
            contents = contents & ~self.of_class.guessed
        urls = urls_of(scope.sections, contents, int(contents.sum()) > MOST_ROWS)
        ends = [*self._renewals.tolist(), scope.last]
        seconds = np.array([scope.gaps.logged_seconds(scope.first, end) for end in ends])
        return TableTrials(self._trials, urls, self._renewal_rows, seconds)

    def _route(self, curve: Curve, held_out: HeldOut, at_same_age: Detail) -> Route:
        traffic, obstacle = self._trials.traffic, None
        if saving(traffic(at_same_age.totals), traffic(self.today.totals)) < WORTH_A_CHANGE:
            obstacle = LeftAlone.SMALL_GAIN
        elif curve.steady_saving(held_out) < WORTH_A_CHANGE / 2:
            obstacle = LeftAlone.UNSTEADY_GAIN
        return Route(list(zip(curve.prices, curve.points, strict=True)), held_out, obstacle)


def _suited(
    rule: PricedRule, workload: Workload, of_class: LifetimeClass, first_row: int
) -> PricedRule:
    """Count requests where sizes say nothing of the cost, and find the usual size elsewhere."""
    size, requests = workload.size[of_class.contents], workload.requests_by_content(first_row)
    rule = replace(rule, grace=of_class.expiry.grace)
    if not np.ptp(size) or (of_class.logged and of_class.logged.unchanged > _MOSTLY_UNCHANGED):
        return replace(rule, by="requests")
    median = np.quantile(size, 0.5, weights=requests[of_class.contents], method="inverted_cdf")
    return replace(rule, usual_size=float(median))
