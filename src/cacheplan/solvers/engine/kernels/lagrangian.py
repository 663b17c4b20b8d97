"""One sweep of the Lagrangian bound over a shard's contents."""

import math

import numpy as np

from cacheplan.base import REAL, Floats, Ints, as_int64, cube, kernel_step, typed_kernel, vector
from cacheplan.solvers.engine.kernels.records import ALONE, BACKHAUL, CACHE, LIMIT, Record, Records
from cacheplan.solvers.engine.kernels.schedule import can_begin, cheapest_schedule
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    add_load,
    own,
    schedule_of,
    write_offers,
)

_MOMENTUM = 0.45


@typed_kernel(WORKSPACE)
def cap_savings(work: Workspace) -> None:
    """Cap what one stay of each pair can earn. At a higher price than that, the pair is skipped.

    Each entry's value must still be its fee.
    """
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        most = 0.0
        for fetch in range(as_int64(pair.begin), as_int64(pair.end)):
            work.slots[fetch].stake = 0.0
        for position in range(as_int64(pair.start), as_int64(pair.stop)):
            entry = work.entries[position]
            arrival = as_int64(entry.arrival)
            if pair.ageless:
                most += entry.count * entry.value
                continue
            for fetch in range(
                max(0, arrival - as_int64(pair.reach) + 1), as_int64(entry.deadline) + 1
            ):
                excess = work.excess[as_int64(pair.ageing) + max(arrival - fetch, 0)]
                work.slots[fetch].stake += entry.count * max(0.0, entry.value - excess)
                most = max(most, work.slots[fetch].stake)
        work.state[number].best_saving = math.inf if pair.initial_reach else most / pair.size


@kernel_step
def _move_multiplier(group: Record, step_size: float) -> None:
    """Raise a group's multiplier if no cell served it, and lower it if several did."""
    group.momentum += (1 - _MOMENTUM) * (1.0 - group.served - group.momentum)
    move = step_size * group.momentum
    # A move down undoes the same move up: times 1 + x, or divided by it.
    change = (group.multiplier + group.least_step) * move / (1 - min(move, 0.0))
    group.multiplier = max(0.0, min(group.fee, group.multiplier + change))


@kernel_step
def _set_prices(work: Workspace, number: int, here: Records) -> int:
    """Returns the first slot that needs them."""
    pair = work.pairs[number]
    size, update_price = pair.size, work.update_price[pair.cell]
    least = size * work.least_update_price[pair.cell]
    for slot in range(as_int64(pair.end) - 1, as_int64(pair.begin) - 1, -1):
        cache, backhaul, prices = here[slot, CACHE], here[slot, BACKHAUL], work.slots[slot]
        can_fetch = (slot >= pair.release) & (size <= backhaul.capacity)
        prices.fetch_price = size * (update_price[slot] + backhaul.price) if can_fetch else math.inf
        prices.hold_price = size * cache.price if size <= cache.capacity else math.inf
        if len(work.surcharge):
            prices.fetch_price += work.surcharge[number, slot, BACKHAUL]
            prices.hold_price += work.surcharge[number, slot, CACHE]
        if can_begin(pair, work.slots, slot, least):
            return slot
    return as_int64(pair.begin)


@kernel_step
def _set_values(work: Workspace, pair: Record) -> None:
    if len(work.groups):
        for position in range(as_int64(pair.start), as_int64(pair.stop)):
            entry = work.entries[position]
            multiplier = work.groups[max(entry.group, 0)].multiplier
            entry.value = entry.value if entry.group == ALONE else multiplier


@kernel_step
def _record_schedule(work: Workspace, pair: Record, used: int, here: Records) -> None:
    entries, offers = own(pair, work.entries), own(pair, work.offers)
    schedule = schedule_of(pair, used, work.stays)
    add_load(schedule, pair.size, here)
    write_offers(pair, entries, work.excess, schedule, offers)
    if len(work.groups):
        for place in range(len(entries)):
            entry = entries[place]
            serves = (entry.group != ALONE) & (offers[place] < entry.value)
            work.groups[max(entry.group, 0)].served += serves


@typed_kernel(WORKSPACE, vector(np.int32), cube(LIMIT), vector(np.float64), REAL)
def ascend(
    work: Workspace, chosen: Ints, limits: Records, cheapest_stay: Floats, step_size: float
) -> float:
    """Move the `chosen` contents' multipliers, and schedule each of their pairs alone.

    Adds the loads to `limits`, and returns the contents' part of the Lagrangian at its prices.
    """
    total = 0.0
    for run in chosen:
        content = work.contents[run]
        term = content.lone_fees
        for number in range(as_int64(content.first_group), as_int64(content.stop_group)):
            group = work.groups[number]
            if step_size:
                _move_multiplier(group, step_size)
            group.served = 0
            term += group.count * group.multiplier
        for number in range(as_int64(content.start), as_int64(content.stop)):
            pair, state = work.pairs[number], work.state[number]
            was_used, state.used = state.used, 0
            if state.best_saving > cheapest_stay[pair.cell]:
                begin = _set_prices(work, number, limits[pair.cell])
                _set_values(work, pair)
                entries, stays = own(pair, work.entries), own(pair, work.stays)
                cost, state.used = cheapest_schedule(
                    pair, entries, work.excess, work.slots, begin, stays
                )
                term += cost
            if state.used or was_used:
                _record_schedule(work, pair, as_int64(state.used), limits[pair.cell])
        content.term = term
        total += term
    return total
