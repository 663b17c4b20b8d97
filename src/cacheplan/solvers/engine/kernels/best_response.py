"""Best responses: each pair's cheapest schedule, given the schedules of all the others."""

import numpy as np

from cacheplan.base import (
    INTEGER,
    REAL,
    Flags,
    Floats,
    Ints,
    as_bool,
    as_int64,
    cube,
    kernel_step,
    matrix,
    typed_kernel,
    vector,
)
from cacheplan.solvers.engine.kernels.intrinsics import prefetch
from cacheplan.solvers.engine.kernels.records import (
    LIMIT,
    SINGLE_CELL,
    Record,
    Records,
)
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule
from cacheplan.solvers.engine.kernels.sharing import publish_schedule, two_cheapest
from cacheplan.solvers.engine.kernels.slot_prices import CellPrices, uniform
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    add_load,
    best_saving,
    copy_stays,
    rows_of,
    schedule_of,
    update_cost,
)

UNCHANGED = -1


@kernel_step
def draw_next(work: Workspace, order: Ints, position: int) -> int:
    """Take one step of a shuffle: move a random remaining item to `position`, and return it."""
    other = position + as_int64(uniform(work.random) * (len(order) - position))
    order[position], order[other] = order[other], order[position]
    return as_int64(order[position])


@kernel_step
def best_response(work: Workspace, number: int, cell_limits: Records, noise: float) -> int:
    """Write a pair's best schedule to `new_stays`, and update the loads in `cell_limits`.

    Returns its number of stays, or UNCHANGED. Each fetch price is perturbed by up to the share
    `noise`.
    """
    pair = work.pairs[number]
    schedule = schedule_of(pair, work.state[number].used, work.stays)
    add_load(schedule, -pair.size, cell_limits)
    prices = CellPrices(
        cell_limits,
        work.update_price[pair.cell],
        work.least_update_price[pair.cell],
        work.knapsack_price[0],
        as_bool(True),
        noise,
        work.random,
    )
    entries, new = rows_of(pair, work.entries), work.new_stays
    _, count = cheapest_schedule(
        pair, entries, work.age_cost, prices, work.prefix, work.copies, new
    )
    add_load(new[:count], pair.size, cell_limits)
    if count != len(schedule):
        return count
    for stay in range(count):
        if new[stay].fetch != schedule[stay].fetch or new[stay].last != schedule[stay].last:
            return count
    return UNCHANGED


@kernel_step
def apply_response(work: Workspace, pair: Record, state: Record, count: int) -> None:
    """Make the `count` stays in `new_stays` the pair's schedule."""
    state.used = count
    copy_stays(work.new_stays[:count], rows_of(pair, work.stays))


# Pairs are visited in runs of neighbours in memory, once there are too many for the CPU's cache.
_PAIRS_IN_CACHE, _RUN = 4096, 32


@kernel_step
def _prefetch_pairs(work: Workspace, order: Ints, place: int) -> None:
    """Start loading the pairs that come after `place` in `order` into the CPU's cache."""
    later, following = order[min(place + 3, len(order) - 1)], order[min(place + 1, len(order) - 1)]
    prefetch(work.pairs, later)
    prefetch(work.state, later)
    start = work.pairs[following].start
    prefetch(work.entries, start)
    prefetch(work.entries, start + 3)
    prefetch(work.stays, start)


@typed_kernel(WORKSPACE, matrix(np.float64), vector(np.float64), vector(np.bool_))
def mark_promising(
    work: Workspace, stay_price: Floats, least_price: Floats, promising: Flags
) -> None:
    """Mark the pairs that hold a copy, or could pay `stay_price` in some slot of their span."""
    for number in range(len(work.pairs)):
        pair, state = work.pairs[number], work.state[number]
        saving, slot = best_saving(pair, state), as_int64(pair.begin)
        if saving <= least_price[pair.cell]:
            slot = as_int64(pair.end)
        while slot < pair.end and saving <= stay_price[pair.cell, slot]:
            slot += 1
        promising[number] = (state.used > 0) | (slot < pair.end)


@typed_kernel(WORKSPACE, vector(np.int32), vector(np.int32), cube(LIMIT), INTEGER, REAL, REAL)
def sweep_responses(
    work: Workspace,
    chosen: Ints,
    runs: Ints,
    limits: Records,
    first_cell: int,
    noise: float,
    radius: float,
) -> int:
    """Visit the `chosen` pairs in a random order, and count those that change.

    `runs` is scratch, as long as `chosen`. `limits` start at `first_cell`; their loads are kept.
    """
    length = _RUN if len(chosen) > _PAIRS_IN_CACHE else 1
    runs = runs[: (len(chosen) + length - 1) // length]
    for run in range(len(runs)):
        runs[run] = run * length
    changed = 0
    for position in range(len(runs)):
        start = draw_next(work, runs, position)
        for place in range(start, min(start + length, len(chosen))):
            number = chosen[place]
            _prefetch_pairs(work, chosen, place)
            pair, state = work.pairs[number], work.state[number]
            cell_limits = limits[as_int64(pair.cell) - first_cell]
            count = best_response(work, as_int64(number), cell_limits, noise)
            if count != UNCHANGED:
                apply_response(work, pair, state, count)
                publish_schedule(work, pair, state, radius)
                changed += 1
    return changed


@typed_kernel(WORKSPACE, cube(LIMIT))
def recount(work: Workspace, limits: Records) -> float:
    """Add the plan's loads to `limits`, and return the cost of its fetches and its entries."""
    total = 0.0
    for run in range(len(work.contents)):
        content, cost = work.contents[run], 0.0
        for number in range(as_int64(content.start), as_int64(content.stop)):
            pair = work.pairs[number]
            schedule = schedule_of(pair, work.state[number].used, work.stays)
            add_load(schedule, pair.size, limits[pair.cell])
            cost += update_cost(schedule, pair.size, work.update_price[pair.cell])
            for position in range(as_int64(pair.start), as_int64(pair.stop)):
                entry = work.entries[position]
                cost += (
                    (entry.group == SINGLE_CELL)
                    * entry.count
                    * min(work.service_costs[position], entry.value)
                )
        for number in range(as_int64(content.first_group), as_int64(content.stop_group)):
            group = work.groups[number]
            cost += group.count * two_cheapest(work, group)[0]
        content.cost = cost
        total += cost
    return total
