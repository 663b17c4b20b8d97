"""A sweep of best responses, and the tally of the plan that it leaves."""

import numpy as np

from cacheplan.model.arrays import Ints
from cacheplan.solvers.engine.kernels.compiler import INTEGER, REAL, cube, index, kernel, vector
from cacheplan.solvers.engine.kernels.holdings import add_load, count_fetches, schedule_of
from cacheplan.solvers.engine.kernels.records import LIMIT, Records
from cacheplan.solvers.engine.kernels.response import (
    UNCHANGED,
    best_response,
    draw_next,
    take_response,
)
from cacheplan.solvers.engine.kernels.sharing import announce
from cacheplan.solvers.engine.kernels.workspace import WORKSPACE, Workspace


@kernel(WORKSPACE, vector(np.int32), cube(LIMIT), INTEGER, REAL, REAL)
def respond(
    work: Workspace, order: Ints, limits: Records, first_cell: int, noise: float, give: float
) -> int:
    """Visit the pairs of `order` at random, and count those that change.

    `limits` start at `first_cell`. Their loads follow each change.
    """
    changed = 0
    for turn in range(len(order)):
        number = draw_next(work, order, turn)
        pair, state = work.pairs[number], work.state[number]
        here = limits[index(pair.cell) - first_cell]
        count = best_response(work, pair, index(state.used), here, noise)
        if count != UNCHANGED:
            take_response(work, pair, state, count)
            announce(work, pair, state, give)
            changed += 1
    return changed


@kernel(WORKSPACE, cube(LIMIT))
def tally(work: Workspace, limits: Records) -> float:
    """Add the plan's loads to `limits`, and its fetches and entries up. Needs true values."""
    cost = 0.0
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        schedule = schedule_of(pair, work.state[number].used, work.stays)
        add_load(schedule, pair.size, limits[pair.cell])
        cost += work.update_price * pair.size * count_fetches(schedule)
        for position in range(index(pair.start), index(pair.stop)):
            entry = work.entries[position]
            if index(entry.sibling) <= position:
                cost += entry.count * min(work.offers[position], entry.value)
    return cost
