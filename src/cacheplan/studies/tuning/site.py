"""Add the findings of the classes, and the traffic that no policy changes, up to a whole site."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cacheplan.policies import PricedRule, Promise
from cacheplan.replay import Totals, added, age_percentile
from cacheplan.studies.common import saving
from cacheplan.studies.tuning.bound import least_traffic
from cacheplan.studies.tuning.class_study import ClassFindings, Route
from cacheplan.studies.tuning.classes import LeftAlone, LifetimeClass
from cacheplan.studies.tuning.curves import TTL_FACTORS
from cacheplan.studies.tuning.options import TuneOptions
from cacheplan.studies.tuning.outcome import (
    SETTING_TITLES,
    ClassReport,
    Deployed,
    HeldOutGain,
    LifetimeTable,
    Logged,
    Setting,
)
from cacheplan.studies.tuning.today import Today
from cacheplan.studies.tuning.trials import Detail

_WORTH_DEPLOYING = 0.03  # of all that the origin sends
_LIMIT_POINTS = 100


class WholeSite:
    """All classes together. Each keeps its own mean age, so their figures simply add up."""

    def __init__(
        self,
        today: Today,
        replayed: dict[LifetimeClass, Detail],
        found: dict[LifetimeClass, ClassFindings],
        options: TuneOptions,
        has_changes: bool,
    ) -> None:
        """`replayed` has the classes whose TTL was replayed, and `found` those that were tuned."""
        self._today, self._replayed, self._found = today, replayed, found
        self._options, self._has_changes = options, has_changes
        # An explicit choice is a wish for other ages, whether or not it saves anything.
        gaining = [each for each in found if not found[each].priced.obstacle]
        self.priced = gaining if gaining and options.choice == "same_freshness" else list(found)
        obeying = [each for each in found if not each.overrides_origin]
        self.tabled = [each for each in obeying if not found[each].table.obstacle] or obeying
        self.by = (
            "size" if any(found[each].rule.by == "size" for each in self.priced) else "requests"
        )
        if not found:
            self.by = options.by
        self._now = {each: self._today_of(each) for each in today.classes}
        names = {"current", "same_freshness", "same_traffic", "lifetimes", options.choice}
        names = names.union(*(each.details for each in found.values()))
        self.settings = {name: self._setting(name) for name in SETTING_TITLES if name in names}

    def rules(self) -> dict[LifetimeClass, PricedRule]:
        """The priced rule of each class that it is for, at the chosen price."""
        found, choice = self._found, self._options.choice
        return {c: replace(found[c].rule, price=found[c].prices[choice]) for c in self.priced}

    def rule_obstacle(self) -> LeftAlone | None:
        return self._obstacle("same_freshness", self.priced, lambda found: found.priced)

    def lifetime_table(self, renew_seconds: float, is_sampled: bool) -> LifetimeTable:
        helps = self._table_helps()
        unlimited = self._total(self.tabled, lambda found: found.table_without_limit)
        return LifetimeTable(
            rows=[row for each in self.tabled for row in self._found[each].lifetimes if helps],
            renew_seconds=renew_seconds,
            held_out=self._held_out(self.tabled, lambda found: found.table),
            saving_without_limit=saving(self._traffic(unlimited), self._traffic(self._total())),
            is_overridden=bool(self._found) and not self.tabled,
            is_sampled=is_sampled,
        )

    def held_out(self) -> HeldOutGain:
        return self._held_out(self.priced, lambda found: found.priced)

    def promise(self, name: str) -> Promise:
        """A setting's figures as shares of today's."""
        new, old = self.settings[name], self.settings["current"]
        return _shares(
            (new.origin_size, old.origin_size),
            (new.origin_requests, old.origin_requests),
            (new.mean_age_seconds or 0, old.mean_age_seconds or 0),
        )

    def logged(self) -> Logged | None:
        if not self._today.is_logged:
            return None
        totals = self._today.logged
        hidden = added([Totals(), *(c.logged.hidden for c in self._today.classes if c.logged)])
        return Logged(
            origin_size=totals.origin_size - hidden.origin_size,
            origin_requests=totals.origin_requests - hidden.origin_requests,
            hit_ratio=saving(totals.waits, self._today.requests),
        )

    def deployed(self) -> Deployed | None:
        """What the server did under `--policy`, beside what the old lifetimes would have."""
        if not (policy := self._options.policy):
            return None
        changed = [each for each in self._today.classes if each.is_under_policy and each.logged]
        ran = "ttl"
        if changed:
            ran = "lifetimes" if changed[0].expiry.budget is None else "priced"
        ages = [(c.logged.totals.age, self._now[c].age) for c in changed if c.logged]
        new, old = self._today.logged, self._total()
        delivered = _shares(
            (new.origin_size, old.origin_size),
            (new.origin_requests, old.origin_requests),
            (sum(age for age, _ in ages), sum(age for _, age in ages)),
        )
        promised = policy.promises.get("priced" if ran == "ttl" else ran)
        return Deployed(ran=ran, delivered=delivered, promised=promised)

    def least(self, measure: str, age_factor: float = 1.0) -> float:
        """The proven limit, if each tuned class has that multiple of its mean age."""
        ages = {each: age_factor * self._now[each].age for each in self.priced}
        return self._least(measure, ages)

    @property
    def is_bounded(self) -> bool:
        measure = f"origin_{self.by}"
        return all(getattr(self._found[each].limit, measure) for each in self.priced)

    def limit(self) -> pl.DataFrame:
        """Close points on the limit, since a straight line between two of them lies above it."""
        rows = []
        if self.priced:
            today, oldest = (
                self._total(),
                self._total(self.priced, lambda f: f.priced.points[-1][1]),
            )
            for factor in np.linspace(0, 1, _LIMIT_POINTS) ** 2 * oldest.age / (today.age or 1):
                rows.append((factor * today.mean_age, self.least(f"origin_{self.by}", factor)))
        return pl.DataFrame(rows, {"mean_age_seconds": float, "least_traffic": float}, orient="row")

    def ttl_traffic_at_half_age(self) -> float | None:
        if "half_age" not in self.settings:
            return None
        return self._traffic(self._total(self.priced, lambda f: f.ttl_at_half_age or Totals()))

    def curve(self) -> pl.DataFrame:
        """The points of the TTLs and of the priced rule, each with the limit at its age."""
        rows: list[dict[str, Any]] = []
        found = [self._found[each] for each in self.priced]
        for number, factor in enumerate(TTL_FACTORS if found else ()):
            point = self._point(self.priced, [each.ttl_points[number] for each in found])
            rows.append({"policy": "ttl", "ttl_seconds": found[0].rule.ttl * factor, **point})
        priced = {}
        for points in zip(*map(_priced_points, found), strict=True):
            prices, totals = zip(*points, strict=True)
            point = self._point(self.priced, totals)
            priced[prices] = {"policy": "priced", "price": _only(prices), **point}
        rows += [priced[prices] for prices in sorted(priced)]
        return self._frame(rows, policy=pl.String, ttl_seconds=pl.Float64, price=pl.Float64)

    def lifetimes_curve(self) -> pl.DataFrame:
        found = [self._found[each] for each in self.tabled]
        points = [[*(t for _, t in f.table.points), f.details["lifetimes"].totals] for f in found]
        rows = [self._point(self.tabled, totals) for totals in zip(*points, strict=True)]
        return self._frame(rows).drop("least_traffic").sort("mean_age_seconds")

    def class_report(self, of_class: LifetimeClass, example: str) -> ClassReport:
        logged, found, now = of_class.logged, self._found.get(of_class), self._now[of_class]
        left_alone = of_class.left_alone or (found and found.priced.obstacle)
        if found and self._options.choice != "same_freshness":
            left_alone = None
        requests = logged.requests if logged else of_class.requests
        settings = {}
        if found:
            for name, detail in found.details.items():
                price = found.prices.get(name)
                settings[name] = self._setting_of(detail.totals, requests, [detail], price)
        elif logged:
            ages = [self._replayed[of_class]] if of_class in self._replayed else []
            settings["current"] = self._setting_of(now, requests, ages, None)
        return ClassReport(
            ttl_seconds=of_class.ttl,
            grace_seconds=of_class.expiry.grace if logged and of_class.ttl else None,
            requests=of_class.requests,
            contents=int(np.count_nonzero(of_class.contents)),
            example=example,
            agreement=logged.agreement if logged else None,
            unchanged_share=logged.unchanged if logged else None,
            left_alone=left_alone.value if left_alone else None,
            in_table=of_class in self.tabled and self._table_helps(),
            likely_cause=logged.cause if logged else None,
            by=found.rule.by if found else None,
            longest_age_seconds=found.rule.longest_age if found else None,
            settings=settings,
        )

    def _table_helps(self) -> bool:
        return not self._obstacle("lifetimes", self.tabled, lambda found: found.table)

    def _today_of(self, of_class: LifetimeClass) -> Totals:
        """By the replay where it is trusted, or else by the log. Only replayed ages count."""
        replay = self._replayed[of_class].totals if of_class in self._replayed else Totals()
        if of_class in self._found or of_class.is_under_policy or not of_class.logged:
            return replay
        return of_class.logged.totals._replace(age=replay.age, weight=replay.weight)

    def _total(
        self,
        changed: Sequence[LifetimeClass] = (),
        pick: Callable[[ClassFindings], Totals] = lambda found: Totals(),
    ) -> Totals:
        """The whole site, with other totals for the `changed` classes."""
        return self._with(changed, [pick(self._found[each]) for each in changed])

    def _with(self, changed: Sequence[LifetimeClass], totals: Iterable[Totals]) -> Totals:
        by_class = self._now | dict(zip(changed, totals, strict=True))
        return added([self._today.uncached, *by_class.values()])

    def _traffic(self, totals: Totals) -> float:
        return totals.origin_size if self.by == "size" else totals.origin_requests

    def _setting(self, name: str) -> Setting:
        changed = {"current": [], "lifetimes": self.tabled}.get(name, self.priced)
        details = self._replayed | {each: self._found[each].details[name] for each in changed}
        totals = self._total(changed, lambda found: found.details[name].totals)
        price = _only([self._found[each].prices[name] for each in changed])
        return self._setting_of(totals, self._today.requests, list(details.values()), price)

    def _setting_of(
        self, totals: Totals, requests: int, details: list[Detail], price: float | None
    ) -> Setting:
        ages = [detail.ages for detail in details]
        return Setting(
            price=price,
            origin_size=totals.origin_size,
            origin_requests=totals.origin_requests,
            mean_age_seconds=totals.mean_age if ages else None,
            p95_age_seconds=age_percentile(ages, 0.95) if ages else None,
            max_age_seconds=age_percentile(ages, 1) if ages else None,
            hit_ratio=saving(totals.waits, requests),
            waiting_requests=totals.waits,
            outdated_requests=totals.outdated if self._has_changes else None,
        )

    def _obstacle(
        self, name: str, classes: list[LifetimeClass], route: Callable[[ClassFindings], Route]
    ) -> LeftAlone | None:
        if not classes:
            return LeftAlone.TOO_LITTLE_DATA
        obstacles = [route(self._found[each]).obstacle for each in classes]
        if all(obstacles):
            return obstacles[0]
        new, old = self.settings[name], self.settings["current"]
        measures = {self._found[each].rule.by for each in classes}
        gain = max(saving(new.traffic(by), old.traffic(by)) for by in measures)
        return LeftAlone.SMALL_GAIN if gain < _WORTH_DEPLOYING else None

    def _held_out(
        self, classes: list[LifetimeClass], route: Callable[[ClassFindings], Route]
    ) -> HeldOutGain:
        tests = [route(self._found[each]).held_out for each in classes]
        tried, today, rival = (
            added([Totals(), *(getattr(test, name) for test in tests)])
            for name in ("tried", "today", "rival")
        )
        # The rest of the site is taken to draw half of its traffic in the second half.
        rest = self._traffic(self._with(classes, [Totals()] * len(classes))) / 2
        return HeldOutGain(
            age_drift=-saving(tried.mean_age, today.mean_age) + 0.0,
            saving=saving(self._traffic(tried) + rest, self._traffic(today) + rest),
            saving_at_same_age=saving(self._traffic(tried) + rest, self._traffic(rival) + rest),
        )

    def _least(self, measure: str, ages: dict[LifetimeClass, float]) -> float:
        rest = getattr(self._with(list(ages), [Totals()] * len(ages)), measure)
        tangents = {each: getattr(self._found[each].limit, measure) for each in ages}
        return float(rest + sum(least_traffic(tangents[each], age) for each, age in ages.items()))

    def _point(self, classes: list[LifetimeClass], totals: Sequence[Totals]) -> dict[str, Any]:
        whole = self._with(classes, totals)
        ages = {each: own.age for each, own in zip(classes, totals, strict=True)}
        return {
            "origin_size": whole.origin_size,
            "origin_requests": whole.origin_requests,
            "mean_age_seconds": whole.mean_age,
            "least_traffic": self._least(f"origin_{self.by}", ages),
            "outdated_requests": whole.outdated,
        }

    def _frame(self, rows: list[dict[str, Any]], **first: Any) -> pl.DataFrame:
        columns = ["origin_size", "origin_requests", "mean_age_seconds", "least_traffic"]
        columns += ["outdated_requests"] * self._has_changes
        return pl.DataFrame(rows, first | dict.fromkeys(columns, pl.Float64))


def _priced_points(found: ClassFindings) -> list[tuple[float, Totals]]:
    """The curve's own points, and those of the settings."""
    names = [name for name in found.prices if name != "lifetimes"]
    return [*found.priced.points, *((found.prices[n], found.details[n].totals) for n in names)]


def _only(prices: Sequence[float]) -> float | None:
    return prices[0] if len(prices) == 1 else None


def _shares(*pairs: tuple[float, float]) -> Promise:
    return Promise(*(round(new / old, 4) if old else 1.0 for new, old in pairs))
