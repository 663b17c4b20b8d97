"""What a pair's schedule holds, and what it offers the pair's entries."""

from cacheplan.model.arrays import Floats
from cacheplan.solvers.engine.kernels.compiler import index, step, view
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, INITIAL, Record, Records


@view
def schedule_of(pair: Record, state: Record, stays: Records) -> Records:
    """A pair's stays are stored beside its entries: each useful stay serves one of its own."""
    return stays[index(pair.start) : index(pair.start) + index(state.used)]


@step
def add_load(stays: Records, size: float, limits: Records) -> None:
    """Add `size` to one cell's `limits`, by slot and kind, wherever `stays` use them."""
    for number in range(len(stays)):
        fetch = index(stays[number].fetch)
        if fetch != INITIAL:
            limits[fetch, BACKHAUL].load += size
        for slot in range(max(fetch, 0), index(stays[number].last) + 1):
            limits[slot, CACHE].load += size


@step
def write_offers(
    pair: Record, entries: Records, excess: Floats, stays: Records, offers: Floats
) -> None:
    """What each entry would pay here, over a fresh copy: at most the cloud's fee."""
    current = 0
    for number in range(len(entries) - 1, -1, -1):
        entry = entries[number]
        while current < len(stays) and stays[current].fetch > entry.deadline:
            current += 1
        offer = pair.fee
        if current < len(stays) and stays[current].last >= entry.arrival:
            fetch, arrival = index(stays[current].fetch), index(entry.arrival)
            if fetch == INITIAL:
                offer = min(offer, excess[index(pair.initial_ageing) + arrival])
            else:
                offer = min(offer, excess[index(pair.ageing) + max(arrival - fetch, 0)])
        offers[number] = offer
