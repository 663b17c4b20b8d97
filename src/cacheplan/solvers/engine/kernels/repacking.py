"""Repacking, a large neighbourhood search that improves a feasible plan.

A *trial* turns the limits of a few slots of one cell into penalties, and raises those until they
are hard again. That finds the swaps and chains of evictions which single best responses cannot
make. A trial is kept if it ends feasible and no dearer or, as in simulated annealing, by chance if
it is dearer by about the temperature.
"""

import math

import numpy as np

from cacheplan.base import INTEGER, REAL, Ints, as_int64, cube, kernel_step, typed_kernel, vector
from cacheplan.solvers.engine.kernels.best_response import (
    UNCHANGED,
    apply_response,
    best_response,
    draw_next,
)
from cacheplan.solvers.engine.kernels.records import LIMIT, UNTOUCHED, Records
from cacheplan.solvers.engine.kernels.sharing import publish_schedule
from cacheplan.solvers.engine.kernels.slot_prices import uniform
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    copy_stays,
    rows_of,
    schedule_of,
    update_cost,
    write_service_costs,
)

_EXTRA_SWEEPS = 10
_FIRST_WEIGHT, _LAST_WEIGHT = 0.12, 8.0
_PRICE_STEP = 0.7
_MOST_NOISE = 0.8  # most trials get little, and a few enough to upset the largest contents
_OVERLOAD_PRICE_FROM = 0.75


@kernel_step
def _choose_pairs(work: Workspace, in_cell: Ints, first: int, last: int) -> int:
    """List the pairs that a copy in slots `first` to `last` could serve, and count them."""
    count = 0
    for number in in_cell:
        pair = work.pairs[number]
        for position in range(as_int64(pair.start), as_int64(pair.stop)):
            entry = work.entries[position]
            if entry.deadline >= first and entry.arrival < last + as_int64(pair.useful_life):
                work.trial_pairs[count] = number
                work.state[number].saved = UNTOUCHED
                count += 1
                break
    return count


@kernel_step
def _sweep(work: Workspace, order: Ints, noise: float) -> None:
    """Give the trial's pairs their best responses, saving their old schedules for an undo."""
    for position in range(len(order)):
        number = draw_next(work, order, position)
        pair, state = work.pairs[number], work.state[number]
        count = best_response(work, number, work.trial_limits, noise)
        if count != UNCHANGED:
            if state.saved == UNTOUCHED:
                state.saved = state.used
                copy_stays(
                    schedule_of(pair, state.used, work.stays), rows_of(pair, work.saved_stays)
                )
            apply_response(work, pair, state, count)


@kernel_step
def _make_hard(trial: Records) -> None:
    for slot in range(len(trial)):
        for kind in range(2):
            limit = trial[slot, kind]
            limit.price, limit.penalty_weight, limit.overload_price = 0.0, 0.0, math.inf


@kernel_step
def _fits(trial: Records) -> bool:
    for slot in range(len(trial)):
        for kind in range(2):
            if trial[slot, kind].load > trial[slot, kind].capacity:
                return False
    return True


@kernel_step
def _raise_penalties(window: Records, soft: Records, done: float) -> None:
    """Set the penalties in `window` for a trial's sweep, a share `done` of the way through it."""
    weight = _FIRST_WEIGHT * (_LAST_WEIGHT / _FIRST_WEIGHT) ** done
    for slot in range(len(window)):
        for kind in range(2):
            limit, start = window[slot, kind], soft[slot, kind]
            rise = _PRICE_STEP * limit.penalty_weight * (limit.load - limit.capacity)
            limit.price = max(0.0, limit.price + rise) if done else start.price
            limit.penalty_weight = weight * start.penalty_weight
            limit.overload_price = 2 * max(0.0, done - _OVERLOAD_PRICE_FROM) * start.overload_price


@kernel_step
def _run_trial(work: Workspace, order: Ints, soft: Records, window: Records, sweeps: int) -> bool:
    """Anneal the limits in `window` from the penalties in `soft`. Returns whether all fits."""
    noise = _MOST_NOISE * uniform(work.random) ** 2
    # The last, hard sweep is in the loop too, since each call of `_sweep` is compiled in full.
    for sweep in range(sweeps + _EXTRA_SWEEPS + 1):
        done = sweep / sweeps
        is_last = sweep == sweeps + _EXTRA_SWEEPS or (done >= 0.5 and _fits(window))
        if is_last:
            _make_hard(window)
        else:
            _raise_penalties(window, soft, done)
        _sweep(work, order, 0.0 if is_last else noise * max(0.0, 1 - done))
        if is_last:
            break
    return _fits(work.trial_limits)


@kernel_step
def _cost_change(work: Workspace, order: Ints) -> float:
    """By how much the trial has changed the plan's cost."""
    change = 0.0
    for number in order:
        pair, state = work.pairs[number], work.state[number]
        if state.saved != UNTOUCHED:
            entries, service_costs = rows_of(pair, work.entries), rows_of(pair, work.service_costs)
            schedule = schedule_of(pair, state.used, work.stays)
            before = schedule_of(pair, state.saved, work.saved_stays)
            price = work.update_price[pair.cell]
            change += update_cost(schedule, pair.size, price) - update_cost(
                before, pair.size, price
            )
            write_service_costs(pair, entries, work.age_cost, schedule, work.new_service_costs)
            for place in range(len(entries)):
                value = entries[place].value
                paid = min(value, work.new_service_costs[place]) - min(value, service_costs[place])
                change += entries[place].count * paid
    return change


@kernel_step
def _commit_or_undo(work: Workspace, order: Ints, keep: bool) -> None:
    """Publish the trial's schedules to the other cells, or put the saved ones back."""
    for number in order:
        pair, state = work.pairs[number], work.state[number]
        if state.saved == UNTOUCHED:
            continue
        if keep:
            publish_schedule(work, pair, state, math.inf)
        else:
            state.used = state.saved
            copy_stays(schedule_of(pair, state.saved, work.saved_stays), rows_of(pair, work.stays))


@kernel_step
def _copy_loads(source: Records, target: Records) -> None:
    for slot in range(len(source)):
        for kind in range(2):
            target[slot, kind].capacity = source[slot, kind].capacity
            target[slot, kind].load = source[slot, kind].load


@typed_kernel(WORKSPACE, vector(np.int32), cube(LIMIT), INTEGER, INTEGER, REAL)
def repack(
    work: Workspace,
    by_cell: Ints,
    limits: Records,
    first_cell: int,
    sweeps: int,
    temperature: float,
) -> int:
    """Run a trial in each cell, among the pairs of `by_cell`. Returns how many changed the cost.

    `limits` start at `first_cell`. They hold the loads, and the penalties that a trial starts from.
    """
    trial, slots = work.trial_limits, len(work.trial_limits)
    changed = start = 0
    while start < len(by_cell):
        cell, stop = work.pairs[by_cell[start]].cell, start + 1
        while stop < len(by_cell) and work.pairs[by_cell[stop]].cell == cell:
            stop += 1
        cell_limits = limits[as_int64(cell) - first_cell]
        width = as_int64(3 * max(2.0, slots / 4) ** uniform(work.random))
        first = as_int64(uniform(work.random) * (slots + width - 1)) - width + 1
        first, end = max(first, 0), min(first + width, slots)
        order = work.trial_pairs[: _choose_pairs(work, by_cell[start:stop], first, end - 1)]
        _copy_loads(cell_limits, trial)
        _make_hard(trial)
        feasible = _run_trial(work, order, cell_limits[first:end], trial[first:end], sweeps)
        change = _cost_change(work, order) if feasible else math.inf
        keep = change <= -temperature * math.log(1 - uniform(work.random))
        _commit_or_undo(work, order, keep)
        if keep:
            _copy_loads(trial, cell_limits)
        changed += keep and change != 0.0
        start = stop
    return changed
