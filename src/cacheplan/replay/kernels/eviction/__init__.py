"""Eviction rules, one a file. A rule only orders a cell's copies: room and expiry are not its job.

Each has `add`, `hit`, `victim`, which names the next copy to evict, and `remove`, which takes a
copy out of the order and either destroys its record or keeps it as a ghost.
"""

from cacheplan.base import kernel_step
from cacheplan.replay.kernels.eviction import gdsf, lru, s3fifo
from cacheplan.replay.kernels.store import Store

RULES = (None, "lru", "gdsf", "s3fifo")  # with None, a cell stores no miss and keeps LRU's order
NO_RULE, LRU, GDSF, S3FIFO = range(len(RULES))


@kernel_step
def add(store: Store, number: int) -> None:
    if store.shared[0].rule <= LRU:
        lru.add(store, number)
    elif store.shared[0].rule == GDSF:
        gdsf.add(store, number)
    else:
        s3fifo.add(store, number)


@kernel_step
def hit(store: Store, number: int) -> None:
    if store.shared[0].rule <= LRU:
        lru.hit(store, number)
    elif store.shared[0].rule == GDSF:
        gdsf.hit(store, number)
    else:
        s3fifo.hit(store, number)


@kernel_step
def victim(store: Store, cell: int) -> int:
    if store.shared[0].rule <= LRU:
        return lru.victim(store, cell)
    if store.shared[0].rule == GDSF:
        return gdsf.victim(store, cell)
    return s3fifo.victim(store, cell)


@kernel_step
def remove(store: Store, number: int, evicted: bool) -> None:
    if store.shared[0].rule <= LRU:
        lru.remove(store, number)
    elif store.shared[0].rule == GDSF:
        gdsf.remove(store, number, evicted)
    else:
        s3fifo.remove(store, number, evicted)
