"""Which capacities hold a plan back."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Flags
from cacheplan.model.evaluation import Evaluation
from cacheplan.tables import positions_in

NEARLY_FULL = 0.95
# An ascent that stops early leaves specks of price, this small beside the slot's other price.
_PRICE_NOISE = 1e-3
LIMITS = ("cache", "backhaul")


class LimitUse(NamedTuple):
    binds: Flags  # by cell, then slot
    mean_use: float | None  # shares of the capacity; None where there is none
    peak_use: float | None
    has_closed_slots: bool  # with no capacity

    @property
    def binding_share(self) -> float:
        return float(self.binds.sum() / max(self.binds.size, 1))


def limit_use(evaluation: Evaluation, limit: str, prices: pl.DataFrame | None = None) -> LimitUse:
    """A limit binds where it is nearly full, or has a dual price.

    The price catches what the load hides: a cache of 3 is full with one content of size 2. A slot
    that the calendar closes does not bind, since no purchase would open it.
    """
    load, capacity = (getattr(evaluation, f"{limit}_{part}") for part in ("load", "capacity"))
    binds = load >= NEARLY_FULL * capacity
    if prices is not None:
        noise = _PRICE_NOISE * (pl.col("cache_price") + pl.col("backhaul_price"))
        priced = prices.filter(pl.col(f"{limit}_price") > noise)
        _mark_priced(binds, priced, evaluation.cells["cell"])
    present = capacity > 0
    binds &= present | ~present.any(axis=1, keepdims=True)
    if not present.any():
        return LimitUse(binds, None, None, True)
    peak = np.divide(load, capacity, out=np.zeros_like(load), where=present).max()
    return LimitUse(binds, float(load.mean() / capacity.mean()), float(peak), not present.all())


def _mark_priced(binds: Flags, priced: pl.DataFrame, cell_names: pl.Series) -> None:
    cell, slot = positions_in(priced["cell"], cell_names), priced["slot"].to_numpy()
    known = (cell >= 0) & (slot < binds.shape[1])
    binds[cell[known], slot[known]] = True
