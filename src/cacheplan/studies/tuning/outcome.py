"""What `tune` returns. Every figure leaves the warm-up out."""

import math
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

import polars as pl

from cacheplan.base import InputError, fork_guarded
from cacheplan.policies import Lifetime, PricedRule, Promise, write_lifetimes
from cacheplan.studies.common import Conclusion, saving
from cacheplan.tables import StrPath

SETTING_TITLES = {
    "current": "Today",
    "same_freshness": "Same freshness",
    "same_traffic": "Same traffic",
    "half_age": "Half the age",
    "chosen": "Your choice",
    "lifetimes": "Lifetime table",
}
SAMPLED_TABLE = (
    "a table of lifetimes needs every URL, and --sample leaves some out; shorten the log with "
    "--since instead"
)


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What the origin sends and what clients get, under one way of refreshing.

    Ages are those of the contents that are tuned, weighted by the URL rules. A request that waits
    for the origin sees an age of 0. The ages are None only if the log shows no lifetime at all.

    Attributes:
        origin_size: The total size that the origin sends.
        origin_requests: The number of requests that reach the origin.
        mean_age_seconds: The mean age of the answers.
        p95_age_seconds: The age that 95% of the answers do not exceed.
        max_age_seconds: The age of the oldest answer.
        hit_ratio: The share of the requests that the cache answers from a copy.
        waiting_requests: The number of requests that wait for the origin.
        outdated_requests: The number of answers whose content had changed at the origin. It is
            None unless `tune` was given `changes`.
        price: The price of the priced rule. It is None under fixed lifetimes, or if contents with
            different lifetimes today have different prices.
    """

    price: float | None
    origin_size: float
    origin_requests: int
    mean_age_seconds: float | None
    p95_age_seconds: float | None
    max_age_seconds: float | None
    hit_ratio: float
    waiting_requests: int
    outdated_requests: int | None

    def traffic(self, by: str) -> float:
        return self.origin_size if by == "size" else self.origin_requests

    def summary(self) -> dict[str, Any]:
        figures = asdict(self) | {"price": None if self.price == math.inf else self.price}
        if self.outdated_requests is None:
            del figures["outdated_requests"]
        return figures


@dataclass(frozen=True, kw_only=True)
class Logged:
    """What the statuses of the scored rows show."""

    origin_size: float
    origin_requests: int
    hit_ratio: float


@dataclass(frozen=True, kw_only=True)
class HeldOutGain:
    """A price fitted to the first half of the scored requests, and tried on the second."""

    age_drift: float  # of its mean age from the TTL's, as a share
    saving: float  # of the TTL's traffic
    saving_at_same_age: float  # against a TTL with that same mean age


@dataclass(frozen=True, kw_only=True)
class ClassReport:
    """One class of lifetime, and what is to be done with it."""

    ttl_seconds: float | None  # 0 if it is never cached, and None if it is unknown
    grace_seconds: float | None
    requests: int
    contents: int
    example: str  # its busiest URL
    agreement: float | None
    unchanged_share: float | None  # of its refreshes, those that the origin answers with a 304
    left_alone: str | None  # why the priced rule does not touch it
    in_table: bool  # whether the table of lifetimes changes it
    likely_cause: str | None  # of a poor agreement
    by: str | None
    longest_age_seconds: float | None
    settings: dict[str, Setting]  # keyed as SETTING_TITLES

    @property
    def treatment(self) -> str:
        """What is done with the class, in a few words."""
        if not self.left_alone:
            return "tuned"
        return "tuned only by the table" if self.in_table else f"left alone: {self.left_alone}"

    def summary(self) -> dict[str, Any]:
        figures = {key: value for key, value in vars(self).items() if key != "settings"}
        return figures | {name: setting.summary() for name, setting in self.settings.items()}


@dataclass(frozen=True, kw_only=True)
class LifetimeTable:
    """The table of lifetimes for the time after the log. It has no rows if it would not help."""

    rows: list[Lifetime] = field(repr=False)
    renew_seconds: float
    held_out: HeldOutGain
    saving_without_limit: float  # if it could have any number of rows
    is_overridden: bool  # the cache does not keep to the lifetimes that the origin sends
    is_sampled: bool  # it has rows only for a sample of the contents


@dataclass(frozen=True, kw_only=True)
class Deployed:
    """What a server did under a policy, as shares of what the old lifetimes would have."""

    ran: str  # "priced", "lifetimes", or "ttl" if the log shows neither
    delivered: Promise
    promised: Promise | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The figures of `tune`, before any words are put to them."""

    settings: dict[str, Setting]  # keyed as SETTING_TITLES
    choice: str
    by: str  # the measure of traffic that savings are in
    rules: tuple[PricedRule, ...]  # of the tuned classes at the chosen prices, the busiest first
    classes: list[ClassReport]
    logged: Logged | None  # None if the log has no cache status
    agreement: float | None
    deployed: Deployed | None
    rule_obstacle: str | None  # why the priced rule is not worth deploying
    lifetime_table: LifetimeTable
    least_origin_size: float
    least_origin_requests: float | None  # only when counting requests
    is_bounded: bool  # false if the limit says nothing, since refreshes may move no body
    held_out: HeldOutGain
    ttl_traffic_at_half_age: float | None  # only when nothing may get older than today
    curve: pl.DataFrame = field(repr=False)
    lifetimes_curve: pl.DataFrame = field(repr=False)
    limit: pl.DataFrame = field(repr=False)  # the bound, at many mean ages
    contents: pl.DataFrame = field(repr=False)
    costly: pl.DataFrame = field(repr=False)  # url, origin_size, origin_requests, why
    remarks: tuple[str, ...]  # on the cache and the log
    requests: int
    cells: int
    start: datetime
    seconds: float  # scored
    warm_up_seconds: float
    in_bytes: bool
    cache_capacity: float | None
    room_needed: float  # by the fullest cell

    def traffic(self, name: str) -> float:
        return self.settings[name].traffic(self.by)

    def title(self, name: str) -> str:
        """What a setting is called in the summary and on the page."""
        is_replaced = name == "current" and self.deployed and self.deployed.ran != "ttl"
        return "Old lifetimes" if is_replaced else SETTING_TITLES[name]

    @property
    def shown_settings(self) -> dict[str, Setting]:
        """Only today's if no class is tuned, since the others are then the same."""
        return self.settings if self.rules else {"current": self.settings["current"]}

    def saving_of(self, name: str) -> float:
        """The share of all origin traffic that a setting saves."""
        return saving(self.traffic(name), self.traffic("current"))

    @property
    def least_traffic(self) -> float:
        least = self.least_origin_requests
        return self.least_origin_size if least is None else least


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Tuning(Conclusion):
    """What `tune` found: today's traffic and age, and those of better ways to refresh.

    Attributes:
        verdict: The advice in words, as a `Verdict`.
        saving: The share of origin traffic that the priced rule saves at today's mean age.
        current: Today's figures, as a `Setting`.
        same_freshness: The `Setting` of the priced rule that keeps today's mean age.
        same_traffic: The `Setting` of the priced rule that keeps today's origin traffic.
        lifetimes: The `Setting` of the table of lifetimes.
        table: A data frame with a row for each setting.
        curve: A data frame of origin traffic against mean age, with a row for each price tried.
        contents: A data frame with a row for each content: its size, its requests, and its
            fetches today and under the chosen setting.
    """

    findings: Findings
    simplest: str  # the simplest route that brings most of the gain: lifetimes, priced or ttl

    def __getattr__(self, name: str) -> Any:
        """The findings, such as `curve` and `contents`, can be read from the result itself."""
        if name == "findings":  # while it is being unpickled
            raise AttributeError(name)
        return getattr(self.findings, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *vars(self.findings)})

    @property
    def current(self) -> Setting:
        return self.findings.settings["current"]

    @property
    def same_freshness(self) -> Setting:
        return self.findings.settings["same_freshness"]

    @property
    def same_traffic(self) -> Setting:
        return self.findings.settings["same_traffic"]

    @property
    def lifetimes(self) -> Setting:
        return self.findings.settings["lifetimes"]

    @property
    def settings(self) -> dict[str, Setting]:
        return self.findings.settings

    @property
    def saving(self) -> float:
        """The share of origin traffic that the priced rule saves at the same mean age."""
        return self.findings.saving_of("same_freshness")

    @property
    def rule(self) -> PricedRule | None:
        """The priced rule of the busiest class that is tuned."""
        return next(iter(self.findings.rules), None)

    @property
    def table(self) -> pl.DataFrame:
        rows = [{"setting": name, **asdict(each)} for name, each in self.settings.items()]
        frame = pl.DataFrame(rows)
        return frame.drop("outdated_requests") if self.current.outdated_requests is None else frame

    def write_policy(self, path: StrPath) -> None:
        """Write the policy file for `cacheplan varnish-config` and `cacheplan run`.

        Args:
            path: The TOML file to write.

        Raises:
            InputError: No content could be tuned, or the file cannot be written.
        """
        if not self.policy_file.rules:
            raise InputError(f"there is no policy to write. {self.verdict.headline}")
        super().write_policy(path)

    def write_lifetimes(self, path: StrPath) -> None:
        """Write the table of lifetimes, for the origin to send in `Cache-Control`.

        Args:
            path: The file to write. `"NAME.csv"` gives a table, and `"NAME.conf"` an nginx map.

        Raises:
            InputError: A table would not help on these logs, `tune` was given `sample`, or the
                file cannot be written.
        """
        if self.findings.lifetime_table.is_sampled:
            raise InputError(SAMPLED_TABLE)
        if not self.findings.lifetime_table.rows:
            raise InputError("there is no table to write, as one would not help on this log")
        write_lifetimes(self.findings.lifetime_table.rows, path)

    @fork_guarded
    def summary(self) -> dict[str, Any]:
        """Gather all the figures in a dict.

        Returns:
            What `cacheplan tune --json` prints.
        """
        found, table = self.findings, self.findings.lifetime_table
        finite = pl.when(pl.col("price").is_finite()).then("price")
        main = self.rule
        return self.accounting.summary() | {
            **{name: setting.summary() for name, setting in self.settings.items()},
            "logged": found.logged and asdict(found.logged),
            "agreement": found.agreement,
            "classes": [each.summary() for each in found.classes],
            "deployed": found.deployed and asdict(found.deployed),
            "costly": found.costly.to_dicts(),
            "least_origin_size": found.least_origin_size,
            "least_origin_requests": found.least_origin_requests,
            "saving": self.saving,
            "held_out": asdict(found.held_out),
            "curve": found.curve.with_columns(price=finite).to_dicts(),
            "lifetime_table": {
                "rows": len(table.rows),
                "renew_seconds": table.renew_seconds,
                "saving": found.saving_of("lifetimes"),
                "saving_without_limit": table.saving_without_limit,
                "held_out": asdict(table.held_out),
                "curve": found.lifetimes_curve.to_dicts(),
            },
            "recommended": self.verdict.policy,
            "simplest": self.simplest,
            "verdict": self.verdict.sentences,
            "requests": found.requests,
            "cells": found.cells,
            "start": found.start.isoformat(),
            "scored_seconds": found.seconds,
            "warm_up_seconds": found.warm_up_seconds,
            "ttl_seconds": main.ttl if main else _busiest_lifetime(found.classes),
            "longest_age_seconds": main and main.longest_age,
            "by": found.by,
            "cache_capacity": found.cache_capacity,
            "room_needed": found.room_needed,
            "assumed": self.assumed,
            "warnings": self.accounting.warnings,
        }


def _busiest_lifetime(classes: list[ClassReport]) -> float | None:
    return next((each.ttl_seconds for each in classes if each.ttl_seconds), None)
