"""Caches served, aged and charged slot by slot, under any eviction rule."""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints, Records, as_bool, as_int64, kernel, kernel_step
from cacheplan.replay.kernels import eviction
from cacheplan.replay.kernels.homes import home_rank
from cacheplan.replay.kernels.store import GHOSTS, NONE, Store, create, find, is_held

TALLY = np.dtype(
    [(name, "f8") for name in ("hits", "hit_size", "total_age", "missed_size", "download")]
)

_home_rank = kernel_step(home_rank)


class Requests(NamedTuple):
    time: Floats
    content: Ints
    area: Ints
    size: Floats  # by content
    area_start: Ints
    area_cells: Ints


@kernel_step
def _drop(store: Store, number: int, evicted: bool) -> None:
    record, shared = store.copies[number], store.shared[0]
    if record.older == NONE:
        shared.oldest = record.newer
    else:
        store.copies[record.older].newer = record.newer
    if record.newer == NONE:
        shared.newest = record.older
    else:
        store.copies[record.newer].older = record.older
    cell = store.cells[record.cell]
    cell.copies -= 1
    cell.load = cell.load - record.size if cell.copies else 0.0
    eviction.remove(store, number, evicted)


@kernel_step
def _make_room(store: Store, cell: int, size: float) -> None:
    while store.cells[cell].copies and store.cells[cell].load + size > store.cells[cell].limit:
        _drop(store, eviction.victim(store, cell), as_bool(True))


@kernel_step
def _place(store: Store, cell: int, content: int, size: float, slot: int, time: float) -> int:
    """Store a copy that the cell does not hold, and that is no larger than the cell."""
    _make_room(store, cell, size)
    number = find(store, cell, content)
    if number == NONE:
        number = create(store, cell, content)
    record, shared = store.copies[number], store.shared[0]
    if record.place == GHOSTS:  # The content may have changed size since.
        store.queues[cell, GHOSTS].size += size - record.size
    record.size, record.slot, record.time, record.hits, record.last_hit = size, slot, time, 0, NONE
    record.older, record.newer = shared.newest, NONE
    if shared.newest == NONE:
        shared.oldest = number
    else:
        store.copies[shared.newest].newer = number
    shared.newest = number
    store.cells[cell].copies += 1
    store.cells[cell].load += size
    eviction.add(store, number)
    return number


@kernel
def serve(
    store: Store, requests: Requests, first_row: int, slot: int, missed: Flags, tally: Records
) -> int:
    """The youngest copy in any candidate cell serves. A miss is stored in one candidate.

    Returns the row at which it ended, which is early if the store ran out of records.
    """
    copies, cells, total = store.copies, store.cells, tally[0]
    for row in range(first_row, len(requests.content)):
        content, area = as_int64(requests.content[row]), requests.area[row]
        size = requests.size[content]
        candidates = requests.area_cells[requests.area_start[area] : requests.area_start[area + 1]]
        youngest = NONE
        for cell in candidates:
            number = find(store, as_int64(cell), content)
            if is_held(store, number) and (
                youngest == NONE or copies[number].slot > copies[youngest].slot
            ):
                youngest = number
        if youngest != NONE:
            copy = copies[youngest]
            total.hits += 1
            total.hit_size += size
            total.total_age += slot - copy.slot
            copy.hits, copy.last_hit = min(copy.hits + 1, 2**31 - 1), slot
            eviction.hit(store, youngest)
            continue
        if store.shared[0].free == NONE:
            return row
        home = as_int64(candidates[0])
        price = cells[home].cloud_price
        for cell in candidates[1:]:
            price = min(price, cells[cell].cloud_price)
            if _home_rank(content, cells[cell].salt) > _home_rank(content, cells[home].salt):
                home = as_int64(cell)
        missed[row] = True
        total.missed_size += size
        total.download += price * size
        cells[home].drawn += size
        if store.shared[0].rule != eviction.NO_RULE and size <= cells[home].limit:
            _place(store, home, content, size, slot, requests.time[row])
    return len(requests.content)


@kernel
def clear(store: Store, first_slot: int, expire: Ints, done: Flags) -> None:
    """Drop the copies fetched before `first_slot`, those to `expire`, and what no longer fits."""
    shared = store.shared[0]
    while shared.oldest != NONE and store.copies[shared.oldest].slot < first_slot:
        _drop(store, shared.oldest, as_bool(False))
    for row in range(len(expire)):
        number = find(store, as_int64(expire[row, 0]), as_int64(expire[row, 1]))
        done[row] = is_held(store, number)
        if done[row]:
            _drop(store, number, as_bool(False))
    for cell in range(len(store.cells)):
        _make_room(store, cell, 0.0)


@kernel
def fetch(store: Store, wanted: Ints, size: Floats, slot: int, time: float, done: Flags) -> None:
    """Replace or add copies, within the backhaul. With no rule, a fetch evicts nothing."""
    for row in range(len(wanted)):
        home, content = as_int64(wanted[row, 0]), as_int64(wanted[row, 1])
        cell, number = store.cells[home], find(store, home, content)
        taken = 0.0
        if store.shared[0].rule == eviction.NO_RULE:
            taken = cell.load - (store.copies[number].size if is_held(store, number) else 0.0)
        done[row] = (
            taken + size[content] <= cell.limit and cell.drawn + size[content] <= cell.backhaul
        )
        if done[row]:
            if is_held(store, number):
                _drop(store, number, as_bool(False))
            cell.drawn += size[content]
            _place(store, home, content, size[content], slot, time)


@kernel
def restore(store: Store, records: Records) -> None:
    """Place copies, oldest first, in an empty store."""
    for record in records:
        cell, content = as_int64(record.cell), as_int64(record.content)
        if record.size <= store.cells[cell].limit:
            number = _place(store, cell, content, record.size, as_int64(record.slot), record.time)
            store.copies[number].hits, store.copies[number].last_hit = record.hits, record.last_hit


@kernel
def list_copies(store: Store, numbers: Ints) -> None:
    """In the order of their fetches."""
    number = store.shared[0].oldest
    for place in range(len(numbers)):
        numbers[place] = number
        number = store.copies[number].newer
