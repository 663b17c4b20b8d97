"""One sweep of the Lagrangian bound over a shard's pairs."""

import math

import numba
import numpy as np

from cacheplan.model.arrays import Floats
from cacheplan.solvers.engine.kernels.compiler import cube, index, kernel, step, vector
from cacheplan.solvers.engine.kernels.holdings import add_load, schedule_of, write_offers
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, LIMIT, Record, Records
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule
from cacheplan.solvers.engine.kernels.workspace import WORKSPACE, Workspace


@step
def _step_value(
    work: Workspace, pair: Record, last: int, stride: float, MOM: float, VF: float
) -> None:
    """Raise a group's value if no cell serves it, and lower it if several do."""
    entries = work.entries
    value = entries[last].value
    shortfall = 1.0 - (work.offers[last] < value)
    other = index(entries[last].sibling)
    while other != last:
        shortfall -= work.offers[other] < value
        other = index(entries[other].sibling)
    work.trend[last] = MOM * work.trend[last] + (1 - MOM) * shortfall
    move = stride * work.trend[last]
    moved = value + (value + VF) * move / (1 - min(move, 0.0))
    moved = max(0.0, min(pair.fee, moved))
    if moved != value:
        entries[last].value = moved
        other = index(entries[last].sibling)
        while other != last:
            entries[other].value = moved
            other = index(entries[other].sibling)


@kernel(WORKSPACE)
def rate_appeal(work: Workspace) -> None:
    """Cap what one stay of each pair can earn. At a higher price than that, the pair is skipped."""
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        most = 0.0
        for fetch in range(index(pair.begin), index(pair.end)):
            work.slots[fetch].settled = 0.0
        for position in range(index(pair.start), index(pair.stop)):
            entry = work.entries[position]
            arrival = index(entry.arrival)
            if pair.ageless:
                most += entry.count * pair.fee
                continue
            for fetch in range(max(0, arrival - index(pair.reach) + 1), index(entry.deadline) + 1):
                excess = work.excess[index(pair.ageing) + max(arrival - fetch, 0)]
                work.slots[fetch].settled += entry.count * (pair.fee - excess)
                most = max(most, work.slots[fetch].settled)
        work.state[number].appeal = math.inf if pair.initial_reach else most / pair.size


@kernel(WORKSPACE, cube(LIMIT), vector(np.float64), numba.float64, numba.float64, numba.float64)
def ascend(
    work: Workspace, limits: Records, cheapest_stay: Floats, stride: float, MOM: float, VF: float
) -> float:
    """Schedule each pair alone at the `limits`' prices, and add up the loads.

    Returns the shard's term of the bound, and then moves each group's value by one step.
    """
    total = 0.0
    for number in range(len(work.pairs)):
        pair, state = work.pairs[number], work.state[number]
        start, stop = index(pair.start), index(pair.stop)
        entries, here = work.entries[start:stop], limits[pair.cell]
        was_used, state.used = state.used, 0
        if state.appeal > cheapest_stay[pair.cell]:
            for slot in range(index(pair.begin), index(pair.end)):
                fetch_price = pair.size * (work.update_price + here[slot, BACKHAUL].price)
                work.slots[slot].fetch_price = fetch_price if pair.fetchable else math.inf
                work.slots[slot].hold_price = pair.size * here[slot, CACHE].price
            stays = work.stays[start:stop]
            cost, state.used = cheapest_schedule(pair, entries, work.excess, work.slots, stays)
            total += cost
        if state.used or was_used:
            schedule = schedule_of(pair, state, work.stays)
            add_load(schedule, pair.size, here)
            write_offers(pair, entries, work.excess, schedule, work.offers[start:stop])
        for position in range(start, stop):
            entry = work.entries[position]
            if index(entry.sibling) < position:  # the group's last entry: all its cells are done
                total -= entry.count * (pair.fee - entry.value)
                _step_value(work, pair, position, stride, MOM, state.least_step)
    return total
