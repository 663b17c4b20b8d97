"""The priced rule, replayed in seconds of real time. A plain TTL is the rule at an infinite price.

A request belongs to a *pair* of a content and an area, which has a candidate copy in each of the
area's cells. The youngest one serves, and is the one that the rule judges and refreshes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints, Records, kernel, kernel_step

# Pair p's candidates are `candidates[pairs[p].first : pairs[p + 1].first]`, its home copy first.
PAIR = np.dtype([("size", "f8"), ("url_rule", "i4"), ("first", "i4")])
COPY = np.dtype([("fetched", "f8"), ("hits", "i4"), ("fetches", "i4")])
TERMS = np.dtype([("weight", "f8"), ("longest_age", "f8")])  # by URL rule
# Each cell's LRU list is a ring through `links`, whose head is `links[cell]`.
LINK = np.dtype([("before", "i4"), ("after", "i4"), ("size", "f8")])

BINS_PER_E = 2048  # so a percentile is right to 0.05%
YOUNGEST_BIN = 1e-4  # seconds
BINS = 30 * BINS_PER_E


class RequestArrays(NamedTuple):
    time: Floats
    pair: Ints
    pairs: Records
    candidates: Ints
    copy_cell: Ints
    evicted: Flags  # by request, or empty


class Room(NamedTuple):
    """With no links, caches are unlimited. A head's size is the load of its cell."""

    capacity: float
    cells: int
    links: Records


def is_due(age: Any, hits: Any, weight: Any, longest_age: Any, price: float, cost: Any) -> Any:
    """The priced rule. `hits` are the copy's earlier ones. It takes arrays as well as numbers."""
    return (age >= longest_age) | (weight * age * (1 + hits / 2) > price * cost)


_is_due = kernel_step(is_due)


@kernel_step
def _unlink(links: Records, link: int) -> None:
    before, after = links[link].before, links[link].after
    links[before].after, links[after].before = after, before


@kernel_step
def _use(room: Room, copies: Records, copy: int, cell: int, size: float) -> None:
    """Put the copy at the recent end of its cell's list, and evict what no longer fits."""
    links, link = room.links, room.cells + copy
    if size > room.capacity:
        copies[copy].fetched = -np.inf
        return
    if links[link].size:
        _unlink(links, link)
    else:
        links[link].size = size
        links[cell].size += size
    last = links[cell].before
    links[link].before, links[link].after = last, cell
    links[last].after = links[cell].before = link
    while links[cell].size > room.capacity and links[cell].after != link:
        victim = links[cell].after
        _unlink(links, victim)
        links[cell].size -= links[victim].size
        links[victim].size = 0.0
        copies[victim - room.cells].fetched = -np.inf


@kernel
def serve(
    demand: RequestArrays,
    first_row: int,
    end_row: int,
    terms: Records,
    price: float,
    by_size: bool,
    copies: Records,
    room: Room,
    ages: Floats,
) -> tuple[float, int, float, float]:
    """Return the size and the number of the fetches, the weighted ages, and the weights.

    If `ages` has bins, `ages[bin]` gathers the weight served in each, and the oldest age there.
    """
    pairs, candidates, evicted = demand.pairs, demand.candidates, demand.evicted
    fetched_size, fetches, total_age, total_weight = 0.0, 0, 0.0, 0.0
    for row in range(first_row, end_row):
        now, number = demand.time[row], demand.pair[row]
        pair = pairs[number]
        weight, longest_age = terms[pair.url_rule].weight, terms[pair.url_rule].longest_age
        copy = home = candidates[pair.first]
        for place in range(pair.first + 1, pairs[number + 1].first):
            if copies[candidates[place]].fetched > copies[copy].fetched:
                copy = candidates[place]
        age = np.inf if len(evicted) and evicted[row] else now - copies[copy].fetched
        cost = pair.size if by_size else 1.0
        if _is_due(age, copies[copy].hits, weight, longest_age, price, cost):
            if age >= longest_age:
                copy = home
            copies[copy].fetched, copies[copy].hits, age = now, 0, 0.0
            copies[copy].fetches += 1
            fetched_size += pair.size
            fetches += 1
        else:
            copies[copy].hits += 1
        total_age += weight * age
        total_weight += weight
        if len(room.links):
            _use(room, copies, copy, demand.copy_cell[copy], pair.size)
        if len(ages) and weight:
            place = min(int(BINS_PER_E * math.log1p(age / YOUNGEST_BIN)), len(ages) - 1)
            ages[place, 0] += weight
            ages[place, 1] = max(ages[place, 1], age)
    return fetched_size, fetches, total_age, total_weight


@kernel
def mark_evictions(demand: RequestArrays, copies: Records, room: Room, evicted: Flags) -> None:
    """Which requests find no copy. Where cells do not overlap, that is the same for any rule."""
    for row in range(len(demand.time)):
        pair = demand.pairs[demand.pair[row]]
        copy = demand.candidates[pair.first]
        evicted[row] = copies[copy].fetched < 0
        copies[copy].fetched = 0.0
        _use(room, copies, copy, demand.copy_cell[copy], pair.size)


@kernel
def add_load_changes(
    demand: RequestArrays,
    terms: Records,
    asked: Floats,
    start: float,
    period: float,
    changes: Floats,
) -> None:
    """By cell and period: the change in the size of what was asked for within its longest age.

    `asked` is by copy, and starts at minus infinity.
    """
    last = changes.shape[1] - 1
    for row in range(len(demand.time)):
        now, pair = demand.time[row] - start, demand.pairs[demand.pair[row]]
        copy, longest_age = demand.candidates[pair.first], terms[pair.url_rule].longest_age
        cell, since = demand.copy_cell[copy], max(now, asked[copy] + longest_age)
        changes[cell, int(min(since / period, last))] += pair.size
        changes[cell, int(min((now + longest_age) / period, last))] -= pair.size
        asked[copy] = now
