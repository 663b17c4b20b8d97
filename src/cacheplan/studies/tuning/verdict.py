"""Say in plain words what to deploy, if anything, and what that advice rests on."""

from collections.abc import Iterator

import polars as pl

from cacheplan.base import counted, format_amount, format_duration, format_share
from cacheplan.logs import STATUS_FORMAT_HINT
from cacheplan.policies import CDN_HEADERS_NOTE, Promise
from cacheplan.studies.common import FEW_REQUESTS, Verdict, compared, saving
from cacheplan.studies.tuning.classes import FEWEST_LIFETIMES, LeftAlone
from cacheplan.studies.tuning.outcome import Deployed, Findings

_MOST_OF_THE_GAIN = 2 / 3
_NOTABLE = 0.05
_LONGEST_URL = 30
_KEEP = "Keep your TTL"


def judge(found: Findings, wants_table: bool) -> tuple[Verdict, str]:
    """The verdict, and the simplest route that brings most of the gain.

    The verdict's policy is the table only if the user `wants_table`, or if only a table helps.
    """
    doubt = doubt_about(found)
    rule_helps = not (doubt or found.rule_obstacle)
    table_helps = not doubt and bool(found.lifetime_table.rows)
    enough = _MOST_OF_THE_GAIN * found.saving_of("same_freshness") * rule_helps
    if table_helps and (found.saving_of("lifetimes") >= enough or not rule_helps):
        simplest, headline = "lifetimes", _for_the_table(found, rule_helps)
    elif rule_helps:
        simplest, headline = "priced", _for_the_rule(found)
    else:
        simplest, headline = "ttl", doubt or _against_both(found)
    policy = "priced" if rule_helps else simplest
    if wants_table and table_helps:
        policy = "lifetimes"
    advice: tuple[str, ...] = ()
    if found.deployed:  # Whether it worked comes first.
        headline, advice = _about_deployment(found.deployed), (f"From this log: {headline}",)
    reasons = (
        *advice,
        *_about_trust(found),
        *(_about_the_gain(found, simplest, table_helps) if found.rules else ()),
        *found.remarks,
    )
    return Verdict(
        policy=policy, headline=headline, assumes=_assumes(found), reasons=reasons
    ), simplest


def short_url(url: str) -> str:
    """The end of a URL, short enough for a line of the summary."""
    return url if len(url) <= _LONGEST_URL else f"...{url[3 - _LONGEST_URL :]}"


def doubt_about(found: Findings) -> str | None:
    """A headline, if the log cannot support any advice."""
    if found.requests < FEW_REQUESTS:
        scored = counted(found.requests, "scored request")
        return f"{_KEEP}: {scored} {'is' if found.requests == 1 else 'are'} too few to rely on."
    if not found.rules:
        return f"{_KEEP}: {_why_nothing_is_tuned(found)}."
    if found.seconds < FEWEST_LIFETIMES * found.rules[0].ttl:
        return f"{_KEEP}: {_too_short(found)}."
    return None


def _too_short(found: Findings) -> str:
    return (
        f"the log is too short to judge. It scores {format_duration(found.seconds)}, and needs "
        f"{FEWEST_LIFETIMES} times the TTL"
    )


def _why_nothing_is_tuned(found: Findings) -> str:
    classes = [each for each in found.classes if each.ttl_seconds != 0]
    if not classes:
        return "the log shows nothing that is cached"
    main = next((each for each in classes if each.ttl_seconds or each.likely_cause), classes[0])
    if cause := main.likely_cause:
        return f"no lifetime explains this log, so a promise would not hold. Most likely {cause}"
    if main.left_alone == LeftAlone.TOO_LONG and main.ttl_seconds:
        return _too_short(found)
    if main.left_alone == LeftAlone.TOO_LONG:
        return (
            "no copy is seen to expire. The lifetimes are too long for this log, or a long grace "
            "hides the refreshes, which a logged Age would show"
        )
    return f"no class of contents can be tuned (the busiest: {main.left_alone})"


def _gain(found: Findings, name: str) -> str:
    """Such as "20% less origin traffic and 5% fewer requests"."""
    new, old = found.settings[name], found.settings["current"]
    requests = compared(new.origin_requests, old.origin_requests).replace("less", "fewer")
    requests = requests.replace("the same", "as many")
    if found.by == "requests":
        return f"{requests} origin requests"
    return f"{compared(new.origin_size, old.origin_size)} origin traffic and {requests} requests"


def _for_the_table(found: Findings, rule_helps: bool) -> str:
    headline = f"Send a table of lifetimes: {_gain(found, 'lifetimes')}, at the same mean age."
    if rule_helps and found.saving_of("same_freshness") > found.saving_of("lifetimes"):
        headline += f" On Varnish, refreshing by price draws {_gain(found, 'same_freshness')}."
    return headline


def _for_the_rule(found: Findings) -> str:
    new, old = (found.settings[name].mean_age_seconds or 0 for name in ("same_traffic", "current"))
    return (
        f"Refresh by price: {_gain(found, 'same_freshness')} at the same mean age, or a mean age "
        f"{format_share(saving(new, old))} lower for the same traffic."
    )


def _against_both(found: Findings) -> str:
    gain = _gain(found, "same_freshness")
    if found.rule_obstacle == LeftAlone.UNSTEADY_GAIN:
        return (
            f"{_KEEP}: refreshing by price draws {gain} at the same mean age, but that did not "
            "hold on requests that the price was not fitted to."
        )
    if found.ttl_traffic_at_half_age is not None:
        return f"{_KEEP}, unless you want fresher content."
    return f"{_KEEP}: at the same mean age, refreshing by price draws {gain}."


def _assumes(found: Findings) -> str:
    if not found.rules:
        return "Today's figures are counted from the log."
    if found.cache_capacity is None:
        needed = format_amount(float(f"{found.room_needed:.2g}"), found.in_bytes)
        room = f"the cache is unlimited, which takes about {needed} in the fullest cell (--cache)"
    else:
        room = f"each cell holds {format_amount(found.cache_capacity, found.in_bytes)} under LRU"
    if found.logged:
        return (
            f"This assumes that demand stays as it is; that {room}; and that the tuned answers "
            "may be kept longer, which must-revalidate forbids."
        )
    rule = found.rules[0]
    cost = "every fetch costs the same"
    if found.by == "size":
        cost = "every refresh moves the whole content (--by)"
    own = ", or what its rule says" if any(each.ttl for each in rule.url_rules) else ""
    return (
        f"This assumes that a copy lives {format_duration(rule.ttl)} today{own}; that {room}; and "
        f"that {cost}."
    )


def _about_deployment(deployed: Deployed) -> str:
    def said(shares: Promise) -> str:
        requests = compared(shares.origin_requests, 1).replace("less", "fewer")
        return (
            f"{compared(shares.origin_size, 1)} origin traffic and "
            f"{requests.replace('the same', 'as many')} requests, at "
            f"{shares.mean_age:.2f} times the mean age"
        )

    if deployed.ran == "ttl":
        return (
            "The policy is not in effect: the log fits the old lifetimes better. Check that the "
            "server has loaded it, and that the log is from after that."
        )
    what = "the priced rule" if deployed.ran == "priced" else "the table"
    promise = f" It promised {said(deployed.promised)}." if deployed.promised else ""
    return (
        f"Against the old lifetimes on the same requests, {what} drew "
        f"{said(deployed.delivered)}.{promise}"
    )


def _about_trust(found: Findings) -> Iterator[str]:
    if not found.logged:
        yield (
            "These figures are unchecked: the log has no cache status, so every GET is taken to "
            f"be cached. {STATUS_FORMAT_HINT}"
        )
    unexplained = [each for each in found.classes if each.likely_cause and found.rules]
    for cause in dict.fromkeys(each.likely_cause for each in unexplained):
        alike = [each for each in unexplained if each.likely_cause == cause]
        requests = counted(sum(each.requests for each in alike), "request")
        yield (
            f"No lifetime explains {requests}, such as for {short_url(alike[0].example)}, so they "
            f"are left alone. Most likely {cause}."
        )


def _about_the_gain(found: Findings, simplest: str, table_helps: bool) -> Iterator[str]:
    """The most important first, since the command prints only a few."""
    if (shorter := found.ttl_traffic_at_half_age) is not None:
        today = found.traffic("current")
        yield (
            f"With nothing older than today, half the mean age takes "
            f"{compared(found.traffic('half_age'), today)} origin traffic by price (--choose), "
            f"and {compared(shorter, today)} with a shorter TTL."
        )
    old, new = (found.settings[name].max_age_seconds or 0 for name in ("current", found.choice))
    if new > 1.01 * old:
        yield (
            f"Quiet and large contents get older than they do today: up to {format_duration(new)}, "
            f"against {format_duration(old)} (--longest-age). Busy and small ones get fresher."
        )
    yield from _about_files(found)
    yield from _about_the_table(found, simplest, table_helps)
    if found.is_bounded:
        most = saving(found.least_traffic, found.traffic("current"))
        among = " for the tuned classes" if len(found.classes) > 1 else ""
        slack = " with unlimited room" if found.cache_capacity is not None else ""
        yield (
            f"At that mean age and longest age, no policy{among} could save more than "
            f"{format_share(most)}, even one that knew the future{slack}."
        )
    held_out = found.held_out
    yield (
        f"A price fitted to the first half of the scored requests was tried on the second. Its "
        f"mean age drifted {held_out.age_drift:+.1%} from the TTL's, and it drew "
        f"{compared(1 - held_out.saving_at_same_age, 1)} for that age."
    )
    for each in found.classes:
        if each.by == "requests" and (each.unchanged_share or 0) > _NOTABLE:
            yield (
                f"The origin answers {format_share(each.unchanged_share or 0, 0)} of the refreshes "
                f"of the {format_duration(each.ttl_seconds or 0)} class with a 304, so requests "
                "are tuned there, and not bytes."
            )


def _about_the_table(found: Findings, simplest: str, table_helps: bool) -> Iterator[str]:
    table, gain = found.lifetime_table, found.saving_of("lifetimes")
    if table.is_overridden:
        yield (
            "Do not use a table of lifetimes: the cache does not keep to the lifetime that the "
            "origin sends."
        )
    elif not table_helps:
        held = ", and a gain did not hold on later requests" if gain >= _NOTABLE else ""
        yield (
            f"Do not use a table of lifetimes: made from past demand, it draws "
            f"{_gain(found, 'lifetimes')}{held if simplest == 'priced' else ''}."
        )
    else:
        lost = table.saving_without_limit - gain
        limit = f" With no limit on its rows it would save {lost * 100:.1f} points more."
        yield (
            f"The table has {counted(len(table.rows), 'row')}, and saves {format_share(gain)} on "
            f"demand that it was not made from, if it is renewed every "
            f"{format_duration(table.renew_seconds)}.{limit if lost >= 0.0005 else ''}"
        )
        yield (
            "The table assumes that the origin's Cache-Control sets today's lifetime. If your "
            "cache sets it, have the origin state that lifetime first, and the cache obey it."
        )
        yield CDN_HEADERS_NOTE


def _about_files(found: Findings) -> Iterator[str]:
    each = pl.col("size") if found.by == "size" else 1
    today = each * pl.col("fetches_today")
    saved = today - each * pl.col("fetches")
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
