"""What the cells that share a request tell each other.

An entry's true value is the best offer of its group's other cells, or the cloud's fee. Cells that
heed only that get stuck: none gives up a request first. So the search keeps each value in a trust
region, within a factor `1 + radius` of a multiplier that starts at the bound's and keeps moving.
At radius 0 the cells follow the Lagrangian; at an infinite radius, the true costs.
"""

from cacheplan.base import REAL, as_int64, kernel_step, typed_kernel
from cacheplan.solvers.engine.kernels.records import ALONE, Record
from cacheplan.solvers.engine.kernels.workspace import (
    WORKSPACE,
    Workspace,
    own,
    schedule_of,
    write_offers,
)


@kernel_step
def two_best_offers(work: Workspace, group: Record) -> tuple[float, float]:
    best = second = group.fee
    for place in range(as_int64(group.start), as_int64(group.stop)):
        offer = work.offers[work.members[place]]
        best, second = min(best, offer), min(second, max(best, offer))
    return best, second


@kernel_step
def _share(work: Workspace, group: Record, radius: float, step_size: float) -> None:
    """Move a group's multiplier if it is unserved or served twice, and set its entries' values."""
    best, second = two_best_offers(work, group)
    least_step = group.least_step
    lifted = group.search_multiplier + least_step
    if best + least_step >= lifted * (1 + radius):
        lifted = min(lifted * (1 + step_size), group.fee + least_step)
    elif second + least_step < lifted / (1 + radius):
        lifted = max(lifted / (1 + step_size), least_step)
    group.search_multiplier = lifted - least_step
    low, high = lifted / (1 + radius) - least_step, lifted * (1 + radius) - least_step
    for place in range(as_int64(group.start), as_int64(group.stop)):
        member = work.members[place]
        elsewhere = second if work.offers[member] == best else best
        work.entries[member].value = max(low, min(high, elsewhere))


@kernel_step
def announce(work: Workspace, pair: Record, state: Record, radius: float) -> None:
    """Pass the offers of a pair's new schedule on to the cells that share its requests."""
    schedule = schedule_of(pair, state.used, work.stays)
    write_offers(pair, own(pair, work.entries), work.excess, schedule, work.new_offers)
    for position in range(as_int64(pair.start), as_int64(pair.stop)):
        offer = work.new_offers[position - as_int64(pair.start)]
        if work.offers[position] != offer:
            work.offers[position] = offer
            if work.entries[position].group != ALONE:
                _share(work, work.groups[work.entries[position].group], radius, 0.0)


@typed_kernel(WORKSPACE, REAL, REAL)
def revalue(work: Workspace, radius: float, step_size: float) -> None:
    """Move each group's multiplier, and set all values for a new `radius`."""
    for number in range(len(work.groups)):
        _share(work, work.groups[number], radius, step_size)


@typed_kernel(WORKSPACE)
def rewrite_offers(work: Workspace) -> None:
    for number in range(len(work.pairs)):
        pair = work.pairs[number]
        schedule = schedule_of(pair, work.state[number].used, work.stays)
        write_offers(pair, own(pair, work.entries), work.excess, schedule, own(pair, work.offers))
