"""A best response: one pair's cheapest schedule, given the loads and offers of all the others."""

import math

from cacheplan.base import Ints, as_int64, kernel_step
from cacheplan.solvers.engine.kernels.holdings import add_load, copy_stays, own, schedule_of
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, Record, Records
from cacheplan.solvers.engine.kernels.schedule import can_begin, cheapest_schedule
from cacheplan.solvers.engine.kernels.workspace import Workspace

UNCHANGED = -1


@kernel_step
def uniform(work: Workspace) -> float:
    """A number in [0, 1), from the high bits of Knuth's 64-bit congruential generator."""
    work.random[0] = work.random[0] * 6364136223846793005 + 1442695040888963407
    return float((work.random[0] >> 32) * 2.0**-32 + 0.5)


@kernel_step
def draw_next(work: Workspace, order: Ints, turn: int) -> int:
    """One step of a shuffle: move a random one of the remaining items to `turn`."""
    other = turn + as_int64(uniform(work) * (len(order) - turn))
    order[turn], order[other] = order[other], order[turn]
    return as_int64(order[turn])


@kernel_step
def charge(limit: Record, size: float) -> float:
    """What `size` more adds to a limit's penalty.

    Each unit costs `max(0, price + penalty_weight * overload)` at the overload that it meets, as in
    an augmented Lagrangian, and each unit past the capacity also pays the overload price.
    """
    if size > limit.capacity:
        return math.inf
    overload = limit.load - limit.capacity
    first = limit.price + limit.penalty_weight * overload
    last = first + limit.penalty_weight * size
    if first >= 0.0:
        penalty = size * (first + last) / 2
    else:
        penalty = size * last * last / (2 * (last - first)) if last > 0.0 else 0.0
    past = min(size, overload + size)
    return float(penalty + limit.overload_price * past if past > 0.0 else penalty)


@kernel_step
def _set_prices(work: Workspace, pair: Record, here: Records, noise: float) -> int:
    """Returns the first slot that needs them."""
    size, update_price = pair.size, work.update_price[pair.cell]
    least = size * work.least_update_price[pair.cell]
    for slot in range(as_int64(pair.end) - 1, as_int64(pair.begin) - 1, -1):
        cache, backhaul, prices = here[slot, CACHE], here[slot, BACKHAUL], work.slots[slot]
        price = update_price[slot]
        price += noise * (2 * uniform(work) - 1) * (price + backhaul.price + cache.price)
        price = max(0.0, size * price + charge(backhaul, size))
        prices.fetch_price = price if slot >= pair.release else math.inf
        prices.hold_price = charge(cache, size)
        if can_begin(pair, work.slots, slot, least):
            return slot
    return as_int64(pair.begin)


@kernel_step
def best_response(work: Workspace, number: int, here: Records, noise: float) -> int:
    """Put the pair's best schedule in `new_stays` and in the loads of its cell's limits, `here`.

    Returns its number of stays, or UNCHANGED. `noise` shakes each fetch price by that share.
    """
    pair = work.pairs[number]
    schedule = schedule_of(pair, work.state[number].used, work.stays)
    add_load(schedule, -pair.size, here)
    begin, new = _set_prices(work, pair, here, noise), work.new_stays
    _, count = cheapest_schedule(pair, own(pair, work.entries), work.excess, work.slots, begin, new)
    add_load(new[:count], pair.size, here)
    if count != len(schedule):
        return count
    for stay in range(count):
        if new[stay].fetch != schedule[stay].fetch or new[stay].last != schedule[stay].last:
            return count
    return UNCHANGED


@kernel_step
def take_response(work: Workspace, pair: Record, state: Record, count: int) -> None:
    state.used = count
    copy_stays(work.new_stays[:count], own(pair, work.stays))
