"""What a pair's schedule holds, and what it offers the pair's entries."""

from cacheplan.base import Floats, as_int64, kernel_step, slice_step
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, INITIAL, Record, Records


@slice_step
def own(pair: Record, by_entry: Records) -> Records:
    return by_entry[as_int64(pair.start) : as_int64(pair.stop)]


@slice_step
def schedule_of(pair: Record, used: int, stays: Records) -> Records:
    return stays[as_int64(pair.start) : as_int64(pair.start) + as_int64(used)]


@kernel_step
def copy_stays(source: Records, target: Records) -> None:
    for number in range(len(source)):
        target[number] = source[number]


@kernel_step
def update_cost(stays: Records, size: float, update_price: Floats) -> float:
    """What the fetches cost, at one cell's prices by slot."""
    price = 0.0
    for number in range(len(stays)):
        if stays[number].fetch != INITIAL:
            price += update_price[stays[number].fetch]
    return size * price


@kernel_step
def add_load(stays: Records, size: float, limits: Records) -> None:
    """Add `size` to one cell's `limits`, by slot and kind, wherever `stays` use them."""
    for number in range(len(stays)):
        fetch = as_int64(stays[number].fetch)
        if fetch != INITIAL:
            limits[fetch, BACKHAUL].load += size
        for slot in range(max(fetch, 0), as_int64(stays[number].last) + 1):
            limits[slot, CACHE].load += size


@kernel_step
def write_offers(
    pair: Record, entries: Records, excess: Floats, stays: Records, offers: Floats
) -> None:
    """What each entry would pay here, over a fresh copy: at most the pair's fee."""
    current = 0
    for number in range(len(entries) - 1, -1, -1):
        entry = entries[number]
        while current < len(stays) and stays[current].fetch > entry.deadline:
            current += 1
        offer = pair.fee
        if current < len(stays) and stays[current].last >= entry.arrival:
            fetch, arrival = as_int64(stays[current].fetch), as_int64(entry.arrival)
            if fetch == INITIAL:
                offer = min(offer, excess[as_int64(pair.initial_ageing) + arrival])
            else:
                offer = min(offer, excess[as_int64(pair.ageing) + max(arrival - fetch, 0)])
        offers[number] = offer
