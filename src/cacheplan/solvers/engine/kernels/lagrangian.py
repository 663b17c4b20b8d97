"""Evaluate the Lagrangian over a shard's contents, and take a subgradient step on its multipliers.

A content's term is its groups' multipliers, plus its single-cell fees, plus the cost of each of its
pairs' cheapest schedules at the given prices.
"""

import math

import numpy as np

from cacheplan.base import (
    REAL,
    Floats,
    Ints,
    as_bool,
    as_int64,
    cube,
    kernel_step,
    typed_kernel,
    vector,
)
from cacheplan.solvers.engine.kernels.records import (
    LIMIT,
    SINGLE_CELL,
    Record,
    Records,
)
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule
from cacheplan.solvers.engine.kernels.slot_prices import CellPrices
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    add_load,
    rows_of,
    schedule_of,
    write_service_costs,
)

_MOMENTUM = 0.45


@typed_kernel(WORKSPACE)
def bound_savings(work: Workspace) -> None:
    """Bound what one stay of each pair can earn, so that sweeps at higher prices can skip it.

    Each entry's value must still be its fee.
    """
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        most = 0.0
        for fetch in range(as_int64(pair.begin), as_int64(pair.end)):
            work.new_service_costs[fetch] = 0.0
        for position in range(as_int64(pair.start), as_int64(pair.stop)):
            entry = work.entries[position]
            arrival = as_int64(entry.arrival)
            if pair.ageless:
                most += entry.count * entry.value
                continue
            for fetch in range(
                max(0, arrival - as_int64(pair.useful_life) + 1), as_int64(entry.deadline) + 1
            ):
                age_cost = work.age_cost[as_int64(pair.ageing) + max(arrival - fetch, 0)]
                work.new_service_costs[fetch] += entry.count * max(0.0, entry.value - age_cost)
                most = max(most, work.new_service_costs[fetch])
        work.state[number].best_saving = math.inf if pair.initial_life else most / pair.size


@kernel_step
def _move_multiplier(group: Record, step_size: float) -> None:
    """Raise a group's multiplier if no cell served it, and lower it if several did."""
    group.momentum += (1 - _MOMENTUM) * (1.0 - group.served - group.momentum)
    move = step_size * group.momentum
    # A move down undoes the same move up: times 1 + x, or divided by it.
    change = (group.multiplier + group.least_step) * move / (1 - min(move, 0.0))
    group.multiplier = max(0.0, min(group.fee, group.multiplier + change))


@kernel_step
def _set_values(work: Workspace, pair: Record) -> None:
    """Set the value of each of a pair's shared entries to its group's multiplier."""
    if len(work.groups):
        for position in range(as_int64(pair.start), as_int64(pair.stop)):
            entry = work.entries[position]
            multiplier = work.groups[max(entry.group, 0)].multiplier
            entry.value = entry.value if entry.group == SINGLE_CELL else multiplier


@kernel_step
def _record_schedule(work: Workspace, pair: Record, used: int, cell_limits: Records) -> None:
    """Add a schedule to the loads, and count the shared groups that it serves."""
    entries, service_costs = rows_of(pair, work.entries), rows_of(pair, work.service_costs)
    schedule = schedule_of(pair, used, work.stays)
    add_load(schedule, pair.size, cell_limits)
    write_service_costs(pair, entries, work.age_cost, schedule, service_costs)
    if len(work.groups):
        for place in range(len(entries)):
            entry = entries[place]
            serves = (entry.group != SINGLE_CELL) & (service_costs[place] < entry.value)
            work.groups[max(entry.group, 0)].served += serves


@typed_kernel(
    WORKSPACE, vector(np.int32), cube(LIMIT), vector(np.float64), vector(np.float64), REAL
)
def solve_subproblems(
    work: Workspace,
    chosen: Ints,
    limits: Records,
    cheapest_stay: Floats,
    cheapest_fetch: Floats,
    step_size: float,
) -> float:
    """Move the `chosen` contents' multipliers, and find each of their pairs' cheapest schedule.

    Adds the loads to `limits`, and returns the contents' part of the Lagrangian at its prices.
    """
    total = 0.0
    for run in chosen:
        content = work.contents[run]
        term = content.single_cell_fees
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
                own = work.knapsack_price[min(number, len(work.knapsack_price) - 1)]
                prices = CellPrices(
                    limits[pair.cell],
                    work.update_price[pair.cell],
                    cheapest_fetch[pair.cell],
                    own,
                    as_bool(False),
                    0.0,
                    work.random,
                )
                _set_values(work, pair)
                entries, stays = rows_of(pair, work.entries), rows_of(pair, work.stays)
                cost, state.used = cheapest_schedule(
                    pair, entries, work.age_cost, prices, work.prefix, work.copies, stays
                )
                term += cost
            if state.used or was_used:
                _record_schedule(work, pair, as_int64(state.used), limits[pair.cell])
        content.term = term
        total += term
    return total
