"""The copies of all cells: one pool of records, found by a hash table and chained in queues.

Memory follows the copies held, not the contents seen. A *ghost* is a record that an eviction rule
keeps after its copy has gone.
"""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Ints, Records, as_int64, kernel, kernel_step

NONE = as_int64(-1)
# A cell's three queues, and the place of an unused record
MAIN, SMALL, GHOSTS, FREE = map(as_int64, range(4))

COPY = np.dtype(
    [
        *((name, "i4") for name in ("content", "cell", "next_in_bucket", "place")),
        *((name, "i4") for name in ("before", "after", "slot", "last_hit", "hits", "uses")),
        *((name, "i4") for name in ("older", "newer", "child", "unused")),
        *((name, "f8") for name in ("size", "time", "priority", "last_use")),
    ]
)
QUEUE = np.dtype([("first", "i4"), ("last", "i4"), ("count", "i8"), ("size", "f8")])
CELL = np.dtype(
    [
        *((name, "f8") for name in ("capacity", "limit", "load", "floor")),
        *((name, "f8") for name in ("backhaul", "drawn", "update_price", "cloud_price")),
        *((name, "i8") for name in ("copies", "salt", "heap")),
    ]
)
# `oldest` and `newest` are the ends of one list of all copies, in the order of their fetches.
SHARED = np.dtype(
    [(name, "i8") for name in ("rule", "free", "oldest", "newest", "clock", "most_ghosts")]
)


class Store(NamedTuple):
    copies: Records
    buckets: Ints  # as many as a power of two
    cells: Records
    queues: Records  # by cell and place
    shared: Records  # one record


@kernel_step
def _bucket(store: Store, cell: int, content: int) -> int:
    return (content * 0x9E37_79B1 + cell * 0x85EB_CA6B) >> 8 & len(store.buckets) - 1


@kernel_step
def find(store: Store, cell: int, content: int) -> int:
    """The record of a copy or of its ghost."""
    number = as_int64(store.buckets[_bucket(store, cell, content)])
    while number != NONE:
        record = store.copies[number]
        if record.content == content and record.cell == cell:
            break
        number = record.next_in_bucket
    return as_int64(number)


@kernel_step
def is_held(store: Store, number: int) -> bool:
    return bool(number != NONE and store.copies[number].place != GHOSTS)


@kernel_step
def create(store: Store, cell: int, content: int) -> int:
    number, bucket = store.shared[0].free, _bucket(store, cell, content)
    record = store.copies[number]
    store.shared[0].free = record.next_in_bucket
    record.content, record.cell, record.uses, record.place = content, cell, 0, MAIN
    record.next_in_bucket, store.buckets[bucket] = store.buckets[bucket], number
    return as_int64(number)


@kernel_step
def destroy(store: Store, number: int) -> None:
    record = store.copies[number]
    bucket = _bucket(store, as_int64(record.cell), as_int64(record.content))
    earlier = store.buckets[bucket]
    if earlier == number:
        store.buckets[bucket] = record.next_in_bucket
    else:
        while store.copies[earlier].next_in_bucket != number:
            earlier = store.copies[earlier].next_in_bucket
        store.copies[earlier].next_in_bucket = record.next_in_bucket
    record.place, record.next_in_bucket = FREE, store.shared[0].free
    store.shared[0].free = number


@kernel_step
def enqueue(store: Store, number: int, place: int) -> None:
    record = store.copies[number]
    queue = store.queues[record.cell, place]
    record.place, record.before, record.after = place, queue.last, NONE
    if queue.last == NONE:
        queue.first = number
    else:
        store.copies[queue.last].after = number
    queue.last = number
    queue.count += 1
    queue.size += record.size


@kernel_step
def dequeue(store: Store, number: int) -> None:
    record = store.copies[number]
    queue = store.queues[record.cell, record.place]
    if record.before == NONE:
        queue.first = record.after
    else:
        store.copies[record.before].after = record.after
    if record.after == NONE:
        queue.last = record.before
    else:
        store.copies[record.after].before = record.before
    queue.count -= 1
    queue.size -= record.size


@kernel_step
def forget_oldest_ghost(store: Store, cell: int) -> None:
    number = as_int64(store.queues[cell, GHOSTS].first)
    dequeue(store, number)
    destroy(store, number)


@kernel
def rehash(store: Store) -> None:
    """Chain every record again, after the pool has grown."""
    store.shared[0].free = NONE
    for number in range(len(store.copies) - 1, -1, -1):
        record = store.copies[number]
        if record.place == FREE:
            record.next_in_bucket, store.shared[0].free = store.shared[0].free, number
        else:
            bucket = _bucket(store, as_int64(record.cell), as_int64(record.content))
            record.next_in_bucket, store.buckets[bucket] = store.buckets[bucket], number
