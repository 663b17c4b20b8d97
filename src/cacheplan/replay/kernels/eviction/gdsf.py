"""Greedy dual size frequency (Cherkasova, 1998).

A copy's priority is `floor + uses / size`, set at each use. The lowest goes first, the least
recently used among equals, and its priority becomes the floor. A copy that expires leaves its uses
in a ghost, as in a cache that revalidates.

A cell's copies form a pairing heap: `child` is the first child, `after` the next sibling, and
`before` the previous sibling or the parent.
"""

from cacheplan.base import Records, as_int64, kernel_step, large_kernel_step
from cacheplan.replay.kernels.store import (
    GHOSTS,
    MAIN,
    NONE,
    Store,
    dequeue,
    destroy,
    enqueue,
    forget_oldest_ghost,
)


@kernel_step
def _meld(copies: Records, one: int, other: int) -> int:
    if one == NONE or other == NONE:
        return max(one, other)
    first, second = copies[one], copies[other]
    if (second.priority, second.last_use) < (first.priority, first.last_use):
        one, other, first, second = other, one, second, first
    second.before, second.after = one, first.child
    if first.child != NONE:
        copies[first.child].before = other
    first.child = other
    return one


@large_kernel_step
def _cut(store: Store, number: int) -> None:
    copies, record = store.copies, store.copies[number]
    cell = store.cells[record.cell]
    if cell.heap == number:
        cell.heap = NONE
    else:
        if copies[record.before].child == number:
            copies[record.before].child = record.after
        else:
            copies[record.before].after = record.after
        if record.after != NONE:
            copies[record.after].before = record.before
    # The children are melded in pairs from the first, and then all together from the last.
    child, paired = as_int64(record.child), NONE
    while child != NONE:
        sibling = as_int64(copies[child].after)
        following = NONE if sibling == NONE else copies[sibling].after
        pair = _meld(copies, child, sibling)
        copies[pair].after, paired, child = paired, pair, following
    root = NONE
    while paired != NONE:
        following = copies[paired].after
        root, paired = _meld(copies, root, paired), following
    cell.heap = _meld(copies, cell.heap, root)


@large_kernel_step
def add(store: Store, number: int) -> None:
    record = store.copies[number]
    cell = store.cells[record.cell]
    if record.place == GHOSTS:
        dequeue(store, number)
    store.shared[0].clock += 1
    record.uses += 1
    record.priority, record.last_use = cell.floor + record.uses / record.size, store.shared[0].clock
    record.place, record.child = MAIN, NONE
    cell.heap = _meld(store.copies, cell.heap, number)


@kernel_step
def hit(store: Store, number: int) -> None:
    _cut(store, number)
    add(store, number)


@kernel_step
def victim(store: Store, cell: int) -> int:
    return as_int64(store.cells[cell].heap)


@large_kernel_step
def remove(store: Store, number: int, evicted: bool) -> None:
    record = store.copies[number]
    _cut(store, number)
    if evicted:
        store.cells[record.cell].floor = record.priority
        destroy(store, number)
        return
    enqueue(store, number, GHOSTS)
    if store.queues[record.cell, GHOSTS].count > store.shared[0].most_ghosts:
        forget_oldest_ghost(store, as_int64(record.cell))
