"""The pricing step of column generation: many pairs' cheapest schedules, each at its own prices."""

import numpy as np

from cacheplan.base import Floats, Ints, Longs, as_bool, cube, matrix, typed_kernel, vector
from cacheplan.solvers.engine.kernels.records import COPY, ENTRY, LIMIT, PAIR, PREFIX, STAY, Records
from cacheplan.solvers.engine.kernels.schedule import cheapest_schedule, new_scratch
from cacheplan.solvers.engine.kernels.slot_prices import CellPrices


def price_pairs(
    pairs: Records, entries: Records, age_cost: Floats, fetch_price: Floats, hold_price: Floats
) -> tuple[Floats, Records, Ints]:
    """Each pair's least cost, its stays, and how many they are. Tables are by pair, then slot."""
    slots = fetch_price.shape[1]
    free = np.zeros((slots, 2), LIMIT)
    free["capacity"] = np.inf
    own = np.stack([hold_price, fetch_price], axis=2)
    no_price, random = np.zeros(slots), np.zeros(1, np.int64)
    prefix, copies = new_scratch(pairs, slots)
    cost, used = np.zeros(len(pairs)), np.zeros(len(pairs), np.int32)
    stays = np.zeros(fetch_price.shape, STAY)
    _price_pairs(
        pairs, entries, age_cost, own, free, no_price, random, prefix, copies, cost, stays, used
    )
    return cost, stays, used


@typed_kernel(
    vector(PAIR),
    vector(ENTRY),
    vector(np.float64),
    cube(np.float64),
    matrix(LIMIT),
    vector(np.float64),
    vector(np.int64),
    vector(PREFIX),
    vector(COPY),
    vector(np.float64),
    matrix(STAY),
    vector(np.int32),
)
def _price_pairs(
    pairs: Records,
    entries: Records,
    age_cost: Floats,
    own: Floats,
    limits: Records,
    update_price: Floats,
    random: Longs,
    prefix: Records,
    copies: Records,
    cost: Floats,
    stays: Records,
    used: Ints,
) -> None:
    for number in range(len(pairs)):
        pair = pairs[number]
        prices = CellPrices(limits, update_price, 0.0, own[number], as_bool(False), 0.0, random)
        cost[number], used[number] = cheapest_schedule(
            pair, entries[pair.start : pair.stop], age_cost, prices, prefix, copies, stays[number]
        )
