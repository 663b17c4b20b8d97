"""A backtest's result, and the verdict drawn from it. Every figure leaves the warm-up out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import (
    DAY,
    Floats,
    as_datetime,
    format_amount,
    format_cost,
    format_duration,
    format_share,
)
from cacheplan.logs import Naming
from cacheplan.policies import REACTIVE, PolicyFile
from cacheplan.replay import Score
from cacheplan.scenario import SiteConfig, site_config_data
from cacheplan.studies.common import FEW_REQUESTS, Conclusion, Verdict, compared, saving

# The built-in policies, in the order in which they are shown.
POLICY_TITLES = {
    "none": "No cache",
    "lru": "LRU",
    "gdsf": "GDSF",
    "s3fifo": "S3-FIFO",
    "refresh-ahead": "Refresh-ahead",
    "plan": "Rolling plan",
    "hybrid": "Hybrid",
    "hybrid-on-lru": "Hybrid on LRU",
    "oracle": "Plan knowing the future",
}
# In the JSON these stand apart from `policies`, whose keys are always the same.
_VARIANTS = ("refresh-ahead", "hybrid-on-lru")
# Their names within a sentence.
_NAMES = POLICY_TITLES | {
    "refresh-ahead": "refresh-ahead",
    "plan": "the rolling plan",
    "hybrid": "the hybrid",
    "hybrid-on-lru": "the hybrid on LRU",
}
WORTH_A_CHANGE = 0.01  # a smaller saving does not repay changing a working cache
_NEARLY_ALL = 0.8
_FEWEST_PERIODS = 4


def judged_by_slot(score: Score, config: SiteConfig) -> Floats:
    """What policies are ranked by: cost, or origin traffic if the user gave no prices."""
    return score.cost_by_slot if config.prices_given else score.origin_by_slot


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Backtest(Conclusion):
    """What `backtest` found: how each policy would have done on the logs.

    Attributes:
        verdict: The advice in words, as a `Verdict`.
        table: A data frame with a row for each policy: its costs, hit ratios and origin traffic.
        scores: The same figures by the policy's name, as in `scores["lru"].origin_size`.
        cost_by_slot: A data frame with a column for each policy, and a row for each scored slot.
    """

    scores: dict[str, Score]  # keyed and ordered as `POLICY_TITLES`, then the user's own policies
    config: SiteConfig
    naming: Naming
    warm_up_slots: int
    requests: int
    in_bytes: bool
    window: int = 1  # refresh-ahead's best, in slots
    hybrid_left_lru: bool = False
    cut_short: bool = False  # whether the hybrid's planner often had to leave out demand
    asked_for: str | None = None  # the policy that the user wants written
    verdict: Verdict = field(init=False)
    policy_file: PolicyFile = field(init=False)

    @property
    def assumptions(self) -> SiteConfig:
        """Another name for `config`."""
        return self.config

    def __post_init__(self) -> None:
        object.__setattr__(self, "verdict", _judge(self))
        least_bad = max(self.runnable, key=lambda policy: self.saving(self.runnable[policy]))
        policy_file = PolicyFile(
            policy=self.asked_for or self.worth_running or least_bad,
            naming=self.naming,
            caches=site_config_data(self.config),
            window=self.window,
        )
        object.__setattr__(self, "policy_file", policy_file)
        super().__post_init__()

    @property
    def cells(self) -> int:
        return len(self.config.cell_names)

    @property
    def slots(self) -> int:
        return self.config.slots - self.warm_up_slots

    @property
    def start(self) -> datetime:
        """When the first scored slot starts."""
        config = self.config
        return as_datetime(config.start + self.warm_up_slots * config.slot_seconds)

    @property
    def measure(self) -> str:
        """The name of what policies are ranked by."""
        return "cost" if self.config.prices_given else "origin traffic"

    def by_slot(self, name: str) -> Floats:
        return judged_by_slot(self.scores[name], self.config)

    def saving(self, name: str, baseline: str = "lru") -> float:
        return saving(float(self.by_slot(name).sum()), float(self.by_slot(baseline).sum()))

    @property
    def best_reactive(self) -> str:
        return min(REACTIVE, key=lambda name: self.by_slot(name).sum())

    @property
    def runnable(self) -> dict[str, str]:
        """For each policy that `cacheplan run` offers, its key in `scores`, simplest first."""
        hybrid = "hybrid-on-lru" if self.hybrid_left_lru else "hybrid"
        keys = {"refresh-ahead": "refresh-ahead", "hybrid": hybrid, "plan": "plan"}
        return {policy: key for policy, key in keys.items() if key in self.scores}

    @property
    def worth_running(self) -> str | None:
        """The policy to run on servers that evict by LRU, or None if they are best left alone."""
        policy = self.verdict.policy
        return policy if policy in self.runnable else _best_runnable(self, "lru")

    @property
    def table(self) -> pl.DataFrame:
        rows = [{"policy": name, **score.summary()} for name, score in self.scores.items()]
        return pl.DataFrame(rows)

    @property
    def mean_ages(self) -> list[float | None]:
        """Each policy's mean age of a hit, in seconds. It is None for one with no hits."""
        slot = self.config.slot_seconds
        return [score.mean_age and score.mean_age * slot for score in self.scores.values()]

    @property
    def cost_by_slot(self) -> pl.DataFrame:
        return pl.DataFrame({name: score.cost_by_slot for name, score in self.scores.items()})

    def summary(self) -> dict[str, Any]:
        """Gather all the figures in a dict.

        Returns:
            What `cacheplan backtest --json` prints.
        """
        scores = {name: score.summary() for name, score in self.scores.items()}
        variants = {name.replace("-", "_"): scores.pop(name, None) for name in _VARIANTS}
        policy = self.verdict.policy
        return {
            **self.accounting.summary(),
            **self.config.summary(),
            "requests": self.requests,
            "start": self.start.isoformat(),
            "slots": self.slots,
            "warm_up_slots": self.warm_up_slots,
            "policies": scores,
            **variants,
            "best_reactive": self.best_reactive,
            "hybrid_saving": saving(scores["hybrid"]["cost"], scores[self.best_reactive]["cost"]),
            "judged_by": "cost" if self.config.prices_given else "origin_size",
            "break_even_price_ratio": _break_even(self)[1],
            # Always a key of `policies`. Refresh-ahead is an addition to LRU.
            "recommended": "lru" if policy == "refresh-ahead" else policy,
            "policy_to_run": policy if policy in self.runnable else None,
            "verdict": self.verdict.sentences,
            "assumed": self.assumed,
            "warnings": self.accounting.warnings,
        }


def _price_ratio(score: Score, baseline: Score) -> float | None:
    """How many times dearer than a planned fetch a miss must be, for these fetches to pay."""
    prevented = baseline.origin_size - (score.origin_size - score.fetched_size)
    return score.fetched_size / prevented if prevented > 0 and score.fetched_size else None


def _break_even(backtest: Backtest) -> tuple[str | None, float | None]:
    """The policy whose fetches pay at the lowest price ratio, against the best reactive one."""
    scores = backtest.scores
    baseline = scores[backtest.best_reactive]
    ratios = {
        name: ratio
        for name in ("refresh-ahead", "plan", "hybrid")
        if name in scores
        and (ratio := _price_ratio(scores[name], baseline))
        # A few lucky fetches show nothing.
        and scores[name].fetched_size / ratio >= 0.01 * baseline.origin_size
    }
    best = min(ratios, key=ratios.__getitem__, default=None)
    return best, ratios[best] if best else None


class _WinRecord(NamedTuple):
    """How a policy did against another, period by period."""

    won: str  # such as "5 of 7 days"
    steady: bool  # the mean saving is over twice its standard error


def _judge(backtest: Backtest) -> Verdict:
    """Choose the policy to run, and explain the choice in plain words."""
    best = backtest.best_reactive
    reactive = best if _clearly_beats(backtest, best, "lru") else "lru"
    policy = _best_runnable(backtest, reactive) or reactive
    chosen = backtest.runnable.get(policy, policy)
    reasons = (
        *_about_choice(backtest, policy, chosen),
        *_about_prices(backtest, chosen),
        *_passed_over(backtest, chosen, reactive),
        *_caveats(backtest, chosen),
    )
    headline = _headline(backtest, policy, chosen)
    return Verdict(policy=policy, headline=headline, assumes=_assumes(backtest), reasons=reasons)


def _best_runnable(backtest: Backtest, baseline: str) -> str | None:
    """The best of the policies that `run` offers, if any clearly beats `baseline`.

    Refresh-ahead is simpler than a planner, and so needs only most of a planner's gain.
    """
    gains = {
        policy: backtest.saving(key, baseline) / (_NEARLY_ALL if policy == "refresh-ahead" else 1)
        for policy, key in backtest.runnable.items()
        if _clearly_beats(backtest, key, baseline)
    }
    return max(gains, key=gains.__getitem__, default=None)


def _clearly_beats(backtest: Backtest, name: str, baseline: str) -> bool:
    enough = backtest.saving(name, baseline) >= WORTH_A_CHANGE
    return enough and _win_record(backtest, name, baseline).steady


def _win_record(backtest: Backtest, name: str, baseline: str) -> _WinRecord:
    slots, slot_seconds = backtest.slots, backtest.config.slot_seconds
    length = max(1, min(round(DAY / slot_seconds), slots // _FEWEST_PERIODS))
    before, after, demand = (
        np.add.reduceat(backtest.by_slot(each), np.arange(0, slots, length))
        for each in (baseline, name, "none")
    )
    saved = (before - after)[demand > 0]
    enough = len(saved) >= _FEWEST_PERIODS
    steady = enough and saved.mean() > 2 * saved.std(ddof=1) / math.sqrt(len(saved))
    seconds = length * slot_seconds
    unit = "days" if seconds == DAY else f"periods of {format_duration(seconds)}"
    return _WinRecord(f"{np.count_nonzero(saved > 0)} of {len(saved)} {unit}", bool(steady))


def _against(backtest: Backtest, name: str, baseline: str = "lru") -> str:
    """A comparison in words, such as `draws 3.0% less from the origin than LRU`."""
    amount = compared(1 - backtest.saving(name, baseline), 1)
    phrase = f"costs {amount}" if backtest.measure == "cost" else f"draws {amount} from the origin"
    return f"{phrase} {'as' if amount == 'the same' else 'than'} {_NAMES[baseline]}"


def _headline(backtest: Backtest, policy: str, chosen: str) -> str:
    if policy == "lru":
        return "Keep your LRU."
    gain = _against(backtest, chosen)
    if policy in REACTIVE:
        return f"Run {POLICY_TITLES[policy]}, if your server can: it {gain}."
    if policy == "refresh-ahead":
        return f"Run refresh-ahead; you need no planner. It {gain}."
    size = "pays" if backtest.saving(chosen) >= 0.05 else "pays a little"
    return f"Planning {size}: {_NAMES[chosen]} {gain}."


def _assumes(backtest: Backtest) -> str:
    config = backtest.config
    limits = [config.limits_and_prices(slot) for slot in range(config.slots)]
    room, _, update, cloud = (np.array(each) for each in zip(*limits, strict=True))
    ends = (format_amount(end, backtest.in_bytes) for end in (room.min(), room.max()))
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


def _about_choice(backtest: Backtest, policy: str, chosen: str) -> Iterator[str]:
    if policy == "lru":
        return
    yield f"It beat LRU in {_win_record(backtest, chosen, 'lru').won}."
    if policy == "refresh-ahead":
        span = format_duration(backtest.window * backtest.config.slot_seconds)
        yield f"Refresh-ahead fetches an expiring copy again if it was hit in its last {span}."
    if policy in REACTIVE:
        other = _best_runnable(backtest, "lru")
        best = "keep your LRU"
        if other:
            key = backtest.runnable[other]
            best = f"{_NAMES[key]} is best (--policy {other}): it {_against(backtest, key)}"
        yield f"Varnish and nginx evict by LRU only. On those, {best}."


def _about_prices(backtest: Backtest, chosen: str) -> Iterator[str]:
    scores, config = backtest.scores, backtest.config
    score, lru = scores[chosen], scores["lru"]
    if score.fetched_size:
        if score.origin_size > lru.origin_size:
            ratio = _price_ratio(score, lru)
            yield (
                f"It draws {compared(score.origin_size, lru.origin_size)} from the origin, and "
                "gains only because a planned fetch is cheaper than a miss"
                + (f": a miss must cost over {ratio:,.1f} times as much." if ratio else ".")
            )
        return
    name, ratio = _break_even(backtest)
    if not (name and ratio):
        yield "Fetching ahead prevented too few misses to pay at any price."
        return
    best = backtest.best_reactive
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


def _passed_over(backtest: Backtest, chosen: str, reactive: str) -> Iterator[str]:
    """A reason against each policy that looks as good as the chosen one."""
    slight = []
    for name in _NAMES:
        if name in ("none", "oracle", chosen) or name not in backtest.scores:
            continue
        if backtest.saving(name, chosen) < -0.0005:
            continue
        opening = f"{_capital(_NAMES[name])} {_against(backtest, name, chosen)}"
        baseline = "lru" if name in REACTIVE else reactive
        if backtest.saving(name, chosen) < WORTH_A_CHANGE:
            slight.append(_NAMES[name])
        elif name == "hybrid" and backtest.hybrid_left_lru:
            yield f"{opening}, but it changes its eviction rule as it goes, which no server can."
        elif not _win_record(backtest, name, baseline).steady:
            won = _win_record(backtest, name, baseline).won
            yield f"{opening}, but beat {POLICY_TITLES[baseline]} in {won}, which could be chance."
        elif name in REACTIVE:
            yield f"{opening}, but Varnish and nginx evict by LRU only."
        else:
            yield f"{opening}, but refresh-ahead gets most of that gain with no planner."
    if slight:
        names = " and ".join(filter(None, [", ".join(slight[:-1]), slight[-1]]))
        yield f"{_capital(names)} would save under 1% more, too little to repay a change."


def _caveats(backtest: Backtest, chosen: str) -> Iterator[str]:
    if (gain := backtest.saving("oracle", chosen)) >= 0.1:
        yield (
            f"Knowing the future would save another {format_share(gain, 0)}. No policy can, but "
            "you can plan what you do know, such as a launch."
        )
    elif gain > 0.0005:
        yield "The plan that knows the future does a little better, but cannot be run."
    if backtest.cut_short:
        yield (
            "The planner had to leave out some contents to keep its problems small, so it may do "
            "better than shown; try --sample."
        )
    if backtest.requests < FEW_REQUESTS:
        yield f"Only {backtest.requests:,} requests were scored: too few to rely on."


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
