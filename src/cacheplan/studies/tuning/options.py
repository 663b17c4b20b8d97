"""The options of `tune`, from the text of flags or from Python values, checked before reading."""

import math
from typing import Any

from cacheplan.base import InputError, did_you_mean, format_duration, parse_duration
from cacheplan.logs import Extent
from cacheplan.policies import PricedRule, default_longest_age, purge_slot
from cacheplan.scenario import SiteOptions, read_rules, resolve_defaults

_MEASURES = {"size": "size", "bytes": "size", "requests": "requests"}
_CHOICES = {"same-freshness": "same_freshness", "same-traffic": "same_traffic"}


def rule_of(ttl: Any, longest_age: Any, by: str, rules: Any) -> PricedRule:
    """All of the rule but its price."""
    seconds = parse_duration(ttl, "--ttl", positive=True)
    longest = default_longest_age(seconds)
    if longest_age is not None:
        longest = parse_duration(longest_age, "--longest-age", positive=True)
    if longest < seconds:
        raise InputError(
            f"--longest-age ({format_duration(longest)}) is shorter than --ttl "
            f"({format_duration(seconds)}), which copies reach today; give the TTL or more"
        )
    if by.lower() not in _MEASURES:
        raise InputError(f"--by is {by!r}{did_you_mean(by, _MEASURES)}; use size or requests")
    url_rules = () if rules is None else read_rules(rules)
    return PricedRule(
        price=0.0,
        by=_MEASURES[by.lower()],
        ttl=seconds,
        longest_age=longest,
        slot_seconds=purge_slot(seconds, url_rules),
        url_rules=url_rules,
    )


def choice_of(choose: Any) -> tuple[str, float | None]:
    """The key of the chosen setting, and the mean age that it must reach if one is given."""
    if named := _CHOICES.get(str(choose).lower().replace("_", "-")):
        return named, None
    try:
        return "chosen", parse_duration(choose, "--choose", positive=True)
    except InputError:
        raise InputError(
            f"--choose is {choose!r}{did_you_mean(str(choose), _CHOICES)}; use same-freshness, "
            "same-traffic, or a mean age such as 10m"
        ) from None


def capacity_of(wishes: SiteOptions, extent: Extent) -> float:
    """Of each cell, for the contents in the sample."""
    if wishes.cache is None and wishes.cache_share is None:
        return math.inf
    return resolve_defaults(wishes, extent, ["any"]).cache_capacity
