"""What one cell's actions are worth, averaged over sampled futures.

Steps count slots from the present, which is step 0. A *pair* is a cell and a content, a *run* is
a pair in one future, and an *entry* is a request in one of its candidate cells.
"""

from typing import NamedTuple

import numba
import numpy as np

from cacheplan.base import (
    INTEGER,
    REAL,
    Floats,
    Longs,
    Records,
    as_bool,
    as_int64,
    cube,
    kernel_step,
    matrix,
    typed_kernel,
    vector,
)

DROP, KEEP, FETCH = range(3)
CACHE, BACKHAUL = range(2)

PAIR = np.dtype(
    [("size", "f8"), ("profile", "i4"), ("release", "i4"), ("first_run", "i8"), ("end_run", "i8")]
)
# `saving` is what a fresh copy saves one request. The entries of a request have the positions
# `first_offer` to `end_offer` in `offers`, and this one has `offer`.
ENTRY = np.dtype(
    [
        ("count", "f8"),
        ("saving", "f8"),
        ("offer", "i4"),
        ("first_offer", "i4"),
        ("end_offer", "i4"),
        ("arrival", "i2"),
        ("deadline", "i2"),
    ]
)


class Futures(NamedTuple):
    """The waiting requests and the sampled ones, laid out by cell, content, future and arrival."""

    pairs: Records
    run_start: Longs  # run k has the entries from run_start[k] to run_start[k + 1]
    entries: Records
    excess: Floats  # by profile and age: the staleness above that of a fresh copy; last, no copy
    kept_excess: Floats  # by pair and step: the same for its present copy, or infinite
    offers: Floats  # the least excess that each entry's cell offers it
    # By run and start: the last step of the stay, and the step of the next fetch. A start is the
    # step of a fetch, or `steps + DROP`, or `steps + KEEP`.
    routes: Records
    worth: Floats  # scratch, by entry: `saving`, less what other cells already save
    onward: Floats  # scratch, by step, with one more for no further fetch


class CellPrices(NamedTuple):
    """One cell's prices for a unit of size. What is used in step 0 is left to the caller."""

    fetch: Floats  # by step: the update price, and the prices of backhaul and cache
    hold: Floats  # [a, b]: of the cache in the steps after a, through b
    largest: Floats  # by step: the largest size that can be fetched


_ROW, _TABLE = vector("f8"), matrix("f8")
_FUTURES = numba.types.NamedTuple(
    [vector(PAIR), vector("i8"), vector(ENTRY), _TABLE, _TABLE, _ROW, cube("i1"), _ROW, _ROW],
    Futures,
)
_PRICES = numba.types.NamedTuple([_ROW, _TABLE, _ROW], CellPrices)


@kernel_step
def _best_route(
    futures: Futures,
    prices: CellPrices,
    run: int,
    first: int,
    start: int,
    step: int,
    size: float,
    excess: Floats,
) -> float:
    """The most that a run's entries from `first` on can gain, given the copy held in `step`.

    best = max over the next fetch v of: onward[v]
           + the gain of the entries that have arrived by v and can wait for it
           + max over the last step l < v of (the others' gain up to l, less the cache until l)
    """
    steps, entries, end = len(prices.fetch), futures.entries, futures.run_start[run + 1]
    best = -np.inf
    for following in range(steps, step, -1):
        total = futures.onward[following]
        if total == -np.inf:
            continue
        stale, best_stale, last = 0.0, 0.0, step
        for index in range(first, end):
            entry = entries[index]
            if entry.arrival > following:
                break
            if entry.deadline >= following:
                total += entry.count * futures.worth[index]
                continue
            gain = futures.worth[index] - excess[entry.arrival - step]
            if gain > 0:
                stale += entry.count * gain
                net = stale - size * prices.hold[step, entry.arrival]
                if net > best_stale:
                    best_stale, last = net, as_int64(entry.arrival)
        if total + best_stale > best:
            best = total + best_stale
            futures.routes[run, start, 0], futures.routes[run, start, 1] = last, following
    return best


@kernel_step
def _set_worth(futures: Futures, run: int, stay_price: float, sharing: float) -> None:
    """An entry is worth what the other cells leave of its saving.

    `sharing` raises that towards an equal part of a stay's price, so that a cell which could take
    over from two of its neighbours has a reason to. At 1, each cell gets exactly that part.
    """
    for index in range(futures.run_start[run], futures.run_start[run + 1]):
        entry = futures.entries[index]
        worth, cells = entry.saving, entry.end_offer - entry.first_offer
        if cells > 1:
            for other in range(entry.first_offer, entry.end_offer):
                if other != entry.offer:
                    worth = min(worth, futures.offers[other])
            part = min(entry.saving, stay_price / entry.count) / cells
            worth += sharing * (part - worth) if part > worth or sharing == 1 else 0.0
        futures.worth[index] = worth


@typed_kernel(_FUTURES, _PRICES, INTEGER, REAL, _TABLE)
def value_actions(
    futures: Futures, prices: CellPrices, first_pair: int, sharing: float, values: Floats
) -> None:
    """Add to `values[pair, action]` what each of a cell's pairs gains, summed over the futures."""
    steps, entries, onward = len(prices.fetch), futures.entries, futures.onward
    for number in range(len(values)):
        pair = futures.pairs[first_pair + number]
        fresh, kept = futures.excess[pair.profile], futures.kept_excess[first_pair + number]
        nothing = futures.excess[len(futures.excess) - 1]
        for run in range(pair.first_run, pair.end_run):
            first, end = futures.run_start[run], futures.run_start[run + 1]
            _set_worth(futures, run, pair.size * prices.fetch[min(1, steps - 1)], sharing)
            # Until its step is reached, `onward` sums the gains by deadline.
            onward[:] = 0.0
            now = 0.0
            for index in range(first, end):
                gain = entries[index].count * futures.worth[index]
                now += gain if entries[index].arrival == 0 else 0.0
                onward[entries[index].deadline] += gain
            later, at_stake = end, 0.0
            for step in range(steps - 1, -1, -1):
                while later > first and entries[later - 1].arrival > step:
                    later -= 1
                at_stake += onward[step]
                cost = pair.size * prices.fetch[step]
                can_pay = as_bool(at_stake > cost and pair.size <= prices.largest[step])
                onward[step] = -np.inf
                if step == 0 or (can_pay and step >= pair.release):
                    gain = _best_route(futures, prices, run, later, step, step, pair.size, fresh)
                    onward[step] = gain - cost if step else gain
            values[number, FETCH] += now + onward[0]
            gain = 0.0  # Without a copy, to keep is to drop.
            for action in range(FETCH):
                if action == DROP or kept[0] < np.inf:
                    excess = kept if action == KEEP else nothing
                    start, step = steps + action, as_int64(0)
                    gain = _best_route(futures, prices, run, first, start, step, pair.size, excess)
                values[number, action] += gain


@typed_kernel(_FUTURES, INTEGER, vector("i8"), _TABLE)
def commit_actions(futures: Futures, first_pair: int, actions: Longs, load: Floats) -> None:
    """Follow each pair's routes from its action: set its offers, and add to `load[step, kind]`."""
    steps, offered = len(load), futures.onward
    for number in range(len(actions)):
        pair, action = futures.pairs[first_pair + number], actions[number]
        fresh, kept = futures.excess[pair.profile], futures.kept_excess[first_pair + number]
        for run in range(pair.first_run, pair.end_run):
            offered[:] = np.inf
            start, step = 0 if action == FETCH else steps + action, 0
            while step < steps:
                last, following = futures.routes[run, start, 0], futures.routes[run, start, 1]
                if start != steps + DROP:
                    for held in range(step, last + 1):
                        offered[held] = fresh[held - step] if start < steps else kept[held]
                        load[held, CACHE] += pair.size
                if start < steps:
                    load[step, BACKHAUL] += pair.size
                start = step = as_int64(following)
            for index in range(futures.run_start[run], futures.run_start[run + 1]):
                entry, least = futures.entries[index], np.inf
                for held in range(entry.arrival, entry.deadline + 1):
                    least = min(least, offered[held])
                futures.offers[entry.offer] = least
