"""What the driver knows of a problem: capacities and scales, but no requests."""

from dataclasses import dataclass

import numpy as np

from cacheplan.model.arrays import Floats, Ints
from cacheplan.model.problem import Problem
from cacheplan.model.rules import CAPACITY_TOLERANCE
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.shard import Shard, Survey
from cacheplan.solvers.engine.team import Team, everyone

_LEAST_PRICE = 0.02  # as a share of an entry's worth; it sets the scale where fetching is free


@dataclass(frozen=True, eq=False)
class Network:
    capacity: Floats  # by cell, slot and kind
    update_price: float
    no_cache_cost: float
    entry_worth: Floats  # by cell: what a typical entry saves per unit of size
    block_starts: Ints  # the first cells of runs with about equal work, one run a shard

    def price_scale(self, prices: Floats, length: Floats) -> Floats:
        """By cell and kind: what a stay of typical `length` costs, per unit of its load."""
        typical = prices.mean(axis=1)
        stay = self.update_price + typical[:, BACKHAUL] + typical[:, CACHE] * length
        stay = np.maximum(stay, _LEAST_PRICE * self.entry_worth)
        return np.column_stack([stay / length, stay])[:, None, :]


def stay_length(load: Floats) -> Floats:
    """By cell: for how many slots a unit of size stays, on average."""
    held, fetched = load[:, :, CACHE].sum(axis=1), load[:, :, BACKHAUL].sum(axis=1)
    length: Floats = np.divide(held, fetched, out=np.ones_like(held), where=fetched > 0)
    return length.clip(1, load.shape[1])


def survey_network(problem: Problem, team: Team) -> Network:
    totals = Survey(*map(sum, zip(*everyone(team, Shard.survey), strict=True)))  # type: ignore[arg-type]
    arrays = problem.arrays
    capacity = np.column_stack([arrays.cache_capacity, arrays.backhaul_capacity])
    # A capacity beyond all that is wanted never binds, and its size would only swamp the sums.
    capacity = np.minimum(_usable(capacity, arrays.size), 2 * totals.wanted_size[:, None])
    has_demand = totals.entry_size > 0
    work_before = np.cumsum(totals.entries) - totals.entries / 2
    cuts = np.searchsorted(work_before, totals.entries.sum() * np.arange(team.size) / team.size)
    return Network(
        capacity=np.repeat(capacity[:, None, :], problem.slots, axis=1),
        update_price=problem.update_price,
        no_cache_cost=totals.no_cache_cost,
        entry_worth=np.divide(
            totals.entry_fees, totals.entry_size, out=np.zeros(len(capacity)), where=has_demand
        ),
        block_starts=np.unique(cuts[cuts < len(capacity)]).astype(np.int32),
    )


def _usable(capacity: Floats, size: Floats) -> Floats:
    """Whole sizes fill only multiples of their common divisor, which tightens the bound.

    Other sizes get a tenth of the evaluator's allowance for rounding.
    """
    generous = capacity * (1 + CAPACITY_TOLERANCE / 10)
    if not (size.any() and size.max() < 2**53 and np.array_equal(size, np.floor(size))):
        return generous
    grain = float(np.gcd.reduce(size.astype(np.int64)))
    whole: Floats = np.minimum(np.floor(capacity * (1 + CAPACITY_TOLERANCE)), np.ceil(capacity))
    return whole - whole % grain
