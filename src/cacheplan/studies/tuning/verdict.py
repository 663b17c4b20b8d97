"""Whether to leave the TTL, in plain words."""

from collections.abc import Iterator

import polars as pl

from cacheplan.base import format_amount, format_duration, format_share
from cacheplan.studies.common import FEW_REQUESTS, Verdict, compared, saving
from cacheplan.studies.tuning.outcome import Findings

# Some copies get older, so a smaller gain does not repay the change.
WORTH_A_CHANGE = 0.05
_FEWEST_TTLS = 8  # in the scored time: each half must see the default longest age pass
_NOTABLE = 0.05


def judge(found: Findings) -> Verdict:
    policy, headline = _choice(found)
    reasons = (*_about_gain(found), *_about_ages(found), *_about_files(found))
    return Verdict(policy=policy, headline=headline, assumes=_assumes(found), reasons=reasons)


def _choice(found: Findings) -> tuple[str, str]:
    rule, traffic = found.rule, _traffic_name(found)
    if found.requests < FEW_REQUESTS:
        return "ttl", f"Keep your TTL: {found.requests:,} scored requests are too few to rely on."
    if found.seconds < _FEWEST_TTLS * rule.ttl:
        return "ttl", (
            f"Keep your TTL: the log is too short to judge. It scores "
            f"{format_duration(found.seconds)}, and needs {_FEWEST_TTLS} times the TTL."
        )
    if found.ttl_traffic_at_half_age is not None and found.saving < WORTH_A_CHANGE:
        return "ttl", "Keep your TTL, unless you want fresher content."
    gain = f"{compared(found.traffic('same_freshness'), found.traffic('current'))} {traffic}"
    if found.saving < WORTH_A_CHANGE:
        return "ttl", f"Keep your TTL: at the same mean age, refreshing by price draws {gain}."
    if found.held_out.saving_at_same_age < WORTH_A_CHANGE / 2:
        return "ttl", (
            f"Keep your TTL: refreshing by price draws {gain} at the same mean age, but that did "
            "not hold on requests that the price was not fitted to."
        )
    ages = (found.settings[name].mean_age_seconds for name in ("same_traffic", "current"))
    return "priced", (
        f"Refresh by price: {gain} at the same mean age, or a mean age "
        f"{format_share(saving(*ages))} lower for the same traffic."
    )


def _traffic_name(found: Findings) -> str:
    return "origin traffic" if found.rule.by == "size" else "origin traffic in requests"


def _assumes(found: Findings) -> str:
    rule = found.rule
    if found.cache_capacity is None:
        needed = format_amount(float(f"{found.room_needed:.2g}"), found.in_bytes)
        room = f"the cache is unlimited, which takes about {needed} in the fullest cell (--cache)"
    else:
        room = f"each cell holds {format_amount(found.cache_capacity, found.in_bytes)} under LRU"
    cost = (
        "every refresh moves the whole content (--by)"
        if rule.by == "size"
        else "every fetch costs the same"
    )
    own = ", or what its rule says" if rule.url_rules else ""
    return (
        f"This assumes that a copy lives {format_duration(rule.ttl)} today{own}; that {room}; and "
        f"that {cost}."
    )


def _about_gain(found: Findings) -> Iterator[str]:
    if (shorter := found.ttl_traffic_at_half_age) is not None:
        today = found.traffic("current")
        yield (
            f"With nothing older than today, half the mean age takes "
            f"{compared(found.traffic('half_age'), today)} {_traffic_name(found)} by price "
            f"(--choose), and {compared(shorter, today)} with a shorter TTL."
        )
    most = saving(found.least_traffic, found.traffic("current"))
    slack = " with unlimited room" if found.cache_capacity is not None else ""
    yield (
        f"At that mean age and longest age, no policy could save more than {format_share(most)}, "
        f"even one that knew the future{slack}."
    )
    held_out = found.held_out
    yield (
        f"A price fitted to the first half of the scored requests was tried on the second. Its "
        f"mean age drifted {held_out.age_drift:+.1%} from the TTL's, and it drew "
        f"{compared(1 - held_out.saving_at_same_age, 1)} for that age."
    )


def _about_ages(found: Findings) -> Iterator[str]:
    today, chosen = found.settings["current"], found.settings[found.choice]
    if chosen.max_age_seconds > 1.01 * today.max_age_seconds:
        yield (
            f"Quiet and large contents get older than they do today: up to "
            f"{format_duration(chosen.max_age_seconds)}, against "
            f"{format_duration(today.max_age_seconds)} (--longest-age). Busy and small ones get "
            "fresher."
        )


def _about_files(found: Findings) -> Iterator[str]:
    each = pl.col("size") if found.rule.by == "size" else 1
    today, saved = (
        each * pl.col("fetches_today"),
        each * (pl.col("fetches_today") - pl.col("fetches")),
    )
    total = found.traffic("current") or 1
    static = found.contents.select(today.filter("looks_static").sum()).item() / total
    if static >= _NOTABLE:
        yield (
            f"{format_share(static, 0)} of today's origin traffic looks like files that never "
            "change, such as images, scripts and versioned downloads. A gain on such files is "
            "not real, since a longer TTL would save more: give them a weight of 0 (--rules)."
        )
    ageless = found.contents.select(saved.filter(pl.col("weight") == 0).sum()).item() / total
    if ageless >= _NOTABLE / 10:
        yield (
            f"Contents of weight 0 save {format_share(ageless)} of today's traffic just by being "
            "kept to their longest age. A longer TTL for them would do the same."
        )
