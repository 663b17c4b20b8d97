"""The knapsack subproblems of the Lagrangian decomposition: one for each cell, slot and kind.

Sizes are counted in whole units. The most that the first k items earn in w units is

    table[k, w] = max(table[k - 1, w], table[k - 1, w - units[k]] + profit[k])
"""

from typing import NamedTuple

import numba
import numpy as np

from cacheplan.base import REAL, Flags, Floats, Ints, as_int64, kernel_step, typed_kernel
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, INITIAL, empty_tables
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    new_workspace,
    schedule_of,
)

_GRID = 256  # the most units into which a knapsack's room is cut
_MOMENTUM = 0.85
_ROUNDING = 1e-13


class Knapsacks(NamedTuple):
    """The items, capacities and latest packings of all knapsacks, and scratch space."""

    by_cell: Ints  # the pairs of cell c are `by_cell[cell_start[c] : cell_start[c + 1]]`
    cell_start: Ints
    size: Floats  # in the same order
    capacity: Floats  # by cell, slot and kind
    ratio: Floats  # likewise: about the least profit per unit of size that gets an item in
    divisor: float  # of whole sizes, or 0
    scale: Floats  # by pair and kind: the size of a step
    wanted: Flags  # by pair, slot and kind: the pair's schedule uses the limit
    packed: Flags  # likewise: the limit's knapsack takes the pair
    momentum: Floats
    profit: Floats  # scratch from here on
    core: Ints
    units: Ints
    table: Floats


def new_knapsacks(work: Workspace, capacity: Floats, ratio: Floats, divisor: float) -> Knapsacks:
    cell, shape = work.pairs["cell"], (len(work.pairs), *capacity.shape[1:])
    by_cell = np.argsort(cell, kind="stable").astype(np.int32)
    most = np.bincount(cell).max(initial=0)
    return Knapsacks(
        by_cell=by_cell,
        cell_start=np.searchsorted(cell[by_cell], np.arange(len(capacity) + 1)).astype(np.int32),
        size=work.pairs["size"][by_cell],
        capacity=capacity,
        ratio=ratio.copy(),
        divisor=divisor,
        scale=np.zeros((len(cell), 2)),
        wanted=np.zeros(shape, np.bool_),
        packed=np.zeros(shape, np.bool_),
        momentum=np.zeros(shape),
        profit=np.zeros(most),
        core=np.zeros(most, np.int32),
        units=np.zeros(most, np.int32),
        table=np.zeros((most + 1, _GRID + 1)),
    )


@kernel_step
def _fill_table(knapsacks: Knapsacks, size: Floats, items: int, room: float) -> int:
    """Fill `table` for the first `items` of the core, and return `room` in units.

    Sizes are rounded down to units, which can only raise the profit.
    """
    is_exact = room < _GRID * knapsacks.divisor
    unit = knapsacks.divisor if is_exact else room / _GRID
    width = as_int64(room / unit) if is_exact else _GRID
    for used in range(width + 1):
        knapsacks.table[0, used] = 0.0
    for item in range(items):
        place = knapsacks.core[item]
        units = knapsacks.units[item] = as_int64(min(size[place] / unit, width + 1.0))
        before, after, profit = (
            knapsacks.table[item],
            knapsacks.table[item + 1],
            knapsacks.profit[place],
        )
        for used in range(units):
            after[used] = before[used]
        without, best = before[units : width + 1], after[units : width + 1]
        for used in range(len(best)):
            best[used] = max(without[used], before[used] + profit)
    return width


@kernel_step
def _pack(work: Workspace, knapsacks: Knapsacks, cell: int, slot: int, kind: int) -> float:
    """Solve one limit's knapsack into `packed`, and return an upper bound on its profit.

    As in Dembo and Hammer's reduction, an item whose profit is far from `ratio` times its size is
    in or out of any packing that beats the last one. Only the others, the core, are searched.
    """
    pairs = knapsacks.by_cell[knapsacks.cell_start[cell] : knapsacks.cell_start[cell + 1]]
    size, profit = knapsacks.size[knapsacks.cell_start[cell] :], knapsacks.profit
    capacity, ratio = knapsacks.capacity[cell, slot, kind], knapsacks.ratio[cell, slot, kind]
    relaxed, incumbent, wanted_size, total_profit = ratio * capacity, 0.0, 0.0, 0.0
    for place in range(len(pairs)):
        profit[place] = work.knapsack_price[pairs[place], slot, kind]
        margin = profit[place] - ratio * size[place]
        relaxed += max(margin, 0.0)
        wanted_size += size[place] * (margin > 0)
        incumbent += profit[place] * knapsacks.packed[pairs[place], slot, kind]
        total_profit += profit[place]
    if wanted_size > capacity:
        knapsacks.ratio[cell, slot, kind] = 1.01 * ratio if ratio else total_profit / wanted_size
    else:
        knapsacks.ratio[cell, slot, kind] = 0.99 * ratio

    gap, items, fixed_profit, room = relaxed - incumbent, 0, 0.0, capacity * (1 + _ROUNDING)
    for place in range(len(pairs)):
        margin = profit[place] - ratio * size[place]
        if margin > gap:
            fixed_profit, room = fixed_profit + profit[place], room - size[place]
        knapsacks.core[items] = place
        items += (abs(margin) <= gap) & (profit[place] > 0)
    if gap <= 0 or room <= 0:
        return incumbent
    width = _fill_table(knapsacks, size, items, room)
    best = fixed_profit + knapsacks.table[items, width]
    if best <= incumbent:
        return incumbent
    for place in range(len(pairs)):
        knapsacks.packed[pairs[place], slot, kind] = profit[place] - ratio * size[place] > gap
    for item in range(items - 1, -1, -1):
        if knapsacks.table[item + 1, width] > knapsacks.table[item, width]:
            knapsacks.packed[pairs[knapsacks.core[item]], slot, kind] = True
            width -= knapsacks.units[item]
    return float(best)


def _knapsacks_type() -> object:
    work = new_workspace(empty_tables(), np.eye(2))
    return numba.typeof(new_knapsacks(work, np.zeros((2, 2, 2)), np.zeros((2, 2, 2)), 0.0))


KNAPSACKS = _knapsacks_type()


@typed_kernel(WORKSPACE, KNAPSACKS)
def mark_wanted(work: Workspace, knapsacks: Knapsacks) -> None:
    """Mark the limits that each pair's schedule uses."""
    for number in range(len(work.pairs)):
        wanted = knapsacks.wanted[number]
        for slot in range(len(wanted)):
            wanted[slot, CACHE] = wanted[slot, BACKHAUL] = False
        stays = schedule_of(work.pairs[number], work.state[number].used, work.stays)
        for stay in range(len(stays)):
            fetch = as_int64(stays[stay].fetch)
            if fetch != INITIAL:
                wanted[fetch, BACKHAUL] = True
            for slot in range(max(fetch, 0), as_int64(stays[stay].last) + 1):
                wanted[slot, CACHE] = True


@typed_kernel(WORKSPACE, KNAPSACKS, REAL)
def pack_limits(work: Workspace, knapsacks: Knapsacks, step_size: float) -> float:
    """Solve every knapsack, return their total profit, and take a subgradient step on the prices.

    A price rises if its pair uses the limit and was not packed, and falls in the opposite case.
    """
    total = 0.0
    for kind in range(2):
        if knapsacks.scale[0, kind]:
            for cell in range(len(knapsacks.capacity)):
                for slot in range(knapsacks.capacity.shape[1]):
                    total += _pack(work, knapsacks, cell, slot, kind)
            for number in range(len(work.pairs)):
                move = step_size * knapsacks.scale[number, kind]
                for slot in range(knapsacks.capacity.shape[1]):
                    at = number, slot, kind
                    # The 1e-30 keeps a decaying momentum away from the slow, subnormal numbers.
                    subgradient = 1.0 * knapsacks.wanted[at] - knapsacks.packed[at] + 1e-30
                    knapsacks.momentum[at] += (1 - _MOMENTUM) * (
                        subgradient - knapsacks.momentum[at]
                    )
                    work.knapsack_price[at] = max(
                        0.0, work.knapsack_price[at] + move * knapsacks.momentum[at]
                    )
    return total
