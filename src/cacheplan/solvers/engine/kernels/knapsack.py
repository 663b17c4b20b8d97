"""The limits' side of the Lagrangian decomposition: a 0-1 knapsack for each cell, slot and kind."""

from typing import NamedTuple

import numba
import numpy as np

from cacheplan.base import REAL, Flags, Floats, Ints, as_int64, kernel_step, typed_kernel
from cacheplan.solvers.engine.kernels.layout import empty_layout
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, INITIAL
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
    by_cell: Ints  # the pairs of cell c are `by_cell[cell_start[c] : cell_start[c + 1]]`
    cell_start: Ints
    size: Floats  # in the same order
    capacity: Floats  # by cell, slot and kind
    ratio: Floats  # the same: about the least profit per unit of size that gets an item in
    divisor: float  # of whole sizes, or 0
    scale: Floats  # by pair and kind: the size of a step
    wanted: Flags  # by pair, slot and kind: the pair's schedule uses the limit
    packed: Flags  # the same: the limit's knapsack takes the pair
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
def _fill_table(sacks: Knapsacks, size: Floats, items: int, room: float) -> int:
    """`table[k, w]` is the most that the first k items of the core earn in w units of `room`.

    Returns the room in units. Sizes are rounded down to units, which can only raise the profit.
    """
    is_exact = room < _GRID * sacks.divisor
    unit = sacks.divisor if is_exact else room / _GRID
    width = as_int64(room / unit) if is_exact else _GRID
    for used in range(width + 1):
        sacks.table[0, used] = 0.0
    for item in range(items):
        place = sacks.core[item]
        units = sacks.units[item] = as_int64(min(size[place] / unit, width + 1.0))
        before, after, profit = sacks.table[item], sacks.table[item + 1], sacks.profit[place]
        for used in range(units):
            after[used] = before[used]
        without, best = before[units : width + 1], after[units : width + 1]
        for used in range(len(best)):
            best[used] = max(without[used], before[used] + profit)
    return width


@kernel_step
def _pack(work: Workspace, sacks: Knapsacks, cell: int, slot: int, kind: int) -> float:
    """At least the most profit that fits one limit. Leaves that packing in `packed`.

    As in Dembo and Hammer's reduction, an item whose profit is far from `ratio` times its size is
    in or out of any packing that beats the last one. Only the others, the core, are searched.
    """
    pairs = sacks.by_cell[sacks.cell_start[cell] : sacks.cell_start[cell + 1]]
    size, profit = sacks.size[sacks.cell_start[cell] :], sacks.profit
    capacity, ratio = sacks.capacity[cell, slot, kind], sacks.ratio[cell, slot, kind]
    relaxed, known, asked, offered = ratio * capacity, 0.0, 0.0, 0.0
    for place in range(len(pairs)):
        profit[place] = work.surcharge[pairs[place], slot, kind]
        margin = profit[place] - ratio * size[place]
        relaxed += max(margin, 0.0)
        asked += size[place] * (margin > 0)
        known += profit[place] * sacks.packed[pairs[place], slot, kind]
        offered += profit[place]
    if asked > capacity:
        sacks.ratio[cell, slot, kind] = 1.01 * ratio if ratio else offered / asked
    else:
        sacks.ratio[cell, slot, kind] = 0.99 * ratio

    spread, items, certain, room = relaxed - known, 0, 0.0, capacity * (1 + _ROUNDING)
    for place in range(len(pairs)):
        margin = profit[place] - ratio * size[place]
        if margin > spread:
            certain, room = certain + profit[place], room - size[place]
        sacks.core[items] = place
        items += (abs(margin) <= spread) & (profit[place] > 0)
    if spread <= 0 or room <= 0:
        return known
    width = _fill_table(sacks, size, items, room)
    best = certain + sacks.table[items, width]
    if best <= known:
        return known
    for place in range(len(pairs)):
        sacks.packed[pairs[place], slot, kind] = profit[place] - ratio * size[place] > spread
    for item in range(items - 1, -1, -1):
        if sacks.table[item + 1, width] > sacks.table[item, width]:
            sacks.packed[pairs[sacks.core[item]], slot, kind] = True
            width -= sacks.units[item]
    return float(best)


def _knapsacks_type() -> object:
    work = new_workspace(empty_layout(), np.eye(2))
    return numba.typeof(new_knapsacks(work, np.zeros((2, 2, 2)), np.zeros((2, 2, 2)), 0.0))


KNAPSACKS = _knapsacks_type()


@typed_kernel(WORKSPACE, KNAPSACKS)
def mark_wanted(work: Workspace, sacks: Knapsacks) -> None:
    for number in range(len(work.pairs)):
        wanted = sacks.wanted[number]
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
def pack_limits(work: Workspace, sacks: Knapsacks, step_size: float) -> float:
    """The most that the limits can collect in surcharges. Then each surcharge moves one step:

    up if its pair wants the limit and was not packed, and down if it was packed for nothing.
    """
    total = 0.0
    for kind in range(2):
        if sacks.scale[0, kind]:
            for cell in range(len(sacks.capacity)):
                for slot in range(sacks.capacity.shape[1]):
                    total += _pack(work, sacks, cell, slot, kind)
            for number in range(len(work.pairs)):
                move = step_size * sacks.scale[number, kind]
                for slot in range(sacks.capacity.shape[1]):
                    at = number, slot, kind
                    # The speck keeps a fading momentum away from the slow, subnormal numbers.
                    subgradient = 1.0 * sacks.wanted[at] - sacks.packed[at] + 1e-30
                    sacks.momentum[at] += (1 - _MOMENTUM) * (subgradient - sacks.momentum[at])
                    work.surcharge[at] = max(0.0, work.surcharge[at] + move * sacks.momentum[at])
    return total
