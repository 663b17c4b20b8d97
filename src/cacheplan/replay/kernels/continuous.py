"""Replay caches that refresh on request, in seconds of real time.

The one rule is the priced rule. A plain TTL is that rule at an infinite price, and a table of
lifetimes is a TTL that differs by content.

A request belongs to a *pair* of a content and an area, which has a candidate copy in each of the
area's cells. The youngest one serves, and is the one that the rule judges and refreshes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplan.base import Floats, Ints, Longs, Records, kernel, kernel_step

Codes = NDArray[np.uint8]

# Pair p's candidates are `candidates[pairs[p].first : pairs[p + 1].first]`, its home copy first.
PAIR = np.dtype([("size", "f8"), ("content", "i4"), ("url_rule", "i4"), ("first", "i4")])
COPY = np.dtype(
    [("fetched", "f8"), ("lifetime", "f8"), ("hits", "i4"), ("fetches", "i4"), ("served_age", "f8")]
)
URL_SETTINGS = np.dtype([("weight", "f8"), ("longest_age", "f8")])  # by URL rule
# Each cell's LRU list is a ring through `links`, whose head is `links[cell]`.
LINK = np.dtype([("before", "i4"), ("after", "i4"), ("size", "f8")])

# What a request finds, whatever the policy. Its copy is GONE after a purge or an eviction, and is
# FOUND where a hit shows that it was fetched while the log was not looking.
GONE, FOUND = 1, 2

BINS_PER_E = 2048  # so a percentile is right to 0.05%
YOUNGEST_BIN = 1e-4  # seconds
BINS = 30 * BINS_PER_E


class RequestArrays(NamedTuple):
    """The requests to replay, and the copies that can serve them."""

    time: Floats
    pair: Ints
    pairs: Records
    candidates: Ints
    copy_cell: Ints
    finds: Codes  # by request: 0, GONE or FOUND; or empty


class Changes(NamedTuple):
    """When contents changed: content c at `time[first[c] : first[c + 1]]`, in order."""

    first: Longs  # empty if no changes are known
    time: Floats


class Server(NamedTuple):
    """How the cache and the origin treat one class of contents, under any policy."""

    grace: float = 0.0  # for so long after a copy falls due, it serves while it is refreshed
    lag: float = 0.0  # copies outlive their lifetime by this, on average
    change_rate: float = math.inf  # a refresh after t moves a body with chance 1 - exp(-rate * t)
    found_age: float = 0.0  # the age that a FOUND copy is taken to have


class Refreshing(NamedTuple):
    """When a copy falls due."""

    by_url_rule: Records
    price: float
    by_size: bool
    lifetime: Floats  # by content, in place of its URL rule's longest age; or empty


class LruLists(NamedTuple):
    """Each cell's copies in order of use. With no links, caches are unlimited."""

    capacity: float
    cells: int
    links: Records  # the size in a ring's head is the load of its cell


def is_due(age: Any, hits: Any, weight: Any, longest_age: Any, price: float, cost: Any) -> Any:
    """Whether the priced rule refreshes a copy with so many earlier `hits`; also for arrays."""
    return (age >= longest_age) | (weight * age * (1 + hits / 2) > price * cost)


_is_due = kernel_step(is_due)


@kernel_step
def _unlink(links: Records, link: int) -> None:
    before, after = links[link].before, links[link].after
    links[before].after, links[after].before = after, before


@kernel_step
def _use(lru: LruLists, copies: Records, copy: int, cell: int, size: float) -> None:
    """Put the copy at the recent end of its cell's list, and evict what no longer fits."""
    links, link = lru.links, lru.cells + copy
    if size > lru.capacity:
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
    while links[cell].size > lru.capacity and links[cell].after != link:
        victim = links[cell].after
        _unlink(links, victim)
        links[cell].size -= links[victim].size
        links[victim].size = 0.0
        copies[victim - lru.cells].fetched = -np.inf


@kernel_step
def has_changed(changes: Changes, content: int, fetched: float, now: float) -> bool:
    """Whether the content changed after `fetched`, and no later than `now`."""
    low, end = changes.first[content], changes.first[content + 1]
    high = end
    while low < high:
        middle = (low + high) // 2
        if changes.time[middle] <= fetched:
            low = middle + 1
        else:
            high = middle
    return bool(low < end and changes.time[low] <= now)


@kernel
def serve(
    demand: RequestArrays,
    first_row: int,
    end_row: int,
    rule: Refreshing,
    server: Server,
    changes: Changes,
    copies: Records,
    lru: LruLists,
    ages: Floats,
) -> tuple[float, int, float, float, int, int]:
    """Serve some requests, and return the fields of their `Totals`.

    If `ages` has bins, `ages[bin]` gathers the weight served in each, and the oldest age there.
    """
    pairs, candidates, finds = demand.pairs, demand.candidates, demand.finds
    fetched_size, fetches, total_age, total_weight, waits, outdated = 0.0, 0, 0.0, 0.0, 0, 0
    for row in range(first_row, end_row):
        now, number = demand.time[row], demand.pair[row]
        pair = pairs[number]
        weight = rule.by_url_rule[pair.url_rule].weight
        lifetime = rule.by_url_rule[pair.url_rule].longest_age
        if len(rule.lifetime):
            lifetime = rule.lifetime[pair.content]
        copy = home = candidates[pair.first]
        for place in range(pair.first + 1, pairs[number + 1].first):
            if copies[candidates[place]].fetched > copies[copy].fetched:
                copy = candidates[place]
        if len(finds) and finds[row] == GONE:
            copies[copy].fetched = -np.inf
        elif len(finds) and finds[row] == FOUND and now - copies[copy].fetched > server.found_age:
            copies[copy].fetched, copies[copy].lifetime = now - server.found_age, lifetime
            copies[copy].hits = 0
        fetched, hits = copies[copy].fetched, copies[copy].hits
        age, longest_age = now - fetched, copies[copy].lifetime + server.lag
        cost = pair.size if rule.by_size else 1.0
        if _is_due(age, hits, weight, longest_age, rule.price, cost):
            if age >= longest_age:
                copy = home
            copies[copy].fetched, copies[copy].lifetime, copies[copy].hits = now, lifetime, 0
            copies[copy].fetches += 1
            fetches += 1
            if server.change_rate < np.inf and age < np.inf:
                fetched_size -= pair.size * math.expm1(-server.change_rate * age)
            else:
                fetched_size += pair.size
            if _is_due(age - server.grace, hits, weight, longest_age, rule.price, cost):
                fetched, age = now, 0.0
                waits += 1
        else:
            copies[copy].hits += 1
            copies[copy].served_age += age
        total_age += weight * age
        total_weight += weight
        if len(changes.first) and age > 0:
            outdated += has_changed(changes, pair.content, fetched, now)
        if len(lru.links):
            _use(lru, copies, copy, demand.copy_cell[copy], pair.size)
        if len(ages) and weight:
            place = min(int(BINS_PER_E * math.log1p(age / YOUNGEST_BIN)), len(ages) - 1)
            ages[place, 0] += weight
            ages[place, 1] = max(ages[place, 1], age)
    return fetched_size, fetches, total_age, total_weight, waits, outdated


@kernel
def mark_evictions(demand: RequestArrays, copies: Records, lru: LruLists, finds: Codes) -> None:
    """Mark as GONE the requests whose copy was evicted, where cells do not overlap."""
    for row in range(len(demand.time)):
        pair = demand.pairs[demand.pair[row]]
        copy = demand.candidates[pair.first]
        if copies[copy].fetches and copies[copy].fetched < 0:
            finds[row] = GONE
        copies[copy].fetched, copies[copy].fetches = 0.0, 1
        _use(lru, copies, copy, demand.copy_cell[copy], pair.size)


@kernel
def add_load_changes(
    demand: RequestArrays,
    longest_ages: Floats,
    asked: Floats,
    start: float,
    period: float,
    changes: Floats,
) -> None:
    """Add up, by cell and period, the change in the size of the copies that are worth keeping.

    Those were asked for within the longest age of their URL rule. `asked` is by copy, and starts
    at minus infinity.
    """
    last = changes.shape[1] - 1
    for row in range(len(demand.time)):
        now, pair = demand.time[row] - start, demand.pairs[demand.pair[row]]
        copy, longest_age = demand.candidates[pair.first], longest_ages[pair.url_rule]
        cell, since = demand.copy_cell[copy], max(now, asked[copy] + longest_age)
        changes[cell, int(min(since / period, last))] += pair.size
        changes[cell, int(min((now + longest_age) / period, last))] -= pair.size
        asked[copy] = now
