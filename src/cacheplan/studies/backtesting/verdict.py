"""What to run, in plain words."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cacheplan.base import DAY, format_cost, format_duration, format_share
from cacheplan.policies import REACTIVE
from cacheplan.scenario import format_amount
from cacheplan.studies.backtesting.outcome import (
    POLICY_TITLES,
    BacktestScores,
    break_even,
    price_ratio,
)
from cacheplan.studies.common import FEW_REQUESTS, Verdict, compared, saving

WORTH_A_CHANGE = 0.01  # a smaller saving does not repay changing a working cache
_NEARLY_ALL = 0.8
_FEWEST_PERIODS = 4
_NAMES = POLICY_TITLES | {
    "refresh-ahead": "refresh-ahead",
    "plan": "the rolling plan",
    "hybrid": "the hybrid",
    "hybrid-on-lru": "the hybrid on LRU",
}


class _Record(NamedTuple):
    """How a policy did against another, period by period."""

    won: str  # such as "5 of 7 days"
    steady: bool  # the mean saving is over twice its standard error


def judge(evidence: BacktestScores) -> Verdict:
    best = max(REACTIVE, key=evidence.saving)
    reactive = best if _clearly_beats(evidence, best, "lru") else "lru"
    policy = _best_runnable(evidence, reactive) or reactive
    chosen = evidence.runnable.get(policy, policy)
    reasons = (
        *_about_choice(evidence, policy, chosen),
        *_about_prices(evidence, chosen),
        *_passed_over(evidence, chosen, reactive),
        *_caveats(evidence, chosen),
    )
    headline = _headline(evidence, policy, chosen)
    return Verdict(policy=policy, headline=headline, assumes=_assumes(evidence), reasons=reasons)


def _best_runnable(evidence: BacktestScores, baseline: str) -> str | None:
    """Refresh-ahead is simpler than a planner, and so needs only most of its gain."""
    gains = {
        policy: evidence.saving(key, baseline) / (_NEARLY_ALL if policy == "refresh-ahead" else 1)
        for policy, key in evidence.runnable.items()
        if _clearly_beats(evidence, key, baseline)
    }
    return max(gains, key=gains.__getitem__, default=None)


def _clearly_beats(evidence: BacktestScores, name: str, baseline: str) -> bool:
    enough = evidence.saving(name, baseline) >= WORTH_A_CHANGE
    return enough and _record(evidence, name, baseline).steady


def _record(evidence: BacktestScores, name: str, baseline: str) -> _Record:
    slots, slot_seconds = evidence.slots, evidence.config.slot_seconds
    length = max(1, min(round(DAY / slot_seconds), slots // _FEWEST_PERIODS))
    before, after, demand = (
        np.add.reduceat(evidence.by_slot(each), np.arange(0, slots, length))
        for each in (baseline, name, "none")
    )
    saved = (before - after)[demand > 0]
    enough = len(saved) >= _FEWEST_PERIODS
    steady = enough and saved.mean() > 2 * saved.std(ddof=1) / math.sqrt(len(saved))
    seconds = length * slot_seconds
    unit = "days" if seconds == DAY else f"periods of {format_duration(seconds)}"
    return _Record(f"{np.count_nonzero(saved > 0)} of {len(saved)} {unit}", bool(steady))


def _against(evidence: BacktestScores, name: str, baseline: str = "lru") -> str:
    """Such as `draws 3.0% less from the origin than LRU`."""
    amount = compared(1 - evidence.saving(name, baseline), 1)
    phrase = f"costs {amount}" if evidence.measure == "cost" else f"draws {amount} from the origin"
    return f"{phrase} {'as' if amount == 'the same' else 'than'} {_NAMES[baseline]}"


def _headline(evidence: BacktestScores, policy: str, chosen: str) -> str:
    if policy == "lru":
        return "Keep your LRU."
    gain = _against(evidence, chosen)
    if policy in REACTIVE:
        return f"Run {POLICY_TITLES[policy]}, if your server can: it {gain}."
    if policy == "refresh-ahead":
        return f"Run refresh-ahead; you need no planner. It {gain}."
    size = "pays" if evidence.saving(chosen) >= 0.05 else "pays a little"
    return f"Planning {size}: {_NAMES[chosen]} {gain}."


def _assumes(evidence: BacktestScores) -> str:
    config = evidence.config
    terms = [config.limits_and_prices(slot) for slot in range(config.slots)]
    room, _, update, cloud = (np.array(term) for term in zip(*terms, strict=True))
    ends = (format_amount(end, evidence.in_bytes) for end in (room.min(), room.max()))
    life = "for ever"
    if config.max_age is not None:
        life = f"for {format_duration((config.max_age + 1) * config.slot_seconds)}"
    caches = f"each cell holds {' to '.join(dict.fromkeys(ends))} and a copy serves {life}"
    if not config.prices_given:
        return f"You gave no prices, so this goes by origin traffic. It assumes that {caches}."
    if np.ptp(update) or np.ptp(cloud):
        prices = "at your prices by cell and time of day"
    elif not update.any():
        prices = "with planned fetches free"
    else:
        ratio = format_cost(cloud.max() / update.max(), 3)
        prices = f"with a miss {ratio} times as dear as a planned fetch"
    return f"This goes by cost, {prices}. It assumes that {caches}."


def _about_choice(evidence: BacktestScores, policy: str, chosen: str) -> Iterator[str]:
    if policy == "lru":
        return
    yield f"It beat LRU in {_record(evidence, chosen, 'lru').won}."
    if policy == "refresh-ahead":
        span = format_duration(evidence.window * evidence.config.slot_seconds)
        yield f"Refresh-ahead fetches an expiring copy again if it was hit in its last {span}."
    if policy in REACTIVE:
        other = _best_runnable(evidence, "lru")
        best = "keep your LRU"
        if other:
            key = evidence.runnable[other]
            best = f"{_NAMES[key]} is best (--policy {other}): it {_against(evidence, key)}"
        yield f"Varnish and nginx evict by LRU only. On those, {best}."


def _about_prices(evidence: BacktestScores, chosen: str) -> Iterator[str]:
    scores, config = evidence.scores, evidence.config
    score, lru = scores[chosen], scores["lru"]
    if score.fetched_size:
        if score.origin_size > lru.origin_size:
            ratio = price_ratio(score, lru)
            yield (
                f"It draws {compared(score.origin_size, lru.origin_size)} from the origin, and "
                "gains only because a planned fetch is cheaper than a miss"
                + (f": a miss must cost over {ratio:,.1f} times as much." if ratio else ".")
            )
        return
    name, ratio = break_even(evidence)
    if not (name and ratio):
        yield "Fetching ahead prevented too few misses to pay at any price."
        return
    best = evidence.best_reactive
    hint = "" if config.prices_given else " Give yours with --cloud-price and --update-price."
    yield (
        f"Fetching ahead would start to pay at prices of {ratio:,.1f} for a miss to 1 for a "
        f"planned fetch, where {_NAMES[name]} breaks even with {POLICY_TITLES[best]}.{hint}"
    )
    cheapest = min(
        (key for key in scores if key in _NAMES and key != "oracle"),
        key=lambda key: scores[key].cost,
    )
    if not config.prices_given and saving(scores[cheapest].cost, score.cost) >= WORTH_A_CHANGE:
        other = scores[cheapest]
        if other.origin_size > score.origin_size:
            yield (
                f"The cost column favours {_NAMES[cheapest]}, but only at the paper's prices of "
                f"{config.cloud_price:g} to {config.update_price:g}: it draws "
                f"{compared(other.origin_size, score.origin_size)} from the origin."
            )


def _passed_over(evidence: BacktestScores, chosen: str, reactive: str) -> Iterator[str]:
    """Why not each policy that looks as good as the chosen one."""
    slight = []
    for name in _NAMES:
        if name in ("none", "oracle", chosen) or name not in evidence.scores:
            continue
        if evidence.saving(name, chosen) < -0.0005:
            continue
        opening = f"{_capital(_NAMES[name])} {_against(evidence, name, chosen)}"
        baseline = "lru" if name in REACTIVE else reactive
        if evidence.saving(name, chosen) < WORTH_A_CHANGE:
            slight.append(_NAMES[name])
        elif name == "hybrid" and evidence.hybrid_left_lru:
            yield f"{opening}, but it changes its eviction rule as it goes, which no server can."
        elif not _record(evidence, name, baseline).steady:
            won = _record(evidence, name, baseline).won
            yield f"{opening}, but beat {POLICY_TITLES[baseline]} in {won}, which could be chance."
        elif name in REACTIVE:
            yield f"{opening}, but Varnish and nginx evict by LRU only."
        else:
            yield f"{opening}, but refresh-ahead gets most of that gain with no planner."
    if slight:
        names = " and ".join(filter(None, [", ".join(slight[:-1]), slight[-1]]))
        yield f"{_capital(names)} would save under 1% more, too little to repay a change."


def _caveats(evidence: BacktestScores, chosen: str) -> Iterator[str]:
    if (gain := evidence.saving("oracle", chosen)) >= 0.1:
        yield (
            f"Knowing the future would save another {format_share(gain, 0)}. No policy can, but "
            "you can plan what you do know, such as a launch."
        )
    elif gain > 0.0005:
        yield "The plan that knows the future does a little better, but cannot be run."
    if evidence.cut_short:
        yield (
            "The planner had to leave out some contents to keep its problems small, so it may do "
            "better than shown; try --sample."
        )
    if evidence.requests < FEW_REQUESTS:
        yield f"Only {evidence.requests:,} requests were scored: too few to rely on."


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
