"""Did it work? Recognise a policy in the log of a server that runs it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cacheplan.base import Flags, Floats, Ints
from cacheplan.logs import Catalog
from cacheplan.policies import Lifetime, PolicyFile, PricedRule
from cacheplan.replay import CacheHistory, ExpiryRule
from cacheplan.scenario import UrlRule, first_match
from cacheplan.studies.tuning.fitting import NEVER_EXPIRES, with_fitted_grace
from cacheplan.studies.tuning.sections import Sections


def deployed_rules(
    history: CacheHistory, catalog: Catalog, size: Floats, policy: PolicyFile
) -> tuple[list[ExpiryRule], Ints]:
    """For each lifetime that the policy replaces, what ran: its rule, its table, or the TTL.

    Also gives each content's position among those, by the policy's URL patterns, or -1.
    """
    by_purging = history.purged > history.faults(NEVER_EXPIRES, history.everything).sum()
    if by_purging:  # They are the policy's own, from `run`.
        history.forget_purges()
    ran: list[ExpiryRule] = []
    expected = np.full(history.contents, -1, np.int32)
    listed, replaced = _listed_lifetimes(policy.lifetimes, catalog)
    for rule in policy.rules:
        for priced, contents in _priced_expiries(rule, catalog, size):
            ttl = ExpiryRule(priced.ttl, priced.grace)
            tried = [ttl, replace(priced, slack=rule.slot_seconds * by_purging)]
            if policy.lifetimes:
                own = np.where(replaced == ttl.ttl, listed, ttl.ttl)
                tried.append(replace(ttl, longest_age=own))
            tried = [with_fitted_grace(history, each, contents) for each in tried]
            sample = history.of_contents(contents)
            never = history.faults(NEVER_EXPIRES, sample)
            faults = [np.minimum(history.faults(each, sample), never).sum() for each in tried]
            expected[contents & (expected < 0)] = len(ran)
            ran.append(tried[int(np.argmin(faults))])
    return ran, expected


def _listed_lifetimes(rows: Sequence[Lifetime], catalog: Catalog) -> tuple[Floats, Floats]:
    """By content, the lifetime that a table gives it and the one that this replaces, or NaN."""
    starred = [number for number, row in enumerate(rows) if "*" in row.pattern]
    rules = [UrlRule(rows[number].pattern) for number in starred]
    first = np.array([*starred, len(rows)])[first_match(rules, catalog.content_names, catalog.host)]
    literal = {row.pattern: number for number, row in reversed(list(enumerate(rows)))}
    for names in (catalog.content_names, Sections(catalog.content_names).paths) if rows else ():
        own = names.replace_strict(literal, default=len(rows), return_dtype=pl.Int64)
        first = np.minimum(first, own.to_numpy())
    ttl, replaces = np.array([*(row[1:] for row in rows), (np.nan, np.nan)])[first].T
    return ttl, replaces


def _priced_expiries(
    rule: PricedRule, catalog: Catalog, size: Floats
) -> Iterator[tuple[ExpiryRule, Flags]]:
    """The rule as the server applies it to each TTL that it names, and the likely contents."""
    completed = rule.completed_rules()
    url_rule = first_match(rule.url_rules, catalog.content_names, catalog.host)
    ttl, longest_age, weight, leave_alone = np.array(
        [(each.ttl, each.longest_age, each.weight, each.leave_alone) for each in completed]
    )[url_rule].T
    with np.errstate(divide="ignore", invalid="ignore"):
        budget = rule.price * (size if rule.by == "size" else 1) / weight
    budget = np.nan_to_num(budget, nan=math.inf, posinf=math.inf)
    in_class = np.ones(len(size), np.bool_)
    if rule.urls is not None:
        patterns = [UrlRule(pattern) for pattern in rule.urls]
        in_class = first_match(patterns, catalog.content_names, catalog.host) < len(patterns)
    for old in np.unique(ttl[(leave_alone == 0) & (ttl > 0)]).tolist():
        applies = (ttl == old) & (leave_alone == 0)
        expiry = ExpiryRule(
            old,
            rule.grace,
            longest_age=np.where(applies, longest_age, old),
            budget=np.where(applies, budget, math.inf),
        )
        yield expiry, applies & in_class
