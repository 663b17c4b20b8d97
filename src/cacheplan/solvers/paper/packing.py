"""Greedy loops that take what fits, in order, and skip the rest."""

import numpy as np

from cacheplan.base import Flags, Floats, Ints, as_int64, matrix, typed_kernel, vector
from cacheplan.model import Problem, Stays
from cacheplan.solvers.capacity import capacities

DROP, KEEP, FETCH = 0, 1, 2


def usable_capacities(problem: Problem) -> tuple[Floats, Floats]:
    """The cache and backhaul capacities that a plan may use, by cell and slot."""
    cache, backhaul = np.moveaxis(capacities(problem).safe, 2, 0).copy()
    return cache, backhaul


def first_fit(problem: Problem, stays: Stays) -> Stays:
    """Take each of `stays`, in order, if it fits beside those taken before it."""
    cell, fetch_slot, last_slot = (
        np.array(column, np.int32) for column in (stays.cell, stays.fetch_slot, stays.last_slot)
    )
    size, taken = problem.arrays.size[stays.content], np.zeros(len(cell), np.bool_)
    held, fetched = np.zeros((2, len(problem.arrays.cell_names), problem.slots))
    cache, backhaul = usable_capacities(problem)
    _take_stays(cell, fetch_slot, last_slot, size, cache, backhaul, held, fetched, taken)
    return stays.take(taken)


@typed_kernel(
    *[vector(np.int32)] * 3, vector(np.float64), *[matrix(np.float64)] * 4, vector(np.bool_)
)
def _take_stays(
    cells: Ints,
    fetch_slot: Ints,
    last_slot: Ints,
    sizes: Floats,
    cache: Floats,
    backhaul: Floats,
    held: Floats,
    fetched: Floats,
    taken: Flags,
) -> None:
    for stay in range(len(cells)):
        cell, size, fetch = cells[stay], sizes[stay], as_int64(fetch_slot[stay])
        first, stop = max(fetch, 0), as_int64(last_slot[stay]) + 1
        fits = fetch < 0 or fetched[cell, first] + size <= backhaul[cell, first]
        for slot in range(first, stop):
            fits = fits and held[cell, slot] + size <= cache[cell, slot]
        if fits:
            taken[stay] = True
            if fetch >= 0:
                fetched[cell, first] += size
            for slot in range(first, stop):
                held[cell, slot] += size


@typed_kernel(
    vector(np.int32), *[vector(np.float64)] * 3, *[vector(np.bool_)] * 2, vector(np.int32)
)
def fill_slot(
    cells: Ints,
    sizes: Floats,
    cache: Floats,
    backhaul: Floats,
    wants_fetch: Flags,
    has_copy: Flags,
    action: Ints,
) -> None:
    """Choose each content's `action` in one slot. Contents come cell by cell, by priority."""
    held = fetched = 0.0
    for number in range(len(cells)):
        cell, size = cells[number], sizes[number]
        if number and cell != cells[number - 1]:
            held = fetched = 0.0
        action[number] = DROP
        if held + size <= cache[cell]:
            if wants_fetch[number] and fetched + size <= backhaul[cell]:
                action[number] = FETCH
                held, fetched = held + size, fetched + size
            elif has_copy[number]:
                action[number] = KEEP
                held += size
