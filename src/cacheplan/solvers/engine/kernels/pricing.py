"""The pricing step of column generation: many pairs' cheapest schedules, each at its own prices."""

import numpy as np

from cacheplan.base import Floats, Ints, as_int64, matrix, typed_kernel, vector
from cacheplan.solvers.engine.kernels.records import ENTRY, PAIR, SLOT, STAY, Records
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule


@typed_kernel(
    vector(PAIR),
    vector(ENTRY),
    vector(np.float64),
    matrix(np.float64),
    matrix(np.float64),
    vector(SLOT),
    vector(np.float64),
    matrix(STAY),
    vector(np.int32),
)
def price_pairs(
    pairs: Records,
    entries: Records,
    age_cost: Floats,
    fetch_price: Floats,
    hold_price: Floats,
    slots: Records,
    cost: Floats,
    stays: Records,
    used: Ints,
) -> None:
    """Fill `cost`, `stays` and `used` by pair. The prices and `stays` are indexed by pair, slot."""
    for number in range(len(pairs)):
        pair = pairs[number]
        for slot in range(as_int64(pair.begin), as_int64(pair.end)):
            slots[slot].fetch_price = fetch_price[number, slot] if slot >= pair.release else np.inf
            slots[slot].hold_price = hold_price[number, slot]
        own = entries[pair.start : pair.stop]
        cost[number], used[number] = cheapest_schedule(
            pair, own, age_cost, slots, as_int64(pair.begin), stays[number]
        )
