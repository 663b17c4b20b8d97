"""Least recently used."""

from cacheplan.base import as_int64, kernel_step
from cacheplan.replay.kernels.store import MAIN, Store, dequeue, destroy, enqueue


@kernel_step
def add(store: Store, number: int) -> None:
    enqueue(store, number, MAIN)


@kernel_step
def hit(store: Store, number: int) -> None:
    dequeue(store, number)
    enqueue(store, number, MAIN)


@kernel_step
def victim(store: Store, cell: int) -> int:
    return as_int64(store.queues[cell, MAIN].first)


@kernel_step
def remove(store: Store, number: int) -> None:
    dequeue(store, number)
    destroy(store, number)
