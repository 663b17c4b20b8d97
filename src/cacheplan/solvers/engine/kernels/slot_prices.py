"""What a pair pays to fetch or to hold its content in one slot."""

import math
from typing import NamedTuple

from cacheplan.base import Floats, Longs, kernel_step
from cacheplan.solvers.engine.kernels.intrinsics import at, choose
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, Record, Records


class CellPrices(NamedTuple):
    """All that sets one cell's prices. The tables are indexed by slot, then kind."""

    limits: Records
    update_price: Floats
    least_fetch_price: float  # per unit of size, in any slot, before noise
    pair_prices: Floats  # what this pair pays on top; or else empty
    has_penalties: bool  # or else only the limits' prices count, and there is no noise
    noise: float  # each fetch price is perturbed by up to this share
    random: Longs


@kernel_step
def uniform(random: Longs) -> float:
    """Draw a number in [0, 1), from the high bits of Knuth's 64-bit congruential generator."""
    random[0] = random[0] * 6364136223846793005 + 1442695040888963407
    return float((random[0] >> 32) * 2.0**-32 + 0.5)


@kernel_step
def penalty_increase(limit: Record, size: float) -> float:
    """By how much a limit's penalty rises when `size` is added to its load.

    Each unit costs `max(0, price + penalty_weight * overload)` at the overload that it meets, as in
    an augmented Lagrangian, and each unit past the capacity also pays the overload price.
    """
    overload = limit.load - limit.capacity
    first = limit.price + limit.penalty_weight * overload
    last = first + limit.penalty_weight * size
    partly = size * last * last / (2 * (last - first))
    penalty = choose(first >= 0.0, size * (first + last) / 2, choose(last > 0.0, partly, 0.0))
    past = min(size, overload + size)
    return float(penalty + choose(past > 0.0, limit.overload_price * past, 0.0))


@kernel_step
def slot_prices(prices: CellPrices, pair: Record, slot: int) -> tuple[float, float]:
    """A pair's prices for fetching and for holding in `slot`. What is forbidden is infinite."""
    cache, backhaul = prices.limits[at(slot), CACHE], prices.limits[at(slot), BACKHAUL]
    size, update_price = pair.size, prices.update_price[at(slot)]
    if prices.has_penalties:
        spread = prices.noise * (update_price + backhaul.price + cache.price)
        update_price += spread * (2 * uniform(prices.random) - 1)
        fetch = max(0.0, size * update_price + penalty_increase(backhaul, size))
        hold = penalty_increase(cache, size)
    else:
        fetch, hold = size * (update_price + backhaul.price), size * cache.price
        if len(prices.pair_prices):
            fetch, hold = (
                fetch + prices.pair_prices[slot, BACKHAUL],
                hold + prices.pair_prices[slot, CACHE],
            )
    can_fetch = (slot >= pair.release) & (size <= backhaul.capacity)
    return fetch if can_fetch else math.inf, hold if size <= cache.capacity else math.inf
