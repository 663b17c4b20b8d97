"""Best responses: each pair in turn takes its cheapest schedule, given all the others."""

import math

import numba
import numpy as np

from cacheplan.model.arrays import Ints
from cacheplan.solvers.engine.kernels.compiler import cube, index, kernel, step, vector
from cacheplan.solvers.engine.kernels.holdings import add_load, schedule_of, write_offers
from cacheplan.solvers.engine.kernels.records import (
    BACKHAUL,
    CACHE,
    INITIAL,
    LIMIT,
    Record,
    Records,
)
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule
from cacheplan.solvers.engine.kernels.workspace import WORKSPACE, Workspace


@step
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """Knuth's 64-bit congruential generator: the next state, and a number in [0, 1)."""
    state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return state, index(state >> np.uint64(32)) * 2.0**-32


@step
def _write_prices(
    work: Workspace, pair: Record, here: Records, noise: float, random: np.uint64
) -> np.uint64:
    for slot in range(index(pair.begin), index(pair.end)):
        cache, backhaul = here[slot, CACHE], here[slot, BACKHAUL]
        random, draw = _uniform(random)
        jitter = noise * (2 * draw - 1) * (work.update_price + backhaul.price + cache.price)
        price = pair.size * (work.update_price + jitter) + _charge(backhaul, pair.size)
        work.slots[slot].fetch_price = max(0.0, price) if pair.fetchable else math.inf
        work.slots[slot].hold_price = _charge(cache, pair.size)
    return random


@step
def _charge(limit: Record, size: float) -> float:
    """What `size` more adds to a limit's penalty.

    Each unit costs `max(0, price + stiffness * overload)` at the overload that it meets, as in an
    augmented Lagrangian, and each unit past the capacity also pays the fine.
    """
    overload = limit.load - limit.capacity
    first = limit.price + limit.stiffness * overload
    last = first + limit.stiffness * size
    if first >= 0.0:
        charge = size * (first + last) / 2
    else:
        charge = size * last * last / (2 * (last - first)) if last > 0.0 else 0.0
    past = min(size, overload + size)
    return float(charge + limit.fine * past if past > 0.0 else charge)


@step
def _differ(these: Records, those: Records) -> bool:
    if len(these) != len(those):
        return True
    for number in range(len(these)):
        if these[number].fetch != those[number].fetch or these[number].last != those[number].last:
            return True
    return False


@step
def _switch(work: Workspace, pair: Record, state: Record, used: int) -> None:
    """Give a pair the schedule in `new_stays`, and tell the cells that share its requests."""
    start, stop = index(pair.start), index(pair.stop)
    state.used = used
    schedule = schedule_of(pair, state, work.stays)
    for number in range(used):
        schedule[number] = work.new_stays[number]
    write_offers(pair, work.entries[start:stop], work.excess, schedule, work.new_offers)
    for position in range(start, stop):
        if work.offers[position] != work.new_offers[position - start]:
            work.offers[position] = work.new_offers[position - start]
            _share_offers(work, position, pair.fee)


@step
def _share_offers(work: Workspace, position: int, fee: float) -> None:
    """Set each value in a group to the best offer of the group's other cells, or of the cloud."""
    best = second = fee
    member = position
    while True:
        second = min(second, max(best, work.offers[member]))
        best = min(best, work.offers[member])
        member = index(work.entries[member].sibling)
        if member == position:
            break
    while True:
        work.entries[member].value = second if work.offers[member] == best else best
        member = index(work.entries[member].sibling)
        if member == position:
            break


@kernel(WORKSPACE)
def adopt_schedules(work: Workspace) -> None:
    """Make the stored schedules the current plan: each entry's value is its best other offer."""
    for number in range(len(work.pairs)):
        pair, state = work.pairs[number], work.state[number]
        start, stop = index(pair.start), index(pair.stop)
        state.idle = state.sleep = 0
        schedule = schedule_of(pair, state, work.stays)
        write_offers(pair, work.entries[start:stop], work.excess, schedule, work.offers[start:stop])
        for position in range(start, stop):
            if index(work.entries[position].sibling) < position:
                _share_offers(work, position, pair.fee)


@kernel(WORKSPACE, cube(LIMIT))
def tally(work: Workspace, limits: Records) -> float:
    """Add the current plan's loads to `limits`, and return its cost over all-fresh service."""
    cost = 0.0
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        schedule = schedule_of(pair, work.state[number], work.stays)
        add_load(schedule, pair.size, limits[pair.cell])
        for stay in range(len(schedule)):
            if schedule[stay].fetch != INITIAL:
                cost += work.update_price * pair.size
        for position in range(index(pair.start), index(pair.stop)):
            entry = work.entries[position]
            if index(entry.sibling) <= position:
                cost -= entry.count * (pair.fee - min(work.offers[position], entry.value))
    return cost


@kernel(
    WORKSPACE, vector(np.int32), cube(LIMIT), numba.int64, numba.float64, numba.int64, numba.uint64
)
def respond(
    work: Workspace,
    order: Ints,
    limits: Records,
    first_cell: int,
    noise: float,
    longest_sleep: int,
    seed: int,
) -> int:
    """Shuffle `order` and visit its pairs. `limits` start at `first_cell`; their loads are kept.

    Returns how many schedules changed. A pair that keeps its schedule sleeps ever longer.
    """
    random = np.uint64(seed)
    changed = 0
    for turn in range(len(order)):
        random, draw = _uniform(random)
        other = turn + index(draw * (len(order) - turn))
        order[turn], order[other] = order[other], order[turn]
        pair, state = work.pairs[order[turn]], work.state[order[turn]]
        if state.sleep and longest_sleep:
            state.sleep -= 1
            continue
        here = limits[index(pair.cell) - first_cell]
        add_load(schedule_of(pair, state, work.stays), -pair.size, here)
        random = _write_prices(work, pair, here, noise, random)
        entries = work.entries[index(pair.start) : index(pair.stop)]
        _, used = cheapest_schedule(pair, entries, work.excess, work.slots, work.new_stays)
        if _differ(work.new_stays[:used], schedule_of(pair, state, work.stays)):
            _switch(work, pair, state, used)
            state.idle = 0
            changed += 1
        else:
            state.idle = min(index(state.idle) + 1, 2 * longest_sleep)
            random, draw = _uniform(random)
            state.sleep = index(0.5 * state.idle * draw + 0.5)
        add_load(schedule_of(pair, state, work.stays), pair.size, here)
    return changed
