"""Find the lifetimes and the grace that explain a cache's log, and each content's lifetime."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cacheplan.base import DAY, Flags, Floats, Ints, Longs
from cacheplan.replay import CacheHistory, ExpiryRule, Sample, latency

NEVER_CACHED, NEVER_EXPIRES = ExpiryRule(0.0), ExpiryRule(math.inf)
ENDLESS_GRACE = 365.0 * DAY

_MOST_ROUNDS = 12
_FEWEST_EXPLAINED = 10  # disagreements that a new lifetime must end
_FAULTS_A_COPY, _FAULTS_SAMPLED, _ROWS_SAMPLED = 100, 3_000, 1_000_000
_COPIES_FOR_GUESSES = 5
_USUAL_GRACE = 10.0  # Varnish's
_ROUND_STEPS = (DAY, 3600.0, 600.0, 300.0, 60.0, 30.0, 10.0, 5.0, 1.0, 0.5, 0.1, 0.05, 0.01)
# So many fewer disagreements make a content leave the lifetime of its neighbours.
_BEYOND_CHANCE = 2
_COMMON = 0.05  # of a group's contents, for a rule to be one of the group's own
# A slow origin makes copies seem to live longer: by at most these seconds, and this share.
_SLOWEST_FETCH, _SLOWEST_SHARE = 10.0, 0.05


class Fit(NamedTuple):
    """Rules for expiry, and the one that each content follows."""

    rules: list[ExpiryRule]  # the given ones first
    given: Sequence[ExpiryRule]
    rule_of: Ints  # by content
    faults: Longs  # by content: its disagreements with that rule
    is_guess: Flags  # by content: the rule of some of its neighbours fits it just as well


def fit_rules(
    history: CacheHistory, given: Sequence[ExpiryRule], group: Ints, expected: Ints
) -> Fit:
    """Explain the log by the `given` rules, and by as many more lifetimes as it takes.

    Contents of one `group` are likely to share a rule. `expected` is each content's likeliest
    among the given ones, or -1. Both decide only where the log cannot.
    """
    rules = [*given, NEVER_EXPIRES, NEVER_CACHED]
    faults = [history.faults(rule, history.everything) for rule in rules]
    least = np.min(faults, axis=0)
    by_content = [_by_content(history, each) for each in faults]
    copy_group = group[history.copy_content]
    del faults
    for _ in range(_MOST_ROUNDS):
        if least.sum() < _FEWEST_EXPLAINED:
            break
        # One group at a time, since a sample of several lifetimes may fit none of them.
        worst = np.bincount(copy_group, least).argmax()
        sample = _sample(history, least * (copy_group == worst))
        before = np.min([history.faults(rule, sample) for rule in rules], axis=0)
        rule = _best_lifetime(history, sample, before)
        found = history.faults(rule, history.everything)
        if least[found < least / 2].sum() >= _FEWEST_EXPLAINED and not _is_among(rule, rules):
            rules.append(rule)
            by_content.append(_by_content(history, found))
            least = np.minimum(least, found)
        else:
            least[sample.copies] = 0  # Nothing explains these, so go on to others.
    table = np.array(by_content)
    rule_of, is_guess = _among_neighbours(table, group, _assigned(table, rules, group, expected))
    own = table[rule_of, np.arange(len(rule_of))].astype(np.int64)
    return Fit(rules, given, rule_of, own, is_guess)


def with_fitted_grace(history: CacheHistory, rule: ExpiryRule, contents: Flags) -> ExpiryRule:
    """The rule with the grace and the lag that best explain these contents."""
    if not 0 < rule.ttl < math.inf or not len((sample := sample_of(history, contents)).copies):
        return rule
    return _with_lag(history, _with_grace(history, rule, sample), sample, [rule.ttl])


def sample_of(history: CacheHistory, contents: Flags) -> Sample:
    """Some copies of these contents that are fetched again and again."""
    members = history.of_contents(contents)
    refetches = np.zeros(len(history.copy_content), np.int32)
    refetches[members.copies] = history.faults(NEVER_EXPIRES, members)
    return _sample(history, refetches)


def _by_content(history: CacheHistory, by_copy: Ints) -> Ints:
    return np.bincount(history.copy_content, by_copy, history.contents).astype(np.int32)


def _is_among(rule: ExpiryRule, rules: list[ExpiryRule]) -> bool:
    """A server cannot tell lifetimes apart that are within a few percent."""
    return any(math.isclose(rule.ttl, other.ttl, rel_tol=0.05) for other in rules)


def _sample(history: CacheHistory, faults: Ints) -> Sample:
    """The first rows of copies with many faults, and not so many rows that they take long."""
    copies = np.flatnonzero(faults).astype(np.int32)
    merit = faults[copies].astype(np.float64) ** 2 / history.lengths(copies)
    copies = copies[np.argsort(-merit, kind="stable")[:_FAULTS_SAMPLED]]
    share = np.minimum(_FAULTS_A_COPY / faults[copies], 1)
    is_full = np.cumsum(faults[copies] * share) > _FAULTS_SAMPLED
    is_full |= np.cumsum(history.lengths(copies) * share) > _ROWS_SAMPLED
    count = max(1, int(np.count_nonzero(~is_full)))
    return history.first_rows(copies[:count], share[:count])


def _best_lifetime(history: CacheHistory, sample: Sample, before: Ints) -> ExpiryRule:
    """The TTL and grace that end the most of the faults `before`."""

    def ended(rule: ExpiryRule) -> int:
        return int(np.maximum(before - history.faults(rule, sample), 0).sum())

    guesses = [
        ExpiryRule(ttl, grace)
        for ttl in _guessed_lifetimes(history, sample)
        for grace in (0.0, ttl / 50, ttl / 4, _USUAL_GRACE, ENDLESS_GRACE)
        if ttl >= 1 or grace < ttl  # No Age could contradict a refresh behind every hit.
    ]
    rule = max(guesses, key=ended, default=NEVER_EXPIRES)
    explained = history.faults(rule, sample) < before
    if not explained.any():
        return NEVER_EXPIRES
    sample = Sample(sample.copies[explained], sample.ends[explained])
    for width in (0.2, 0.02):
        ttls = rule.ttl * np.linspace(1 - width, 1 + width, 41)
        rule = _with_grace(history, _best(history, rule, "ttl", ttls, sample), sample)
    whole = float(max(math.floor(rule.ttl), 1))
    return _with_usual_ttl(_with_lag(history, rule, sample, [whole, max(whole - 1, 1)]))


def _with_usual_ttl(rule: ExpiryRule) -> ExpiryRule:
    """Read 304 s as 5 minutes and a slow fetch, since a server knows a class by its exact TTL."""
    for step in _ROUND_STEPS:
        usual = rule.ttl // step * step
        if step >= max(rule.ttl / 12, 1) and 0 <= rule.ttl - usual <= _slowest_fetch(usual):
            return replace(rule, ttl=usual, lag=rule.lag + rule.ttl - usual)
    return rule


def _slowest_fetch(ttl: float) -> float:
    return min(_SLOWEST_FETCH, _SLOWEST_SHARE * ttl)


def _guessed_lifetimes(history: CacheHistory, sample: Sample) -> list[float]:
    """A copy's shortest times between refreshes lie just above its lifetime, plus any grace."""
    guesses = set()
    copies = list(zip(*sample, strict=True))
    spread = copies[:: len(copies) // _COPIES_FOR_GUESSES + 1]
    for copy, end in {*copies[:_COPIES_FOR_GUESSES], *spread}:
        intervals = history.refresh_intervals(copy, end)
        if len(intervals := intervals[intervals > 0]):
            for short in np.quantile(intervals, (0.05, 0.4), method="lower").tolist():
                for ttl in (short, short - _USUAL_GRACE):
                    guesses |= {ttl, *(ttl // step * step for step in _ROUND_STEPS)}
    return sorted({float(f"{ttl:.4g}") for ttl in guesses if ttl > 0})


def _with_grace(history: CacheHistory, rule: ExpiryRule, sample: Sample) -> ExpiryRule:
    coarse = np.array([0, *rule.ttl * np.geomspace(1e-3, 100, 36), ENDLESS_GRACE])
    faults = _faults(history, rule, "grace", coarse, sample)
    for extreme in (0, -1):
        if faults[extreme] <= _as_good_as(faults.min()):
            return replace(rule, grace=float(coarse[extreme]))
    fine = coarse[np.argmin(faults)] * np.geomspace(0.5, 2, 31)
    return _best(history, rule, "grace", fine, sample)


def _with_lag(
    history: CacheHistory, rule: ExpiryRule, sample: Sample, ttls: Sequence[float]
) -> ExpiryRule:
    """The rule with the time by which copies outlive it, if that fits much better.

    A slow origin adds some. So does nginx, which keeps a copy to the end of the second in which
    it expires, and is tried with each of `ttls`.
    """
    tried = [replace(rule, lag=_slowest_fetch(rule.ttl) * share) for share in (0.2, 0.4, 0.7)]
    # nginx's leeway would also suit a Varnish with a slow origin, but its log has no expiries.
    if rule.ttl >= 1 and history.resolution < 1 and history.names_expiries:
        tried[:0] = [_with_grace(history, replace(rule, ttl=t, lag=0.5), sample) for t in ttls]
    lagging = min(tried, key=lambda each: history.faults(each, sample).sum())
    with_lag, without = (history.faults(each, sample).sum() for each in (lagging, rule))
    return lagging if 4 * with_lag + _FEWEST_EXPLAINED < without else rule


def _best(
    history: CacheHistory, rule: ExpiryRule, name: str, values: Floats, sample: Sample
) -> ExpiryRule:
    """The rule with the roundest value of one field that fits as well as the best of `values`."""
    faults = _faults(history, rule, name, values, sample)
    best = float(np.median(values[faults == faults.min()]))
    steps = [step for step in _ROUND_STEPS if step <= 1 or step >= best / 60]  # 435 is not round
    rounds = np.array([round(round(best / step) * step, 2) for step in steps])
    rounds = np.append(rounds[abs(rounds - best) < best / 2], float(f"{best:.4g}"))
    fits = _faults(history, rule, name, rounds, sample)
    if name == "ttl":  # A slow origin makes copies seem to live longer, and never shorter.
        fits = np.maximum(fits, _faults(history, rule, name, rounds + latency(rounds), sample))
    is_good = fits <= max(_as_good_as(faults.min()), fits.min())
    return _changed(rule, name, rounds[np.argmax(is_good)])


def _faults(
    history: CacheHistory, rule: ExpiryRule, name: str, values: Floats, sample: Sample
) -> Longs:
    return np.array([history.faults(_changed(rule, name, each), sample).sum() for each in values])


def _changed(rule: ExpiryRule, name: str, value: float) -> ExpiryRule:
    return replace(rule, ttl=float(value)) if name == "ttl" else replace(rule, grace=float(value))


def _as_good_as(faults: float) -> float:
    """The most faults that chance could add."""
    return faults + 1 + math.sqrt(faults)


def _assigned(faults: Ints, rules: list[ExpiryRule], group: Ints, expected: Ints) -> Ints:
    """Each content's rule, from the faults by rule and content.

    A content follows its group unless another rule fits it much better. A group follows the rule
    that fits most of its contents best.
    """
    least, groups = faults.min(axis=0), int(group.max()) + 1
    # Ties go to the rule that claims least, and last to "never cached".
    tie_break = [0.3 if rule.ttl == math.inf else 0.1 * (rule.ttl > 0) for rule in rules]
    votes = np.empty((len(rules), groups), np.float32)
    for number, own in enumerate(faults):
        is_expected = np.bincount(group, expected == number, groups) > 0
        votes[number] = np.bincount(group, own <= least * 1.25, groups)
        votes[number] += np.where(is_expected, 0.5, tie_break[number])
    usual = votes.argmax(axis=0)[group]
    own = faults[usual, np.arange(len(usual))]
    order = np.argsort([rule.ttl == 0 for rule in rules], kind="stable")
    best = order[faults[order].argmin(axis=0)]
    chosen: Ints = np.where(own >= 2 * least + _BEYOND_CHANCE, best, usual)
    return chosen.astype(np.int32)


def _among_neighbours(faults: Ints, group: Ints, rule_of: Ints) -> tuple[Ints, Flags]:
    """Where a group has several rules, move a content to one that fits it without a fault.

    Also flags the contents for which two of them fit equally well.
    """
    own, groups = faults[rule_of, np.arange(len(rule_of))], int(group.max()) + 1
    is_plain = (faults <= own).sum(axis=0) == 1
    plain = np.bincount(group, is_plain, groups)
    best, is_guess = rule_of.copy(), np.zeros(len(own), np.bool_)
    for number, other in enumerate(faults):
        is_common = np.bincount(group, is_plain & (rule_of == number), groups) > _COMMON * plain
        is_rival = is_common[group] & (rule_of != number)
        is_better = is_rival & (other == 0) & (own > 0)
        is_guess = (is_guess | (is_rival & (other == own))) & ~is_better
        best[is_better], own[is_better] = number, other[is_better]
    return best, is_guess
