"""A sweep of best responses, and the tally of the plan that it leaves."""

import math

import numpy as np

from cacheplan.base import (
    INTEGER,
    REAL,
    Flags,
    Floats,
    Ints,
    as_int64,
    cube,
    matrix,
    typed_kernel,
    vector,
)
from cacheplan.solvers.engine.kernels.holdings import add_load, schedule_of, update_cost
from cacheplan.solvers.engine.kernels.records import ALONE, LIMIT, Records
from cacheplan.solvers.engine.kernels.response import (
    UNCHANGED,
    best_response,
    draw_next,
    take_response,
)
from cacheplan.solvers.engine.kernels.sharing import announce, two_best_offers
from cacheplan.solvers.engine.kernels.workspace import WORKSPACE, Workspace

# Pairs are visited in runs of neighbours in memory, once there are too many for the CPU's cache.
_PAIRS_IN_CACHE, _RUN = 4096, 32


@typed_kernel(WORKSPACE, matrix(np.float64), vector(np.bool_))
def mark_promising(work: Workspace, stay_price: Floats, promising: Flags) -> None:
    """Mark the pairs that hold a copy, or could pay `stay_price` in some slot of their span."""
    for number in range(len(work.pairs)):
        pair, state = work.pairs[number], work.state[number]
        cheapest = math.inf
        for slot in range(as_int64(pair.begin), as_int64(pair.end)):
            cheapest = min(cheapest, stay_price[pair.cell, slot])
        promising[number] = state.used > 0 or state.best_saving > cheapest


@typed_kernel(WORKSPACE, vector(np.int32), vector(np.int32), cube(LIMIT), INTEGER, REAL, REAL)
def respond(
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
    for turn in range(len(runs)):
        start = draw_next(work, runs, turn)
        for number in chosen[start : start + length]:
            pair, state = work.pairs[number], work.state[number]
            here = limits[as_int64(pair.cell) - first_cell]
            count = best_response(work, as_int64(number), here, noise)
            if count != UNCHANGED:
                take_response(work, pair, state, count)
                announce(work, pair, state, radius)
                changed += 1
    return changed


@typed_kernel(WORKSPACE, cube(LIMIT))
def tally(work: Workspace, limits: Records) -> float:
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
                    (entry.group == ALONE) * entry.count * min(work.offers[position], entry.value)
                )
        for number in range(as_int64(content.first_group), as_int64(content.stop_group)):
            group = work.groups[number]
            cost += group.count * two_best_offers(work, group)[0]
        content.cost = cost
        total += cost
    return total
