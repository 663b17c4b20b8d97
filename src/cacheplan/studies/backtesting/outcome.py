"""What a backtest returns. Every figure leaves the warm-up out."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import polars as pl

from cacheplan.base import Floats, as_datetime
from cacheplan.policies import REACTIVE
from cacheplan.replay import Score
from cacheplan.scenario import SiteConfig
from cacheplan.studies.common import Conclusion, saving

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


@dataclass(frozen=True, eq=False, kw_only=True)
class BacktestScores:
    scores: dict[str, Score]  # keyed and ordered as TITLES, then the user's own policies
    config: SiteConfig
    warm_up_slots: int
    requests: int
    cells: int
    in_bytes: bool
    window: int = 1  # refresh-ahead's best, in slots
    hybrid_left_lru: bool = False
    cut_short: bool = False  # whether the hybrid's planner often had to leave out demand

    @property
    def slots(self) -> int:
        return self.config.slots - self.warm_up_slots

    @property
    def start(self) -> datetime:
        """Of the first scored slot."""
        config = self.config
        return as_datetime(config.start + self.warm_up_slots * config.slot_seconds)

    @property
    def measure(self) -> str:
        """What the verdict goes by. Prices that the user never gave decide nothing."""
        return "cost" if self.config.prices_given else "origin traffic"

    def by_slot(self, name: str) -> Floats:
        score = self.scores[name]
        return score.cost_by_slot if self.config.prices_given else score.origin_by_slot

    def saving(self, name: str, baseline: str = "lru") -> float:
        return saving(float(self.by_slot(name).sum()), float(self.by_slot(baseline).sum()))

    @property
    def best_reactive(self) -> str:
        return min(REACTIVE, key=lambda name: self.scores[name].cost)

    @property
    def runnable(self) -> dict[str, str]:
        """For each policy that `cacheplan run` offers, its key in `scores`, simplest first."""
        hybrid = "hybrid-on-lru" if self.hybrid_left_lru else "hybrid"
        keys = {"refresh-ahead": "refresh-ahead", "hybrid": hybrid, "plan": "plan"}
        return {policy: key for policy, key in keys.items() if key in self.scores}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Backtest(Conclusion, BacktestScores):
    """Policies compared on one log. `table` and `cost_by_slot` are data frames."""

    @property
    def table(self) -> pl.DataFrame:
        rows = [{"policy": name, **score.summary()} for name, score in self.scores.items()]
        return pl.DataFrame(rows)

    @property
    def cost_by_slot(self) -> pl.DataFrame:
        return pl.DataFrame({name: score.cost_by_slot for name, score in self.scores.items()})

    def summary(self) -> dict[str, Any]:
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
            "break_even_price_ratio": break_even(self)[1],
            # Always a key of `policies`. Refresh-ahead is an addition to LRU.
            "recommended": "lru" if policy == "refresh-ahead" else policy,
            "policy_to_run": policy if policy in self.runnable else None,
            "verdict": self.verdict.sentences,
            "assumed": self.assumed,
            "warnings": self.accounting.warnings,
        }


def price_ratio(score: Score, baseline: Score) -> float | None:
    """How many times dearer than a planned fetch a miss must be, for these fetches to pay."""
    prevented = baseline.origin_size - (score.origin_size - score.fetched_size)
    return score.fetched_size / prevented if prevented > 0 and score.fetched_size else None


def break_even(evidence: BacktestScores) -> tuple[str | None, float | None]:
    """The policy whose fetches pay at the lowest price ratio, against the best reactive one."""
    scores = evidence.scores
    baseline = scores[evidence.best_reactive]
    ratios = {
        name: ratio
        for name in ("refresh-ahead", "plan", "hybrid")
        if name in scores
        and (ratio := price_ratio(scores[name], baseline))
        # A few lucky fetches show nothing.
        and scores[name].fetched_size / ratio >= 0.01 * baseline.origin_size
    }
    best = min(ratios, key=ratios.__getitem__, default=None)
    return best, ratios[best] if best else None
