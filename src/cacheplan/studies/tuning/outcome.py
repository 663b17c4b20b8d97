"""What `tune` returns. Every figure leaves the warm-up out."""

import math
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

import polars as pl

from cacheplan.policies import PricedRule
from cacheplan.studies.common import Conclusion, saving

SETTING_TITLES = {
    "current": "Your TTL",
    "same_freshness": "Same freshness",
    "same_traffic": "Same traffic",
    "half_age": "Half the age",
    "chosen": "Your choice",
}


@dataclass(frozen=True, kw_only=True)
class Setting:
    """Ages are weighted by the URL rules, and a request that fetches sees an age of 0."""

    price: float | None  # None under a TTL
    origin_size: float
    origin_requests: int
    mean_age_seconds: float
    p95_age_seconds: float
    max_age_seconds: float

    def summary(self) -> dict[str, Any]:
        return asdict(self) | {"price": None if self.price == math.inf else self.price}


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """A price fitted to the first half of the scored requests, and tried on the second."""

    age_drift: float  # of its mean age from the TTL's, as a share
    saving: float  # of the TTL's traffic
    saving_at_same_age: float  # against a TTL with that same mean age


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    rule: PricedRule  # at the chosen price
    settings: dict[str, Setting]  # keyed as TITLES
    choice: str
    least_origin_size: float
    least_origin_requests: float | None  # only when counting requests
    held_out: HeldOut
    ttl_traffic_at_half_age: float | None  # only when nothing may get older than today
    curve: pl.DataFrame = field(repr=False)
    limit: pl.DataFrame = field(repr=False)  # the bound, at many mean ages
    contents: pl.DataFrame = field(repr=False)
    requests: int
    cells: int
    start: datetime
    seconds: float  # scored
    warm_up_seconds: float
    in_bytes: bool
    cache_capacity: float | None
    room_needed: float  # by the fullest cell

    def traffic(self, name: str) -> float:
        setting = self.settings[name]
        return setting.origin_size if self.rule.by == "size" else setting.origin_requests

    @property
    def least_traffic(self) -> float:
        least = self.least_origin_requests
        return self.least_origin_size if least is None else least

    @property
    def saving(self) -> float:
        """The share of origin traffic saved at the same mean age."""
        return saving(self.traffic("same_freshness"), self.traffic("current"))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Tuning(Conclusion, Findings):
    """The priced rule against a TTL. `table`, `curve`, `limit` and `contents` are frames."""

    @property
    def current(self) -> Setting:
        return self.settings["current"]

    @property
    def same_freshness(self) -> Setting:
        return self.settings["same_freshness"]

    @property
    def same_traffic(self) -> Setting:
        return self.settings["same_traffic"]

    @property
    def table(self) -> pl.DataFrame:
        return pl.DataFrame({"setting": name, **asdict(s)} for name, s in self.settings.items())

    def summary(self) -> dict[str, Any]:
        finite = pl.when(pl.col("price").is_finite()).then("price")
        return self.accounting.summary() | {
            **{name: setting.summary() for name, setting in self.settings.items()},
            "least_origin_size": self.least_origin_size,
            "least_origin_requests": self.least_origin_requests,
            "saving": self.saving,
            "held_out": asdict(self.held_out),
            "curve": self.curve.with_columns(price=finite).to_dicts(),
            "recommended": self.verdict.policy,
            "verdict": self.verdict.sentences,
            "requests": self.requests,
            "cells": self.cells,
            "start": self.start.isoformat(),
            "warm_up_seconds": self.warm_up_seconds,
            "ttl_seconds": self.rule.ttl,
            "longest_age_seconds": self.rule.longest_age,
            "by": self.rule.by,
            "cache_capacity": self.cache_capacity,
            "room_needed": self.room_needed,
            "assumed": self.assumed,
            "warnings": self.accounting.warnings,
        }
