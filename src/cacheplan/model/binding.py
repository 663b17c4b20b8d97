"""Which capacities hold a plan back."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.model.arrays import Flags, Floats
from cacheplan.model.evaluation import Evaluation
from cacheplan.model.table import positions_in

NEARLY_FULL = 0.95
# An ascent that stops early leaves specks of price, this small beside the slot's other price.
_PRICE_NOISE = 1e-3
LIMITS = ("cache", "backhaul")


class LimitUse(NamedTuple):
    binds: Flags  # by cell, then slot
    mean_use: float | None  # shares of the capacity; None where there is none
    peak_use: float | None

    @property
    def binding_share(self) -> float:
        return float(self.binds.sum() / max(self.binds.size, 1))


def limit_use(evaluation: Evaluation, limit: str, prices: pl.DataFrame | None = None) -> LimitUse:
    """A limit binds where it is nearly full, or has a dual price.

    The price catches what the load hides: a cache of 3 is full with one content of size 2.
    """
    load = evaluation.cache_load if limit == "cache" else evaluation.backhaul_load
    capacity = evaluation.cells[f"{limit}_capacity"].to_numpy()
    binds = load >= NEARLY_FULL * capacity[:, None]
    if prices is not None:
        noise = _PRICE_NOISE * (pl.col("cache_price") + pl.col("backhaul_price"))
        priced = prices.filter(pl.col(f"{limit}_price") > noise)
        _mark_priced(binds, priced, evaluation.cells["cell"])
    present = capacity > 0
    if not present.any():
        return LimitUse(binds, None, None)
    peaks: Floats = load.max(axis=1)[present] / capacity[present]
    return LimitUse(binds, float(load.mean(axis=1).sum() / capacity.sum()), float(np.max(peaks)))


def _mark_priced(binds: Flags, priced: pl.DataFrame, cell_names: pl.Series) -> None:
    cell, slot = positions_in(priced["cell"], cell_names), priced["slot"].to_numpy()
    known = (cell >= 0) & (slot < binds.shape[1])
    binds[cell[known], slot[known]] = True
