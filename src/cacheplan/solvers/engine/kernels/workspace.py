"""A shard's arrays, in the one tuple that its kernels take, and the steps that they share."""

from typing import NamedTuple

import numba
import numpy as np

from cacheplan.base import Floats, Ints, Longs, as_int64, kernel_step, slice_step
from cacheplan.solvers.engine.kernels import records
from cacheplan.solvers.engine.kernels.intrinsics import at
from cacheplan.solvers.engine.kernels.records import (
    BACKHAUL,
    CACHE,
    INITIAL,
    DemandTables,
    Record,
    Records,
    empty_tables,
)
from cacheplan.solvers.engine.kernels.schedule import new_scratch


class Workspace(NamedTuple):
    """All the arrays of one shard: its demand, its current schedules, and scratch space."""

    pairs: Records
    state: Records  # by pair
    entries: Records
    groups: Records
    members: Ints
    contents: Records
    stays: Records  # as long as `entries`: each useful stay serves an entry of its own
    saved_stays: Records  # the same, for undoing a trial; empty until the first one
    service_costs: Floats  # by entry: what it would pay in its own cell, over a fresh copy
    age_cost: Floats
    update_price: Floats  # by cell and slot
    least_update_price: Floats  # by cell
    knapsack_price: Floats  # by pair, slot and kind, for the knapsack bound; or one empty row
    random: Longs  # the generator's state, one number
    prefix: Records  # scratch from here on
    copies: Records
    new_stays: Records
    new_service_costs: Floats
    trial_limits: Records
    trial_pairs: Ints


def new_workspace(layout: DemandTables, update_price: Floats) -> Workspace:
    pairs, entries = layout.pairs, layout.entries
    slots = update_price.shape[1]
    prefix, copies = new_scratch(pairs, slots)
    return Workspace(
        pairs=pairs,
        state=np.zeros(len(pairs), records.STATE),
        entries=entries,
        groups=layout.groups,
        members=layout.members,
        contents=layout.contents,
        stays=np.zeros(len(entries), records.STAY),
        saved_stays=np.zeros(0, records.STAY),
        service_costs=np.repeat(pairs["fee"], pairs["stop"] - pairs["start"]),
        age_cost=layout.age_cost,
        update_price=np.array(update_price, order="C"),
        least_update_price=update_price.min(axis=1),
        knapsack_price=np.zeros((1, 0, 2)),
        random=np.zeros(1, np.int64),
        prefix=prefix,
        copies=copies,
        new_stays=np.zeros(slots, records.STAY),
        new_service_costs=np.zeros(max(slots, len(prefix))),
        trial_limits=np.zeros((slots, 2), records.LIMIT),
        trial_pairs=np.zeros(np.bincount(pairs["cell"]).max(initial=0), np.int32),
    )


WORKSPACE = numba.typeof(new_workspace(empty_tables(), np.eye(2)))


@slice_step
def rows_of(pair: Record, by_entry: Records) -> Records:
    """A pair's own rows of an array that is indexed by entry."""
    return by_entry[as_int64(pair.start) : as_int64(pair.stop)]


@slice_step
def schedule_of(pair: Record, used: int, stays: Records) -> Records:
    """A pair's schedule: the first `used` of its rows of `stays`."""
    return stays[as_int64(pair.start) : as_int64(pair.start) + as_int64(used)]


@kernel_step
def best_saving(pair: Record, state: Record) -> float:
    """The most that one stay can earn per unit of size, to compare with a price.

    Multiplying the price by the size instead would overflow in a slot without backhaul.
    """
    return float(state.fees_at_stake * pair.fee / pair.size)


@kernel_step
def copy_stays(source: Records, target: Records) -> None:
    for number in range(len(source)):
        target[number] = source[number]


@kernel_step
def update_cost(stays: Records, size: float, update_price: Floats) -> float:
    """The cost of the fetches in `stays`, at one cell's update prices by slot."""
    price = 0.0
    for number in range(len(stays)):
        if stays[number].fetch != INITIAL:
            price += update_price[stays[number].fetch]
    return size * price


@kernel_step
def add_load(stays: Records, size: float, limits: Records) -> None:
    """Add `size` to one cell's `limits`, by slot and kind, wherever `stays` use them."""
    for number in range(len(stays)):
        fetch = as_int64(stays[at(number)].fetch)
        if fetch != INITIAL:
            limits[at(fetch), BACKHAUL].load += size
        for slot in range(max(fetch, 0), as_int64(stays[at(number)].last) + 1):
            limits[at(slot), CACHE].load += size


@kernel_step
def write_service_costs(
    pair: Record, entries: Records, age_cost: Floats, stays: Records, service_costs: Floats
) -> None:
    """Write what each entry would pay under `stays`, over a fresh copy, up to the pair's fee."""
    current = 0
    for number in range(len(entries) - 1, -1, -1):
        entry = entries[at(number)]
        while current < len(stays) and stays[at(current)].fetch > entry.deadline:
            current += 1
        service_cost = pair.fee
        if current < len(stays) and stays[at(current)].last >= entry.arrival:
            fetch, arrival = as_int64(stays[at(current)].fetch), as_int64(entry.arrival)
            if fetch == INITIAL:
                service_cost = min(service_cost, age_cost[as_int64(pair.initial_ageing) + arrival])
            else:
                service_cost = min(
                    service_cost, age_cost[as_int64(pair.ageing) + max(arrival - fetch, 0)]
                )
        service_costs[at(number)] = service_cost
