"""What the cache does today: by its log's statuses, or else by the TTL that the user gives."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import (
    Floats,
    Ints,
    Longs,
    Records,
    counted,
    format_duration,
    format_share,
    format_size,
)
from cacheplan.logs import Accounting, CacheLog, CacheStatus, Catalog
from cacheplan.replay import CacheHistory, Changes, ExpiryRule, Totals, Workload, added
from cacheplan.studies.tuning.agreement import agreement_of, counts_of
from cacheplan.studies.tuning.classes import (
    ContentFacts,
    LeftAlone,
    LifetimeClass,
    classes_of,
    tallied,
)
from cacheplan.studies.tuning.contents import costly_urls, uncached_traffic
from cacheplan.studies.tuning.deployment import deployed_rules
from cacheplan.studies.tuning.fitting import Fit, fit_rules, with_fitted_grace
from cacheplan.studies.tuning.gaps import Gaps
from cacheplan.studies.tuning.options import TuneOptions
from cacheplan.studies.tuning.sections import Sections

_MOST_STATED = 12  # lifetimes that the origin sends and that are tried
_CAPACITY_STEPS = 9
_NEARLY_ALL = 0.985  # evictions can pass for short lifetimes that agree 95% of the time
_MANY_MISSING = 0.04  # of the refreshes
_STRAY_HITS = 0.002  # the share of hits that a fitted cache size may contradict


class Scope(NamedTuple):
    """The requests to study, and which of them are scored."""

    catalog: Catalog
    sections: Sections
    workload: Workload
    changes: Changes
    gaps: Gaps
    first: float
    start: float  # of the scored time
    last: float

    @property
    def seconds(self) -> float:
        return self.gaps.logged_seconds(self.start, self.last)


@dataclass(frozen=True, eq=False, kw_only=True)
class Today:
    """The classes of lifetime, and the origin traffic that belongs to none."""

    classes: list[LifetimeClass]
    capacity: float  # of each cell
    is_logged: bool = False  # whether the statuses were read
    uncached: Totals = Totals()  # noqa: RUF009  # passes, errors and the like
    uncached_requests: int = 0  # with the errors and redirects that were hits
    costly: pl.DataFrame | None = None  # url, origin_size, origin_requests, why
    remarks: tuple[str, ...] = ()  # sentences about the cache

    @property
    def requests(self) -> int:
        """All the scored requests that the cache answered, or passed on."""
        counts = (
            each.logged.requests if each.logged else each.requests * (each.left_alone is None)
            for each in self.classes
        )
        return self.uncached_requests + sum(counts)

    @property
    def logged(self) -> Totals:
        """What the origin sent while the log was written, with the refreshes that grace hides."""
        return added([self.uncached, *(each.logged.totals for each in self.classes if each.logged)])

    @property
    def agreement(self) -> float | None:
        logged = [each.logged for each in self.classes if each.logged]
        return agreement_of(sum(each.matched for each in logged), sum(e.faults for e in logged))


def assumed_today(scope: Scope, options: TuneOptions, capacity: float, requests: Longs) -> Today:
    """One class, with the TTL that the user gave. `requests` are the scored ones, by content."""
    assert options.ttl
    excluded = options.by_url_rule("leave_alone")[scope.workload.url_rule] > 0
    classes = [
        LifetimeClass(
            expiry=ExpiryRule(ttl),
            contents=contents,
            requests=int(requests[contents].sum()),
            left_alone=reason,
        )
        for ttl, contents, reason in (
            (options.ttl, ~excluded, None),
            (math.inf, excluded, LeftAlone.EXCLUDED),
        )
    ]
    return Today(classes=[each for each in classes if each.requests], capacity=capacity)


def logged_today(
    scope: Scope, log: CacheLog, options: TuneOptions, capacity: float, accounting: Accounting
) -> Today:
    """Find the classes from the cache's statuses. This also corrects the scope's workload."""
    history = CacheHistory(scope.workload, log, scope.gaps.ends)
    facts = _content_facts(scope, log, options)
    remarks = list(_about_the_cache(history, log))
    if capacity < math.inf:
        evictions = scope.workload.evictions(capacity)
        if history.contradicted_share(evictions) > 10 * _STRAY_HITS:
            accounting.warn(
                "the log has hits that a cache of the size of --cache would have evicted; the "
                "real one is larger, so give its size or leave the option out"
            )
        history.add_evictions(evictions)
    given, expected = _given_rules(history, scope, facts, options, accounting)
    fit = fit_rules(history, given, facts.group, expected)
    tally = tallied(history, fit, scope.start, scope.changes)
    if capacity == math.inf and (smaller := _smaller_cache(history, scope, fit, tally)):
        history.add_evictions(scope.workload.evictions(smaller))
        given, expected = _given_rules(history, scope, facts, options, accounting)
        refit = fit_rules(history, given, facts.group, expected)
        if refit.faults.sum() < fit.faults.sum() / 2:
            fit, capacity = refit, smaller
            tally = tallied(history, fit, scope.start, scope.changes)
            remarks.append(
                f"The cache is full: it evicts like an LRU cache of about {format_size(smaller)} "
                "in each cell, and so does the replay."
            )
        else:
            history.forget_evictions()
    classes = classes_of(history, fit, tally, facts, scope.seconds)
    classes = [_within_longest_age(each, scope, options, accounting) for each in classes]
    _check_for_lost_lines(classes, tally, accounting)
    for each in classes:
        if each.left_alone is None and not each.is_under_policy:
            history.mark_early_fetches(each.expiry, history.of_contents(each.contents))
    _check_given_ttl(options, classes, accounting)
    others = log.others.filter(pl.col("time") >= scope.start)
    uncached = uncached_traffic(others)
    count = int(uncached["origin_requests"].sum())
    hits = others["status"].is_in([CacheStatus.HIT.value, CacheStatus.STALE.value]).sum()
    return Today(
        classes=classes,
        capacity=capacity,
        is_logged=True,
        uncached=Totals(float(uncached["origin_size"].sum()), count, waits=count),
        uncached_requests=count + int(hits),
        costly=costly_urls(scope.catalog, scope.workload.size, classes, tally, uncached),
        remarks=tuple(remarks),
    )


def _content_facts(scope: Scope, log: CacheLog, options: TuneOptions) -> ContentFacts:
    url_rule, stated = scope.workload.url_rule, log.stated_lifetime
    # A policy rewrites the lifetime that is sent, so then it tells nothing of the class.
    is_stated = stated == 0 if options.policy else ~np.isnan(stated)
    stated = np.where(is_stated, stated, options.by_url_rule("ttl")[url_rule])
    values, by_lifetime = np.unique(np.nan_to_num(stated, nan=-1), return_inverse=True)
    group = np.where(stated >= 0, by_lifetime, len(values) + scope.sections.numbers)
    return ContentFacts(
        size=scope.workload.size,
        weight=options.by_url_rule("weight")[url_rule],
        group=group.astype(np.int32),
        stated=np.where(is_stated, stated, np.nan),
        must_revalidate=log.must_revalidate,
        is_excluded=options.by_url_rule("leave_alone")[url_rule] > 0,
    )


def _given_rules(
    history: CacheHistory,
    scope: Scope,
    facts: ContentFacts,
    options: TuneOptions,
    accounting: Accounting,
) -> tuple[list[ExpiryRule], Ints]:
    """The rules that a policy, the origin or the user names, and each content's likeliest."""
    rules: list[ExpiryRule] = []
    expected = np.full(history.contents, -1, np.int32)
    if options.policy:
        rules, expected = deployed_rules(history, scope.catalog, facts.size, options.policy)
    ruled = options.by_url_rule("ttl")[scope.workload.url_rule]
    claimed: Floats = np.where(np.isnan(facts.stated), ruled, facts.stated)
    if options.ttl:
        claimed = np.nan_to_num(claimed, nan=options.ttl)
    named = (claimed >= 0) & (expected < 0)
    ttls, number = np.unique(claimed[named], return_inverse=True)
    requests = np.bincount(number, scope.workload.requests_by_content(0)[named])
    for ttl in ttls[np.argsort(-requests, kind="stable")[:_MOST_STATED]].tolist():
        contents = named & (claimed == ttl)
        if all(rule.ttl != ttl for rule in rules):
            rules.append(with_fitted_grace(history, ExpiryRule(ttl), contents))
        expected[contents] = [rule.ttl for rule in rules].index(ttl)
    return rules, expected


def _smaller_cache(history: CacheHistory, scope: Scope, fit: Fit, tally: Records) -> float | None:
    """If many copies go early, the smallest LRU cache that could have had the logged hits."""
    cached = np.array([rule.ttl > 0 for rule in fit.rules])[fit.rule_of]
    agreement = agreement_of(*counts_of(tally[cached]))
    if (agreement or 1) > _NEARLY_ALL and len(fit.rules) < len(fit.given) + 6:
        return None
    size = scope.workload.size
    low, high = float(np.median(size)), float(size.sum())
    for _ in range(_CAPACITY_STEPS):
        middle = math.sqrt(low * high)
        is_enough = history.contradicted_share(scope.workload.evictions(middle)) <= _STRAY_HITS
        low, high = (low, middle) if is_enough else (middle, high)
    return high if high < size.sum() else None


def _about_the_cache(history: CacheHistory, log: CacheLog) -> list[str]:
    pause = float(f"{history.longest_pause:.2g}") if history.longest_pause < math.inf else 0
    sentences = {
        f"The log has {counted(history.purged, 'purge')} that led to a fetch, and every setting "
        "has those too.": history.purged,
        f"The log has {counted(log.bans, 'ban')}; what they removed counts as fetched early.": (
            log.bans
        ),
        f"The cache drops a copy that nobody has asked for in about {format_duration(pause)}, for "
        "lack of room or by nginx's `inactive`, and so does the replay. Keeping such copies would "
        "raise the gain.": pause,
        "Answers come in several sizes, so the cache is taken to store the compressed one.": (
            history.has_encodings
        ),
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _within_longest_age(
    of_class: LifetimeClass, scope: Scope, options: TuneOptions, accounting: Accounting
) -> LifetimeClass:
    """Leave a class alone if its copies already get older than the user allows."""
    ttl = of_class.expiry.ttl
    if of_class.left_alone:
        return of_class
    if (options.longest_age or math.inf) < ttl:
        return replace(of_class, left_alone=LeftAlone.PAST_LONGEST_AGE)
    used = np.unique(scope.workload.url_rule[of_class.contents])
    if len(short := used[options.by_url_rule("longest_age")[used] < ttl]):
        accounting.warn(
            f"the longest_age of the rule {options.url_rules[short[0]].pattern!r} is under the "
            f"lifetime that the log shows, {format_duration(ttl)}, which is used in its place; "
            "for fresher copies, have the origin send a shorter one"
        )
    return of_class


def _check_for_lost_lines(
    classes: list[LifetimeClass], tally: Records, accounting: Accounting
) -> None:
    """A few lost lines leave the shares right, so they get a warning and no refusal."""
    tuned = [tally[each.contents] for each in classes if each.left_alone is None]
    matched, early, late = (
        sum(int(each[name].sum()) for each in tuned) for name in ("matched", "early", "late")
    )
    if late - early > _MANY_MISSING * (matched + late):
        accounting.warn(
            f"{format_share(late / (matched + late), 0)} of the refreshes that must have happened "
            "are not in the log, which may be sampled or have lost lines; the origin then sends "
            "more than these figures say"
        )


def _check_given_ttl(
    options: TuneOptions, classes: list[LifetimeClass], accounting: Accounting
) -> None:
    shown = [each.ttl for each in classes if each.ttl and each.logged and each.logged.matched]
    if options.ttl and shown and options.ttl not in shown:
        accounting.warn(
            f"--ttl is {format_duration(options.ttl)}, but the log shows a lifetime of "
            f"{format_duration(shown[0])}, which is used; to ignore its statuses, add "
            "--column cache_status="
        )
