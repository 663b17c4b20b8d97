"""Coordinate the cells that can serve the same request, during the local search.

An entry's true value is the least that its group would pay in another cell or in the cloud. With
true values the search gets stuck, because no cell gives up a request first. So each value is kept
in a trust region, within a factor `1 + radius` of a multiplier that starts at the bound's and keeps
moving. At radius 0 the cells follow the Lagrangian, and at an infinite radius the true costs.
"""

from cacheplan.base import REAL, as_int64, kernel_step, typed_kernel
from cacheplan.solvers.engine.kernels.intrinsics import choose
from cacheplan.solvers.engine.kernels.records import SINGLE_CELL, Record
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    rows_of,
    schedule_of,
    write_service_costs,
)

_TINY = 1e-307  # an infinite radius times zero would not be a number


@kernel_step
def two_cheapest(work: Workspace, group: Record) -> tuple[float, float]:
    """The two lowest costs at which a group is served, counting the cloud's fee."""
    best = second = group.fee
    for place in range(as_int64(group.start), as_int64(group.start) + as_int64(group.width)):
        service_cost = work.service_costs[work.members[place]]
        best, second = min(best, service_cost), min(second, max(best, service_cost))
    return best, second


@kernel_step
def _update_group(work: Workspace, group: Record, radius: float, step_size: float) -> None:
    """Move a group's multiplier if it is unserved or served twice, and set its entries' values."""
    best, second = two_cheapest(work, group)
    least_step = max(group.least_share * group.fee, _TINY)
    lifted = group.search_share * group.fee + least_step
    raised = min(lifted * (1 + step_size), group.fee + least_step)
    lowered = max(lifted / (1 + step_size), least_step)
    is_unserved = best + least_step >= lifted * (1 + radius)
    is_served_twice = second + least_step < lifted / (1 + radius)
    lifted = choose(is_unserved, raised, choose(is_served_twice, lowered, lifted))
    group.search_share = (lifted - least_step) / group.fee
    low, high = lifted / (1 + radius) - least_step, lifted * (1 + radius) - least_step
    for place in range(as_int64(group.start), as_int64(group.start) + as_int64(group.width)):
        member = work.members[place]
        elsewhere = choose(work.service_costs[member] == best, second, best)
        work.entries[member].value = max(low, min(high, elsewhere))


@kernel_step
def publish_schedule(work: Workspace, pair: Record, state: Record, radius: float) -> None:
    """Record the service costs of a pair's new schedule, and update its shared groups' values."""
    schedule = schedule_of(pair, state.used, work.stays)
    write_service_costs(
        pair, rows_of(pair, work.entries), work.age_cost, schedule, work.new_service_costs
    )
    for position in range(as_int64(pair.start), as_int64(pair.stop)):
        service_cost = work.new_service_costs[position - as_int64(pair.start)]
        if work.service_costs[position] != service_cost:
            work.service_costs[position] = service_cost
            if work.entries[position].group != SINGLE_CELL:
                _update_group(work, work.groups[work.entries[position].group], radius, 0.0)


@typed_kernel(WORKSPACE, REAL, REAL)
def update_values(work: Workspace, radius: float, step_size: float) -> None:
    """Move each group's multiplier, and set all values for a new `radius`."""
    for number in range(len(work.groups)):
        _update_group(work, work.groups[number], radius, step_size)


@typed_kernel(WORKSPACE)
def rewrite_service_costs(work: Workspace) -> None:
    """Work out every entry's service cost again from the current schedules."""
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        schedule = schedule_of(pair, work.state[number].used, work.stays)
        write_service_costs(
            pair,
            rows_of(pair, work.entries),
            work.age_cost,
            schedule,
            rows_of(pair, work.service_costs),
        )
