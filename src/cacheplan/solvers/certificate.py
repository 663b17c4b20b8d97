"""Work a lower bound out again from a certificate, by the formulas of docs/method.md.

This is a second opinion, so it is plain on purpose and shares no code with any solver. The answer
is a lower bound whatever numbers the certificate holds, and allows for its own rounding.
"""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Floats, Longs, caching
from cacheplan.model import CAPACITY_TOLERANCE, KNAPSACK_PRICE_COLUMNS, Problem, cloud_prices

_MOST_STEPS_UNCOMPILED = 200_000
_EPSILON = 2.0**-52  # twice the largest relative error of one operation
_HIGHEST_PRICE = 1e200  # so that no product or sum overflows
_MOST_PACKINGS = 2**14
_RATIO_MARGIN = 1e-14  # covers the rounding of ratios, which may also swap two that nearly tie


class ProvenBound(NamedTuple):
    """A lower bound on a problem's optimum, and how much was taken off it for rounding."""

    bound: float
    rounding: float


def proven_bound(
    problem: Problem,
    multipliers: pl.DataFrame,
    prices: pl.DataFrame | None = None,
    knapsack_prices: pl.DataFrame | None = None,
) -> ProvenBound:
    """Evaluate the Lagrangian at these multipliers and prices.

    `prices` are per unit of size, and `knapsack_prices` are for whole contents. A price that is
    missing, negative or not a number counts as 0, and a missing multiplier as the cloud's fee.
    """
    terms, profiles = problem.limits_and_prices, list(problem.staleness.values())
    cells = pl.DataFrame({"cell": problem.arrays.cell_names}).with_row_index("site")
    price = np.zeros((2, len(cells), problem.slots))
    if prices is not None:
        known = _usable(prices, problem, "cache_price", "backhaul_price").join(cells, on="cell")
        price[:, known["site"], known["slot"]] = known["cache_price", "backhaul_price"].to_numpy().T
    capacity = _largest_loads(problem, np.array([terms.cache_capacity, terms.backhaul_capacity]))

    requests = _with_multipliers(problem, multipliers)
    fresh = np.array([profile.cost(0) for profile in profiles])[requests["profile"].to_numpy()]
    paid = math.fsum(requests["count"].to_numpy() * (fresh + requests["multiplier"].to_numpy()))

    entries = requests.with_columns(cell=pl.col("cells").str.split("|")).explode("cell")
    entries = entries.join(cells, on="cell").join(problem.initial, ["cell", "content"], "left")
    entries = entries.sort("item", "site", "deadline").with_columns(pl.col("age").fill_null(0))
    # Row 2k of `ageing` is for a fetched copy, and row 2k + 1 for the initial one, if there is one.
    kinds = entries.select("profile", "age").unique().with_row_index("kind")
    entries = entries.join(kinds, on=["profile", "age"], maintain_order="left")
    ageing = np.full((2 * len(kinds), problem.slots), np.inf)
    for kind, profile, age in kinds.rows():
        for row, first_age in enumerate([0, age] if age else [0], start=2 * kind):
            ageing[row] = profiles[profile].cost(first_age + np.arange(problem.slots))
            ageing[row] -= profiles[profile].cost(0)

    pairs = entries.group_by("item", "site", maintain_order=True).agg(
        pl.len(),
        pl.first("cell", "content", "release", "kind", "size"),
        wait=(pl.col("deadline") - pl.col("slot")).max(),
        most=pl.max("multiplier"),
        earnable=(pl.col("count") * pl.col("multiplier")).sum(),
    )
    own = _prices_by_pair(problem, pairs, knapsack_prices)
    is_small = len(entries) * problem.slots**2 < _MOST_STEPS_UNCOMPILED
    solve: Callable[..., None] = _cheapest_schedules if is_small else _compiled()
    solve(
        np.append(0, np.cumsum(pairs["len"].to_numpy(), dtype=np.int64)),
        *(np.array(pairs[name], np.int64) for name in ("site", "release", "kind", "wait")),
        *(np.array(pairs[name], np.float64) for name in ("size", "most")),
        *(np.array(entries[name], np.int64) for name in ("slot", "deadline")),
        *(np.array(entries[name], np.float64) for name in ("count", "multiplier")),
        np.searchsorted(own["pair"].to_numpy(), np.arange(len(pairs) + 1)).astype(np.int64),
        np.array(own["slot"], np.int64),
        *(np.array(own[name], np.float64) for name in ("hold_price", "fetch_price")),
        ageing,
        price[0],
        price[1] + terms.update_price,
        capacity,
        *np.zeros((3, problem.slots + 1)),
        np.zeros(problem.slots + 1, np.int64),
        least := np.zeros(len(pairs)),
    )
    collected = math.fsum((price * capacity).ravel()) + _knapsack_profits(own, capacity)

    # The partial sums of a cheapest schedule stay within what its pair can earn, and it takes one
    # addition a request and two a slot. The evaluator adds up a load with one addition a content.
    # If the limits collect more than is paid, the bound is below 0 and so needs no allowance.
    steps = pairs["len"].to_numpy() + 2.0 * problem.slots + 8
    rounding = _EPSILON * (
        math.fsum(steps * pairs["earnable"].to_numpy())
        + 8 * paid
        + (len(problem.arrays.size) + 4) * min(collected, paid)
    )
    return ProvenBound(paid + math.fsum(least) - collected - rounding, rounding)


def _usable(prices: pl.DataFrame, problem: Problem, *columns: str) -> pl.DataFrame:
    """The rows within the problem's slots, with each price finite and at least 0."""
    price = pl.col(columns).cast(pl.Float64).fill_nan(0).fill_null(0).clip(0, _HIGHEST_PRICE)
    return prices.filter(pl.col("slot").is_between(0, problem.slots - 1)).with_columns(price)


def _prices_by_pair(
    problem: Problem, pairs: pl.DataFrame, prices: pl.DataFrame | None
) -> pl.DataFrame:
    """The knapsack prices of `pairs`, in order of pair and with at most one row for each slot."""
    if prices is None:
        types = pl.String, pl.String, pl.Int64, pl.Float64, pl.Float64
        prices = pl.DataFrame(schema=dict(zip(KNAPSACK_PRICE_COLUMNS, types, strict=True)))
    listed = _usable(prices, problem, "hold_price", "fetch_price")
    listed = listed.unique(["cell", "content", "slot"], keep="first")
    numbered = pairs.select("cell", "content", "site", "size").with_row_index("pair")
    return listed.join(numbered, on=["cell", "content"]).sort("pair", "slot")


def _knapsack_profits(prices: pl.DataFrame, capacity: Floats) -> float:
    """The most that all the limits can collect from whole contents that fit in them."""
    return math.fsum(
        most_profit(items["size"].to_numpy(), items[name].to_numpy(), capacity[kind, cell, slot])
        for (cell, slot), items in prices.group_by("site", "slot")
        for kind, name in enumerate(["hold_price", "fetch_price"])
    )


def most_profit(size: Floats, profit: Floats, capacity: float) -> float:
    """An upper bound on the optimum of a 0-1 knapsack, which is exact unless that takes too long.

    Sizes are rounded down and profits up to 64-bit integers, whose sums are exact.
    """
    is_item = (size <= capacity) & (profit > 0)
    size, profit = size[is_item], profit[is_item]
    if not len(size):
        return 0.0
    if capacity >= 2**53 or np.any(size % 1):
        capacity *= 1 + len(size) * _EPSILON  # The evaluator's sum of the sizes may round down.
    size_bits, profit_bits = 60 - math.frexp(capacity)[1], 61 - math.frexp(profit.sum())[1]
    weight = np.floor(np.ldexp(size, size_bits)).astype(np.int64)
    value = np.ceil(np.ldexp(profit, profit_bits)).astype(np.int64).clip(1)
    room = int(math.ldexp(capacity, size_bits))
    best = int(value[weight == 0].sum()) + _most_value(weight[weight > 0], value[weight > 0], room)
    return math.ldexp(best, -profit_bits) * (1 + _RATIO_MARGIN)


def _most_value(weight: Longs, value: Longs, room: int) -> int:
    """Solve a knapsack in integers by dynamic programming over an expanding core (Pisinger).

    Start from the greedy packing, by value per unit of weight. Then decide the items one at a time,
    outwards from where that packing stops: keep or drop one before, and add or skip one after.
    A packing is forgotten once another dominates it, or its LP bound cannot beat the best so far.
    """
    order = np.argsort(-(value / weight), kind="stable")
    weight, value = weight[order], value[order]
    ratio = value / weight
    first = stop = int(np.searchsorted(np.cumsum(weight, dtype=float), room, side="right"))
    load, profit = weight[:stop].sum(keepdims=True), value[:stop].sum(keepdims=True)
    best = 0
    while True:  # The items from `first` up to `stop` are decided.
        fits = load <= room
        best = max(best, int(profit.max(initial=0, where=fits)))
        # Free room earns at most the next item's ratio. An overload costs at least the last one's.
        gain = ratio[stop] * (1 + _RATIO_MARGIN) if stop < len(ratio) else 0.0
        loss = ratio[first - 1] * (1 - _RATIO_MARGIN) if first else math.inf
        can_beat = (room - load) * np.where(fits, gain, loss) > best - profit
        can_beat &= load <= 3 * room  # No more can be dropped, and the sums stay within 64 bits.
        load, profit = load[can_beat], profit[can_beat]
        if not len(load):
            return best
        if stop < len(ratio) and (not first or (stop - first) % 2 == 0):
            item, sign, stop = stop, 1, stop + 1
        else:
            item, sign, first = first - 1, -1, first - 1
        load = np.concatenate([load, load + sign * weight[item]])
        profit = np.concatenate([profit, profit + sign * value[item]])
        load, profit = _undominated(load, profit)


def _undominated(load: Longs, profit: Longs) -> tuple[Longs, Longs]:
    """The packings that earn more than every lighter one, in order of load.

    If they are too many, their loads are rounded down to a grid, which can only raise the optimum.
    """
    order = np.argsort(load, kind="stable")
    load, profit = load[order], profit[order]
    earns_more = np.append(True, profit[1:] > np.maximum.accumulate(profit)[:-1])
    load, profit = load[earns_more], profit[earns_more]
    if len(load) > _MOST_PACKINGS:
        load -= load % (1 << (int(load[-1] - load[0]) // _MOST_PACKINGS).bit_length())
    is_best_of_its_load = np.append(load[:-1] < load[1:], True)
    return load[is_best_of_its_load], profit[is_best_of_its_load]


def _largest_loads(problem: Problem, capacity: Floats) -> Floats:
    """The most that each limit can hold. Whole sizes fill only multiples of their divisor."""
    allowed, sizes = capacity * (1 + CAPACITY_TOLERANCE), np.unique(problem.arrays.size)
    if sizes.any() and np.all((sizes % 1 == 0) & (sizes < 2**53)):
        divisor = math.gcd(*map(int, sizes))
        return np.where(allowed < 2**53, allowed - allowed % divisor, allowed)
    return allowed


def _with_multipliers(problem: Problem, multipliers: pl.DataFrame) -> pl.DataFrame:
    """The requests, each with one multiplier from 0 to its fee, and its content's details."""
    arrays, item = problem.arrays, problem.arrays.request_content
    requests = problem.requests.with_columns(
        item=item,
        size=arrays.size[item],
        profile=arrays.profile[item],
        release=arrays.released(item),
        fee=cloud_prices(problem) * arrays.size[item],
    )
    key = ["content", "slot", "deadline", "cells"]
    in_order = pl.col("cells").str.split("|").list.sort().list.join("|")
    listed = multipliers.with_columns(
        in_order, pl.col("multiplier").cast(pl.Float64).fill_nan(None)
    )
    listed = listed.unique(key, keep="first")
    requests = requests.with_columns(in_order).join(listed, on=key, how="left")
    return requests.with_columns(multiplier=pl.min_horizontal("multiplier", "fee").clip(0))


@cache
def _compiled() -> Callable[..., Any]:
    import numba

    with caching(Path(__file__).parent):
        return numba.njit(cache=True)(_cheapest_schedules)  # type: ignore[no-any-return]


def _cheapest_schedules(
    start: Longs,
    cell: Longs,
    release: Longs,
    kind: Longs,
    wait: Longs,
    size: Floats,
    most: Floats,
    arrival: Longs,
    deadline: Longs,
    count: Floats,
    multiplier: Floats,
    own_start: Longs,
    own_slot: Longs,
    own_hold_price: Floats,
    own_fetch_price: Floats,
    ageing: Floats,
    hold_price: Floats,
    fetch_price: Floats,
    capacity: Floats,
    hold: Floats,
    fetch: Floats,
    best: Floats,
    due: Longs,
    least: Floats,
) -> None:
    """Write the cost of each pair's cheapest schedule to `least`: its prices less its earnings.

    A request is served by the last fetch up to its deadline, and earns its multiplier less the
    staleness of that copy. `best[t]` is the least for the deadlines before t, with nothing held in
    slot t. A pair's requests are the rows from `start[pair]`, in order of deadline, and those
    due in slot t are from `due[t]`. Its knapsack prices are the rows from `own_start[pair]`.
    `hold`, `fetch`, `best` and `due` are scratch.
    """
    for pair in range(len(size)):
        here, slots, row = cell[pair], deadline[start[pair + 1] - 1] + 1, start[pair]
        for slot in range(slots):
            can_hold = size[pair] <= capacity[0, here, slot]
            can_fetch = size[pair] <= capacity[1, here, slot] and slot >= release[pair]
            hold[slot] = size[pair] * hold_price[here, slot] if can_hold else math.inf
            fetch[slot] = size[pair] * fetch_price[here, slot] if can_fetch else math.inf
            while deadline[row] < slot:
                row += 1
            best[slot], due[slot] = 0.0, row
        for row in range(own_start[pair], own_start[pair + 1]):
            hold[own_slot[row]] += own_hold_price[row]
            fetch[own_slot[row]] += own_fetch_price[row]
        best[slots], due[slots] = 0.0, start[pair + 1]
        for fetched in range(-1, slots):  # -1 keeps the initial copy
            first, staleness = max(fetched, 0), ageing[2 * kind[pair] + (fetched < 0)]
            best[first] = min(best[first], best[max(first - 1, 0)])
            cost = 0.0 if fetched < 0 else best[first] + fetch[first]
            for last in range(first, slots):
                best[last] = min(best[last], best[max(last - 1, 0)])
                is_outdone = last > first and cost >= best[last] + fetch[last]  # by a new copy
                if is_outdone or staleness[last - first] >= most[pair]:
                    break
                cost = dropped = cost + hold[last]
                for row in range(due[last], due[min(last + wait[pair] + 1, slots)]):
                    if arrival[row] <= last:
                        age = max(arrival[row] - first, 0)
                        dropped -= count[row] * max(0.0, multiplier[row] - staleness[age])
                        best[deadline[row] + 1] = min(best[deadline[row] + 1], dropped)
                        cost = dropped if deadline[row] == last else cost
        least[pair] = min(best[slots], best[slots - 1])
