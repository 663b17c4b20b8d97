"""What a policy served and drew, slot by slot."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Score:
    """What one policy cost and served."""

    staleness: float
    download: float
    update: float
    hit_ratio: float
    size_hit_ratio: float
    origin_size: float  # misses and planned fetches
    fetched_size: float  # the planned fetches alone
    peak_backhaul: float  # the most that one cell drew in one slot, misses included
    mean_age: float | None  # in slots, over the hits
    cost_by_slot: Floats = field(repr=False)  # from the first scored slot
    origin_by_slot: Floats = field(repr=False)

    @property
    def cost(self) -> float:
        return self.staleness + self.download + self.update

    def summary(self) -> dict[str, Any]:
        return {
            "cost": self.cost,
            "staleness": self.staleness,
            "download": self.download,
            "update": self.update,
            "hit_ratio": self.hit_ratio,
            "size_hit_ratio": self.size_hit_ratio,
            "origin_size": self.origin_size,
            "peak_backhaul": self.peak_backhaul,
            "mean_age": self.mean_age,
        }


class SlotTotals(NamedTuple):
    """What the caches served and drew in one slot."""

    requests: int = 0
    hits: float = 0.0
    hit_size: float = 0.0
    total_age: float = 0.0
    missed_size: float = 0.0
    download: float = 0.0
    fetched_size: float = 0.0
    update: float = 0.0
    peak_backhaul: float = 0.0

    @property
    def cost(self) -> float:
        return self.download + self.update

    @property
    def origin_size(self) -> float:
        return self.missed_size + self.fetched_size


def score(entries: Sequence[SlotTotals]) -> Score:
    """Add the slots' totals up to one score."""
    total = SlotTotals(*map(sum, zip(*entries, strict=True)))
    asked_size = total.hit_size + total.missed_size
    return Score(
        staleness=0.0,  # within the maximum age, a log's copies are all as good as new
        download=total.download,
        update=total.update,
        hit_ratio=total.hits / total.requests if total.requests else 0.0,
        size_hit_ratio=total.hit_size / asked_size if asked_size else 0.0,
        origin_size=total.origin_size,
        fetched_size=total.fetched_size,
        peak_backhaul=max(entry.peak_backhaul for entry in entries),
        mean_age=total.total_age / total.hits if total.hits else None,
        cost_by_slot=np.array([entry.cost for entry in entries]),
        origin_by_slot=np.array([entry.origin_size for entry in entries]),
    )
