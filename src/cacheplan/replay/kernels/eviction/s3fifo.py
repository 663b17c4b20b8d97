"""S3-FIFO (Yang and others, 2023).

New copies wait in a small queue. Those hit twice there move on to the main queue; the others leave
a ghost, which admits their next copy straight to it. The main queue gives a copy one more round for
each hit, up to three. A copy that expires leaves a ghost too.
"""

from cacheplan.base import as_int64, kernel_step, large_kernel_step
from cacheplan.replay.kernels.store import (
    GHOSTS,
    MAIN,
    SMALL,
    Store,
    dequeue,
    destroy,
    enqueue,
    forget_oldest_ghost,
)

_SMALL_SHARE = 0.1
_HITS_TO_MOVE_ON = 2
_MOST_ROUNDS = 3


@kernel_step
def add(store: Store, number: int) -> None:
    known = store.copies[number].place == GHOSTS
    if known:
        dequeue(store, number)
    store.copies[number].uses = 0
    enqueue(store, number, MAIN if known else SMALL)


@kernel_step
def hit(store: Store, number: int) -> None:
    store.copies[number].uses = min(store.copies[number].uses + 1, _MOST_ROUNDS)


@large_kernel_step
def victim(store: Store, cell: int) -> int:
    small, main = store.queues[cell, SMALL], store.queues[cell, MAIN]
    if small.size >= _SMALL_SHARE * store.cells[cell].capacity or not main.count:
        while small.count:
            number = as_int64(small.first)
            if store.copies[number].uses < _HITS_TO_MOVE_ON:
                return as_int64(number)
            store.copies[number].uses = 0
            dequeue(store, number)
            enqueue(store, number, MAIN)
    while store.copies[main.first].uses:
        number = as_int64(main.first)
        store.copies[number].uses -= 1
        dequeue(store, number)
        enqueue(store, number, MAIN)
    return as_int64(main.first)


@large_kernel_step
def remove(store: Store, number: int, evicted: bool) -> None:
    cell = as_int64(store.copies[number].cell)
    dequeue(store, number)
    if evicted and store.copies[number].place == MAIN:
        destroy(store, number)
        return
    enqueue(store, number, GHOSTS)
    ghosts, capacity = store.queues[cell, GHOSTS], store.cells[cell].capacity
    while ghosts.count and (
        ghosts.size > capacity - _SMALL_SHARE * capacity
        or ghosts.count > store.shared[0].most_ghosts
    ):
        forget_oldest_ghost(store, cell)
