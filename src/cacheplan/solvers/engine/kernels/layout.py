"""Lay merged requests out as the pairs, entries and groups that the other kernels work on."""

from typing import Any, NamedTuple

import numba
import numpy as np

from cacheplan.base import Flags, Floats, Ints, Longs, as_int64, kernel_step, typed_kernel, vector
from cacheplan.solvers.engine.kernels.records import (
    SINGLE_CELL,
    DemandTables,
    Record,
    Records,
    empty_tables,
    record,
)

# Equal request rows, merged. A table of them is in order of content, then deadline.
REQUEST = record(
    row=np.uint32,
    content=np.int32,
    area=np.int32,
    arrival=np.uint16,
    deadline=np.uint16,
    count=np.float64,
    fee=np.float64,
)
# A content. `ageing` is where its run of `age_cost` starts.
ITEM = record(size=np.float64, release=np.int32, ageing=np.uint32)
# A cell: the largest size that each limit takes in any slot, then scratch for one content.
CELL = record(
    cache=np.float64,
    backhaul=np.float64,
    content=np.int32,
    copy=np.int32,  # its initial copy, or -1
    release=np.int32,
    ready=np.int32,  # the earliest deadline that it can meet
    entries=np.int64,
    pair=np.int64,
)


class LayoutInput(NamedTuple):
    """The merged requests, and the facts about contents and cells that `lay_out` needs."""

    requests: Records
    items: Records
    cells: Records
    area_start: Ints
    area_cells: Ints
    copy_key: Floats  # of each initial copy, ascending: content * cells + cell
    copy_ageing: Longs
    slots: int


@kernel_step
def _count_below(ascending: Floats, start: int, length: int, value: float) -> int:
    """How many of `length` items from `start` are below `value`. NumPy's is slow to compile."""
    low, high = 0, length
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[start + middle] < value else (low, middle)
    return low


@kernel_step
def _prepare_cell(source: LayoutInput, number: int, content: int) -> None:
    """Work out from which slot a cell can fetch a content, and from which it can serve it."""
    cell, item = source.cells[number], source.items[content]
    key = float(content * len(source.cells) + number)
    place = _count_below(source.copy_key, as_int64(0), len(source.copy_key), key)
    cell.copy = place if place < len(source.copy_key) and source.copy_key[place] == key else -1
    cell.release = item.release if item.size <= cell.backhaul else source.slots
    cell.ready = source.slots if item.size > cell.cache else 0 if cell.copy >= 0 else cell.release
    cell.content, cell.entries = content, 0


@kernel_step
def _count_entries(source: LayoutInput, requests: Records) -> tuple[int, int]:
    """Count one content's entries in each cell. Returns the range of the cells that it met."""
    low, high = len(source.cells), 0
    for row in range(len(requests)):
        request = requests[row]
        for place in range(source.area_start[request.area], source.area_start[request.area + 1]):
            number = as_int64(source.area_cells[place])
            cell = source.cells[number]
            if cell.content != request.content:
                _prepare_cell(source, number, as_int64(request.content))
                low, high = min(low, number), max(high, number + 1)
            cell.entries += (request.deadline >= cell.ready) & (request.fee > 0)
    return low, high


@kernel_step
def _add_entry(layout: DemandTables, pair: Record, request: Record) -> int:
    """Append an entry for `request` to a pair, and return its position."""
    position = as_int64(pair.stop)
    entry = layout.entries[position]
    entry.arrival, entry.deadline, entry.group = request.arrival, request.deadline, SINGLE_CELL
    entry.count, entry.value = request.count, request.fee
    pair.stop, pair.fee = position + 1, max(pair.fee, request.fee)
    pair.begin, pair.end = min(pair.begin, request.arrival), as_int64(request.deadline) + 1
    return position


@kernel_step
def _finish_pair(source: LayoutInput, age_cost: Floats, pair: Record) -> None:
    """Set a pair's size, and the ages and slots in which a copy is useful to it."""
    item, copy = source.items[pair.content], source.cells[pair.cell].copy
    pair.size, pair.ageing = item.size, item.ageing
    pair.useful_life = _count_below(age_cost, as_int64(pair.ageing), source.slots, pair.fee)
    pair.begin = max(0, as_int64(pair.begin) - as_int64(pair.useful_life) + 1)
    if copy >= 0:
        pair.initial_ageing = run = source.copy_ageing[copy]
        pair.initial_life = _count_below(age_cost, run, source.slots, pair.fee)
        if pair.initial_life:
            pair.begin = 0


def _source_type() -> Any:
    requests, items, cells = (np.zeros(0, dtype) for dtype in (REQUEST, ITEM, CELL))
    ints, longs = np.zeros(0, np.int32), np.zeros(0, np.int64)
    return numba.typeof(LayoutInput(requests, items, cells, ints, ints, np.zeros(0), longs, 0))


@typed_kernel(_source_type(), numba.typeof(empty_tables()), vector(np.bool_))
def lay_out(
    source: LayoutInput, layout: DemandTables, unservable: Flags
) -> tuple[int, int, int, int, int]:
    """Fill `layout`, and mark the requests that no cell can serve. Returns its tables' lengths.

    Each cell's `content` must start at -1.
    """
    pairs = entries = groups = members = contents = start = 0
    while start < len(source.requests):
        content, stop = source.requests[start].content, start + 1
        while stop < len(source.requests) and source.requests[stop].content == content:
            stop += 1
        low, high = _count_entries(source, source.requests[start:stop])
        first_pair, first_group, single_cell_fees = pairs, groups, 0.0
        for number in range(low, high):
            cell = source.cells[number]
            if cell.content == content and cell.entries:
                pair, cell.pair = layout.pairs[pairs], pairs
                pair.start = pair.stop = entries
                pair.cell, pair.content = number, content
                pair.release, pair.begin = cell.release, source.slots
                pairs, entries = pairs + 1, entries + cell.entries

        for row in range(start, stop):
            request, width = source.requests[row], 0
            for place in range(
                source.area_start[request.area], source.area_start[request.area + 1]
            ):
                cell = source.cells[source.area_cells[place]]
                if request.deadline >= cell.ready and request.fee > 0:
                    position = _add_entry(layout, layout.pairs[cell.pair], request)
                    layout.members[members + width], width = position, width + 1
            unservable[row] = width == 0
            if width == 1:
                single_cell_fees += request.count * request.fee
            elif width:
                group = layout.groups[groups]
                group.start, group.width, group.row = members, width, request.row
                group.count, group.fee = request.count, request.fee
                for place in range(members, members + width):
                    layout.entries[layout.members[place]].group = groups
                groups, members = groups + 1, members + width

        for number in range(first_pair, pairs):
            _finish_pair(source, layout.age_cost, layout.pairs[number])
        if pairs > first_pair:
            run, contents = layout.contents[contents], contents + 1
            run.start, run.stop, run.single_cell_fees = first_pair, pairs, single_cell_fees
            run.first_group, run.stop_group = first_group, groups
        start = stop
    return pairs, entries, groups, members, contents
