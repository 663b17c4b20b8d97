"""What the master knows of a problem: its capacities and scales, but no requests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cacheplan.base import Floats, Ints
from cacheplan.model import Problem
from cacheplan.solvers.capacity import capacities
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.pool import ShardPool, broadcast
from cacheplan.solvers.engine.shard import DemandTotals, Shard

_LEAST_PRICE = 0.02  # as a share of an entry's saving; it sets the scale where fetching is free


@dataclass(frozen=True, eq=False)
class ProblemSummary:
    """A problem's capacities, and the totals of its demand that set the scale of prices."""

    capacity: Floats  # by cell, slot and kind: what a bound must allow
    safe_capacity: Floats  # what a plan may use
    slot_weight: Floats  # the same shape: averages over the slots in which a limit is open
    update_price: Floats  # by cell, on average
    totals: DemandTotals
    entry_saving: Floats  # by cell: what a typical entry saves per unit of size
    block_starts: Ints  # the first cells of runs with about equal work, one run a shard

    def stay_price(self, prices: Floats) -> float:
        """The price of a one-slot stay per unit of size, averaged over the entries' cells."""
        share, usual, least = self._typical_cell
        return max(usual + float((prices * share).sum()), least)

    @cached_property
    def _typical_cell(self) -> tuple[Floats, float, float]:
        share = self.totals.entries / self.totals.entries.sum()
        usual, saving = (float(np.sum(share * x)) for x in (self.update_price, self.entry_saving))
        return share[:, None, None] * self.slot_weight, usual, _LEAST_PRICE * saving

    def price_scale(self, prices: Floats, length: Floats) -> Floats:
        """The price of a stay of typical `length` per unit of its load, by cell and kind."""
        typical = (prices * self.slot_weight).sum(axis=1)
        stay = self.update_price + typical[:, BACKHAUL] + typical[:, CACHE] * length
        stay = np.maximum(stay, _LEAST_PRICE * self.entry_saving)
        scale = np.empty((len(stay), 1, 2))
        scale[:, 0, CACHE], scale[:, 0, BACKHAUL] = stay / length, stay
        return scale


def stay_length(load: Floats) -> Floats:
    """The mean number of slots for which a unit of size stays, by cell."""
    total = load.sum(axis=1)
    held, fetched = total[:, CACHE], total[:, BACKHAUL]
    length: Floats = held / np.where(fetched > 0, fetched, np.inf)
    return np.minimum(np.maximum(length, 1.0), load.shape[1])


def summarise(problem: Problem, pool: ShardPool) -> ProblemSummary:
    """Collect the shards' totals, and cut the cells into blocks of about equal work."""
    totals = DemandTotals(*map(sum, zip(*broadcast(pool, Shard.totals), strict=True)))  # type: ignore[arg-type]
    # A capacity beyond all that is wanted never binds, and its size would only swamp the sums.
    most = 2 * totals.wanted_size[:, None, None]
    capacity, safe_capacity = (np.minimum(limit, most) for limit in capacities(problem))
    slot_weight = (capacity > 0) / np.count_nonzero(capacity, axis=1, keepdims=True).clip(1)
    has_demand = totals.entry_size > 0
    work_before = np.cumsum(totals.entries) - totals.entries / 2
    cuts = np.searchsorted(work_before, totals.entries.sum() * np.arange(pool.size) / pool.size)
    return ProblemSummary(
        capacity=capacity,
        safe_capacity=safe_capacity,
        slot_weight=slot_weight,
        update_price=(problem.limits_and_prices.update_price * slot_weight[:, :, BACKHAUL]).sum(
            axis=1
        ),
        totals=totals,
        entry_saving=np.divide(
            totals.entry_fees, totals.entry_size, out=np.zeros(len(capacity)), where=has_demand
        ),
        block_starts=np.unique(cuts[cuts < len(capacity)]).astype(np.int32),
    )
