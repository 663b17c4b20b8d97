"""Sort a log's contents into classes of lifetime, and say which of them can be tuned."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints, Records
from cacheplan.replay import CacheHistory, Changes, ExpiryRule, Totals
from cacheplan.studies.common import FEW_REQUESTS
from cacheplan.studies.tuning.agreement import (
    GOOD_AGREEMENT,
    STRAY_FAULTS,
    Diagnosis,
    agreement_of,
    counts_of,
    is_poor,
)
from cacheplan.studies.tuning.fitting import Fit

FEWEST_LIFETIMES = 8  # in the scored time: each half must see the default longest age pass
_FEWEST_REFRESHES = 30
_FEWEST_TICKS = 8  # of the log's clock, in a lifetime


class LeftAlone(StrEnum):
    """Why a class is not tuned."""

    NEVER_CACHED = "never cached"
    EXCLUDED = "left out by --exclude"
    NO_STATUS = "no cache status in the log"
    TOO_LONG = "lives too long for this log to show"
    MUST_REVALIDATE = "the origin says must-revalidate"
    PAST_LONGEST_AGE = "lives longer than --longest-age"
    COARSE_TIMES = "too short for the log's whole seconds"
    POOR_FIT = "the replay does not match the log"
    TOO_LITTLE_DATA = "too few requests or refreshes"
    SMALL_GAIN = "little to gain"
    UNSTEADY_GAIN = "the gain did not hold on new requests"


@dataclass(frozen=True, eq=False, kw_only=True)
class LoggedClass:
    """What the log shows of one class. All but the last three are of the scored rows."""

    totals: Totals  # with the refreshes that grace hides
    hidden: Totals  # those alone
    moved: float  # the origin's traffic, as a share of that if every fetch moved a body
    requests: int  # that have a status
    unchanged: float  # the share of refreshes that moved no body
    matched: int = 0  # fetches on which the log and the class's rule agree
    faults: int = 0  # those that only one of them has
    cause: str | None = None  # why a promise would not hold

    @property
    def agreement(self) -> float | None:
        return agreement_of(self.matched, self.faults)


@dataclass(frozen=True, eq=False, kw_only=True)
class LifetimeClass:
    """The contents that share a lifetime, and so are tuned together or left alone together."""

    expiry: ExpiryRule
    contents: Flags = field(repr=False)
    requests: int  # scored
    guessed: Flags | None = field(default=None, repr=False)  # may well have another lifetime
    left_alone: LeftAlone | None = None
    logged: LoggedClass | None = None  # None if the log has no status
    overrides_origin: bool = False  # the cache does not keep to the lifetime that is sent

    @property
    def ttl(self) -> float | None:
        """Today's lifetime in seconds, if it is known."""
        return None if self.expiry.ttl == math.inf else self.expiry.ttl

    @property
    def is_under_policy(self) -> bool:
        """Whether a policy, and not the TTL, ran while the log was written."""
        return self.expiry.longest_age is not None


class ContentFacts(NamedTuple):
    """By content, what decides its class besides the statuses."""

    size: Floats
    weight: Floats
    group: Ints
    stated: Floats  # the lifetime that the origin sent, or NaN
    must_revalidate: Flags
    is_excluded: Flags


def tallied(history: CacheHistory, fit: Fit, start: float, changes: Changes) -> Records:
    """Each content's tally under its own rule."""
    tally = history.tally(fit.rules[0], history.of_contents(fit.rule_of == 0), start, changes)
    for number, rule in enumerate(fit.rules[1:], start=1):
        if (own := fit.rule_of == number).any():
            tally[own] = history.tally(rule, history.of_contents(own), start, changes)[own]
    return tally


def classes_of(
    history: CacheHistory, fit: Fit, tally: Records, facts: ContentFacts, seconds: float
) -> list[LifetimeClass]:
    """The classes with scored requests, the busiest first. `seconds` were scored."""
    parts = [part for part in _parts(fit, tally, facts) if tally["requests"][part[1]].any()]
    unexplained = np.zeros(len(tally), np.bool_)
    for _, contents, reason in parts:
        if reason in (None, LeftAlone.POOR_FIT) and is_poor(*counts_of(tally[contents])):
            unexplained |= contents
    classes, diagnosis = [], Diagnosis(history, tally)
    for rule, contents, reason in parts:
        # Quiet contents fit many lifetimes by chance. So their unexplained neighbours, which may
        # well have the same one, count against the class too.
        near = np.isin(facts.group, facts.group[contents & (tally["matched"] > 0)])
        judged = contents | (unexplained & near & (reason is None))
        logged = _logged(history, tally, facts, contents)
        if reason not in (LeftAlone.NEVER_CACHED, LeftAlone.NO_STATUS, LeftAlone.EXCLUDED):
            matched, faults = counts_of(tally[judged])
            logged = replace(logged, matched=matched, faults=faults)
        if reason in (None, LeftAlone.POOR_FIT):
            logged = replace(logged, cause=diagnosis.cause(rule, contents, judged))
        stated = facts.stated[contents & (facts.stated > 0)]
        differs = ~np.isclose(stated, rule.ttl, rtol=0.05)
        classes.append(
            LifetimeClass(
                expiry=rule,
                contents=contents,
                requests=int(tally["requests"][contents].sum()),
                guessed=fit.is_guess,
                left_alone=reason or _obstacle(rule, logged, seconds, history.resolution),
                logged=logged,
                overrides_origin=rule.longest_age is None and 2 * differs.sum() > len(stated),
            )
        )
    return sorted(classes, key=lambda each: -each.requests)


def _parts(
    fit: Fit, tally: Records, facts: ContentFacts
) -> Iterator[tuple[ExpiryRule, Flags, LeftAlone | None]]:
    """Split the contents by rule, and by the reasons that a single content can have."""
    ttl, unknown = np.array([rule.ttl for rule in fit.rules]), ExpiryRule(math.inf)
    strays = (fit.faults >= STRAY_FAULTS) & np.isin(ttl, (0, math.inf))[fit.rule_of]
    strays &= (ttl > 0)[fit.rule_of] | (fit.faults > tally["matched"] / 10)
    for number, rule in enumerate(fit.rules):
        own = fit.rule_of == number
        if 0 < rule.ttl < math.inf and not _is_given_or_sound(rule, fit, tally[own]):
            strays |= own
        elif 0 < rule.ttl < math.inf:
            strays |= _in_poor_groups(own, fit, tally, facts.group)
    # Where many requests fit nothing, those that fit some guess do so by chance.
    requests, group = tally["requests"], facts.group
    is_lost = 4 * np.bincount(group, requests * strays) > np.bincount(group, requests)
    strays |= is_lost[group] & (fit.rule_of >= len(fit.given))
    free = np.ones(len(tally), np.bool_)
    for chosen, reason in (
        ((tally["silent"] == requests) & (requests > 0), LeftAlone.NO_STATUS),
        (facts.is_excluded & (ttl > 0)[fit.rule_of], LeftAlone.EXCLUDED),
        (strays, LeftAlone.POOR_FIT),
    ):
        yield unknown, free & chosen, reason
        free &= ~chosen
    for number, rule in enumerate(fit.rules):
        own = free & (fit.rule_of == number)
        if rule.ttl in (0, math.inf):
            yield rule, own, LeftAlone.TOO_LONG if rule.ttl else LeftAlone.NEVER_CACHED
        else:
            yield rule, own & ~facts.must_revalidate, None
            yield (
                ExpiryRule(rule.ttl, rule.grace),
                own & facts.must_revalidate,
                LeftAlone.MUST_REVALIDATE,
            )


def _in_poor_groups(contents: Flags, fit: Fit, tally: Records, group: Ints) -> Flags:
    """Those of a rule's contents whose group fits it badly, if the other groups fit it well."""
    matched, faults = (
        np.bincount(group, each * contents) for each in (tally["matched"], fit.faults)
    )
    is_bad = (faults >= _FEWEST_REFRESHES) & (2 * matched < GOOD_AGREEMENT * (2 * matched + faults))
    rest = int(matched[~is_bad].sum()), int(faults[~is_bad].sum())
    found: Flags = contents & is_bad[group] & (rest[0] >= _FEWEST_REFRESHES and not is_poor(*rest))
    return found


def _is_given_or_sound(rule: ExpiryRule, fit: Fit, tally: Records) -> bool:
    """A lifetime that was only guessed, and fits badly or just once, is not worth showing."""
    if rule in fit.given:
        return True
    is_repeated = (tally["matched"] > 1).any()
    return bool(is_repeated) and (agreement_of(*counts_of(tally)) or 1) >= GOOD_AGREEMENT**3


def _obstacle(
    rule: ExpiryRule, logged: LoggedClass, seconds: float, resolution: float
) -> LeftAlone | None:
    if seconds < FEWEST_LIFETIMES * rule.ttl:
        return LeftAlone.TOO_LONG
    if rule.ttl < _FEWEST_TICKS * resolution:
        return LeftAlone.COARSE_TIMES
    if logged.cause:
        return LeftAlone.POOR_FIT
    if logged.requests < FEW_REQUESTS or logged.matched < _FEWEST_REFRESHES:
        return LeftAlone.TOO_LITTLE_DATA
    return None


def origin_traffic(tally: Records, size: Floats, unchanged: float) -> tuple[Floats, Floats]:
    """By content, the size and the number of its fetches, the hidden ones included."""
    behind = tally["background"] + tally["hidden"]
    moved = tally["fetched_size"] + behind * size * (1 - unchanged)
    return moved, (tally["fetched"] + tally["revalidated"] + behind).astype(np.float64)


def _logged(
    history: CacheHistory, tally: Records, facts: ContentFacts, contents: Flags
) -> LoggedClass:
    own, size, weight = tally[contents], facts.size[contents], facts.weight[contents]
    revalidated = int(own["revalidated"].sum())
    unchanged = revalidated / max(revalidated + int(own["refetched"].sum()), 1)
    moved, fetches = origin_traffic(own, size, unchanged)
    hidden = own["hidden"] * history.hides_grace  # Otherwise the Age has shown them.
    return LoggedClass(
        totals=Totals(
            origin_size=float(moved.sum()),
            origin_requests=int(fetches.sum()),
            age=float(own["age"] @ weight),
            weight=float(own["requests"] @ weight),
            waits=int(own["fetched"].sum()) + revalidated,
            outdated=int(own["outdated"].sum()),
        ),
        hidden=Totals(float(hidden @ size) * (1 - unchanged), int(hidden.sum())),
        moved=float(moved.sum() / (fetches @ size or 1)),
        requests=int((own["requests"] - own["silent"]).sum()),
        unchanged=unchanged,
    )
