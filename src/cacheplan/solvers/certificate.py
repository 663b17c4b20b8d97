"""Work a lower bound out again from its multipliers: the Lagrangian of docs/method.md.

This is a second opinion, so it is plain on purpose and shares no code with any solver. The answer
is a lower bound whatever the prices and multipliers are, as long as none is negative.
"""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cacheplan.base import Floats, Longs, caching
from cacheplan.model import CAPACITY_TOLERANCE, Problem, cloud_prices

_MOST_STEPS_UNCOMPILED = 200_000


def lagrangian(problem: Problem, prices: pl.DataFrame, multipliers: pl.DataFrame) -> float:
    """A limit with no price has the price 0, and a request with no multiplier the cloud's fee."""
    terms, profiles = problem.limits_and_prices, list(problem.staleness.values())
    cells = pl.DataFrame({"cell": problem.arrays.cell_names}).with_row_index("site")
    price = np.zeros((2, len(cells), problem.slots))
    known = prices.join(cells, on="cell").filter(pl.col("slot") < problem.slots)
    price[:, known["site"], known["slot"]] = known["cache_price", "backhaul_price"].to_numpy().T
    price = np.maximum(price, 0)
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
        pl.first("release", "kind", "size"),
        wait=(pl.col("deadline") - pl.col("slot")).max(),
        most=pl.max("multiplier"),
    )
    is_small = len(entries) * problem.slots**2 < _MOST_STEPS_UNCOMPILED
    solve: Callable[..., None] = _cheapest_schedules if is_small else _compiled()
    solve(
        np.append(0, np.cumsum(pairs["len"].to_numpy(), dtype=np.int64)),
        *(np.array(pairs[name], np.int64) for name in ("site", "release", "kind", "wait")),
        *(np.array(pairs[name], np.float64) for name in ("size", "most")),
        *(np.array(entries[name], np.int64) for name in ("slot", "deadline")),
        *(np.array(entries[name], np.float64) for name in ("count", "multiplier")),
        ageing,
        price[0],
        price[1] + terms.update_price,
        capacity,
        *np.zeros((3, problem.slots + 1)),
        np.zeros(problem.slots + 1, np.int64),
        least := np.zeros(len(pairs)),
    )
    return paid + math.fsum(least) - math.fsum((price * capacity).ravel())


def _largest_loads(problem: Problem, capacity: Floats) -> Floats:
    """Whole sizes add up to multiples of their greatest common divisor, and without rounding."""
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
    listed = multipliers.with_columns(in_order).unique(key, keep="first")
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
    """Find each cell and content's `least` of: what it pays to fetch and hold, less its earnings.

    A request is served by the last fetch up to its deadline, and earns its multiplier less the
    staleness of that copy. `best[t]` is the least for the deadlines before t, with nothing held in
    slot t. A pair's requests are the rows from `start[pair]`, in order of deadline, and those
    due in slot t are from `due[t]`. `hold`, `fetch`, `best` and `due` are scratch.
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
