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
from cacheplan.solvers.engine.kernels.intrinsics import at, choose
from cacheplan.solvers.engine.kernels.records import (
    LIMIT,
    SINGLE_CELL,
    SMALLEST_SHARE,
    Record,
    Records,
)
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule, is_ageless
from cacheplan.solvers.engine.kernels.slot_prices import CellPrices
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    add_load,
    best_saving,
    rows_of,
    schedule_of,
    write_service_costs,
)

_MOMENTUM = 0.45
_ROUND_UP = 1 + 2.0**-22  # more than storing in 32 bits can take off


@typed_kernel(WORKSPACE)
def bound_savings(work: Workspace) -> None:
    """Bound what one stay of each pair can earn, so that sweeps at higher prices can skip it.

    Each entry's value must still be its fee.
    """
    earnable = work.new_service_costs  # here by slot
    for number in range(len(work.pairs)):
        pair, most = work.pairs[number], 0.0
        entries, life = rows_of(pair, work.entries), as_int64(pair.useful_life)
        if len(entries) == 1 or is_ageless(pair, work.age_cost):
            for place in range(len(entries)):
                most += entries[place].count * entries[place].value
        else:
            for fetch in range(as_int64(pair.begin), as_int64(pair.end)):
                earnable[fetch] = 0.0
            for place in range(len(entries)):
                entry = entries[place]
                arrival = as_int64(entry.arrival)
                for fetch in range(max(0, arrival - life + 1), as_int64(entry.deadline) + 1):
                    age_cost = work.age_cost[at(as_int64(pair.ageing) + max(arrival - fetch, 0))]
                    earnable[at(fetch)] += entry.count * max(0.0, entry.value - age_cost)
                    most = max(most, earnable[at(fetch)])
        fees = max(most / pair.fee * _ROUND_UP, SMALLEST_SHARE)
        work.state[number].fees_at_stake = math.inf if pair.initial_life else fees


@kernel_step
def _move_multiplier(group: Record, growth: float, step_size: float) -> None:
    """Raise a group's multiplier if no cell served it, and lower it if several did.

    First it grows with the prices, since it is a share of what a stay costs.
    """
    is_at_rest = (group.multiplier == group.fee) & (group.served == 0)
    multiplier = choose(is_at_rest, group.fee, min(group.fee, growth * group.multiplier))
    least_share = min(max(growth * group.least_share, SMALLEST_SHARE), 1 / SMALLEST_SHARE)
    # The tiny term keeps a decaying momentum away from the slow, subnormal numbers.
    momentum = _MOMENTUM * group.momentum + (1 - _MOMENTUM) * (1.0 - group.served) + SMALLEST_SHARE
    move = step_size * momentum
    # A move down undoes the same move up: times 1 + x, or divided by it.
    change = (multiplier + least_share * group.fee) * move / (1 - min(move, 0.0))
    group.multiplier = max(0.0, min(group.fee, multiplier + change))
    group.least_share, group.momentum = least_share, momentum


@kernel_step
def _set_values(work: Workspace, pair: Record) -> None:
    """Set the value of each of a pair's shared entries to its group's multiplier."""
    if len(work.groups):
        for position in range(as_int64(pair.start), as_int64(pair.stop)):
            entry = work.entries[position]
            multiplier = work.groups[max(entry.group, 0)].multiplier
            entry.value = choose(entry.group == SINGLE_CELL, entry.value, multiplier)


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
    WORKSPACE, vector(np.int32), cube(LIMIT), vector(np.float64), vector(np.float64), REAL, REAL
)
def solve_subproblems(
    work: Workspace,
    chosen: Ints,
    limits: Records,
    cheapest_stay: Floats,
    cheapest_fetch: Floats,
    growth: float,
    step_size: float,
) -> float:
    """Move the `chosen` contents' multipliers, and find each of their pairs' cheapest schedule.

    Adds the loads to `limits`, and returns the contents' part of the Lagrangian at its prices.
    The cheapest prices of a stay and of a fetch are by cell, for a unit of size.
    """
    total = 0.0
    for run in chosen:
        content = work.contents[run]
        term = content.single_cell_fees
        for number in range(as_int64(content.first_group), as_int64(content.stop_group)):
            group = work.groups[number]
            if step_size:
                _move_multiplier(group, growth, step_size)
            group.served = 0
            term += group.count * group.multiplier
        for number in range(as_int64(content.start), as_int64(content.stop)):
            pair, state = work.pairs[number], work.state[number]
            was_used, state.used = state.used, 0
            if best_saving(pair, state) > cheapest_stay[pair.cell]:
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
