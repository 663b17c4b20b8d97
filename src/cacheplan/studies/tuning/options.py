"""The options of `tune`, from the text of flags or from Python values, checked before reading."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cacheplan.base import (
    Duration,
    Floats,
    InputError,
    did_you_mean,
    format_duration,
    parse_duration,
)
from cacheplan.logs import Extent
from cacheplan.policies import PolicyFile, PricedRule, default_longest_age, purge_slot, read_policy
from cacheplan.scenario import (
    MOST_RULES,
    SiteOptions,
    UrlRule,
    read_rules,
    resolve_defaults,
)
from cacheplan.tables import StrPath

_MEASURES = {"size": "size", "bytes": "size", "requests": "requests"}
_CHOICES = {"same-freshness": "same_freshness", "same-traffic": "same_traffic"}


@dataclass(frozen=True, kw_only=True)
class TuneOptions:
    """What the user says of today's cache, and asks of a new setting. Times are in seconds."""

    ttl: float | None
    longest_age: float | None
    by: str
    url_rules: tuple[UrlRule, ...]  # those of `--exclude` first
    choice: str  # the key of a setting
    mean_age: float | None  # that the setting "chosen" must reach
    policy: PolicyFile | None  # that ran while the log was written

    def by_url_rule(self, name: str) -> Floats:
        """One field of each URL rule, and last of no rule. It is NaN where it is not given."""
        return np.array([getattr(rule, name) for rule in (*self.url_rules, UrlRule("*"))], float)

    def assumed_rule(self) -> PricedRule:
        """All of the priced rule but its price, for a log with no cache status."""
        assert self.ttl
        return self._rule(self.ttl, self.longest_age, self.url_rules)

    def class_rule(self, ttl: float, longest_ttl: float) -> PricedRule:
        """The same for one class of lifetime. `--longest-age` is for the longest that is tuned."""
        longest_age = default_longest_age(ttl)
        if self.longest_age:
            is_longest = ttl == longest_ttl
            longest_age = self.longest_age if is_longest else min(longest_age, self.longest_age)
        longest_age = max(longest_age, ttl)
        url_rules = tuple(
            replace(rule, ttl=ttl, longest_age=max(rule.longest_age or longest_age, ttl))
            for rule in self.url_rules
        )
        return self._rule(ttl, longest_age, url_rules)

    def _rule(
        self, ttl: float, longest_age: float | None, url_rules: tuple[UrlRule, ...]
    ) -> PricedRule:
        return PricedRule(
            price=0.0,
            by=self.by,
            ttl=ttl,
            longest_age=longest_age or default_longest_age(ttl),
            slot_seconds=purge_slot(ttl, url_rules),
            url_rules=url_rules,
        )


def tune_options_of(
    *,
    ttl: Duration | None,
    max_age: Duration | None,
    longest_age: Duration | None,
    by: str,
    rules: Any,
    exclude: str | Sequence[str],
    choose: Duration,
    policy: StrPath | None,
) -> TuneOptions:
    """Read and check the arguments of `tune` that have these names."""
    if ttl is not None and max_age is not None:
        raise InputError("--ttl and --max-age are two names for today's lifetime; give only one")
    ttl = max_age if ttl is None else ttl
    seconds = None if ttl is None else parse_duration(ttl, "--ttl", positive=True)
    longest = (
        None if longest_age is None else parse_duration(longest_age, "--longest-age", positive=True)
    )
    if seconds and longest and longest < seconds:
        raise InputError(
            f"--longest-age ({format_duration(longest)}) is shorter than --ttl "
            f"({format_duration(seconds)}), which copies reach today; give the TTL or more"
        )
    if by.lower() not in _MEASURES:
        raise InputError(f"--by is {by!r}{did_you_mean(by, _MEASURES)}; use size or requests")
    url_rules = (*_excluded(exclude), *(() if rules is None else read_rules(rules)))
    if len(url_rules) > MOST_RULES:
        raise InputError(f"--exclude and --rules give over {MOST_RULES:,} patterns; join some")
    choice, mean_age = _choice_of(choose)
    return TuneOptions(
        ttl=seconds,
        longest_age=longest,
        by=_MEASURES[by.lower()],
        url_rules=url_rules,
        choice=choice,
        mean_age=mean_age,
        policy=None if policy is None else _priced_policy(policy),
    )


def _excluded(patterns: str | Sequence[str]) -> list[UrlRule]:
    try:
        listed = [patterns] if isinstance(patterns, str) else patterns
        return [UrlRule(pattern, leave_alone=True) for pattern in listed]
    except InputError as error:
        raise InputError(f"--exclude: {error}") from None


def _priced_policy(path: StrPath) -> PolicyFile:
    if not (policy := read_policy(path)).rules:
        raise InputError(
            f"{path} holds the policy {policy.policy!r}, which tune cannot check; give a file "
            "from `cacheplan tune -o`"
        )
    return policy


def _choice_of(choose: Duration) -> tuple[str, float | None]:
    if named := _CHOICES.get(str(choose).lower().replace("_", "-")):
        return named, None
    try:
        return "chosen", parse_duration(choose, "--choose", positive=True)
    except InputError:
        raise InputError(
            f"--choose is {choose!r}{did_you_mean(str(choose), _CHOICES)}; use same-freshness, "
            "same-traffic, or a mean age such as 10m"
        ) from None


def capacity_of(site: SiteOptions, extent: Extent) -> float:
    """The capacity of each cell, for the contents in the sample."""
    if site.cache is None and site.cache_share is None:
        return math.inf
    return resolve_defaults(site, extent, ["any"]).cache_capacity
