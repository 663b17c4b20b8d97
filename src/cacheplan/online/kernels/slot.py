"""The loops of one slot of an episode. A copy's key is `content * cells + cell`."""

from cacheplan.base import INTEGER, Flags, Floats, Ints, Longs, kernel_step, typed_kernel, vector

EMPTY = -1
NO_COPY = 2**31 - 1  # as an age

_INTS, _LONGS, _FLOATS, _FLAGS = map(vector, ("i4", "i8", "f8", "?"))


@kernel_step
def _position(keys: Longs, key: int) -> int:
    """The position of `key` in the ascending `keys`, or `EMPTY`."""
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low if low < len(keys) and keys[low] == key else EMPTY


@kernel_step
def _bucket(table: Longs, key: int) -> int:
    """Where `key` is in a hash table, or else where it would go."""
    place = key * 7919 % len(table)
    while table[place] != EMPTY and table[place] != key:
        place = (place + 1) % len(table)
    return place


@typed_kernel(_LONGS, INTEGER, _INTS, _INTS, _FLAGS)
def mark_copies(keys: Longs, cells: int, cell: Ints, content: Ints, marked: Flags) -> None:
    """Mark the copies of these pairs."""
    for pair in range(len(cell)):
        copy = _position(keys, content[pair] * cells + cell[pair])
        if copy != EMPTY:
            marked[copy] = True


@typed_kernel(_LONGS, _FLAGS, _LONGS, _INTS, _INTS, _FLOATS, _FLOATS, _FLOATS, _LONGS, _FLAGS)
def admit_fetches(
    keys: Longs,
    pinned: Flags,
    group: Longs,
    cell: Ints,
    content: Ints,
    size: Floats,
    room: Floats,
    backhaul: Floats,
    table: Longs,
    fetched: Flags,
) -> int:
    """From each run of pairs with one `group`, fetch the first that fits; count the runs with none.

    A run is passed over if one of its pairs has been fetched already. A pair with a `pinned` copy
    needs no more room. `table` is scratch: all `EMPTY`, and longer than there are pairs.
    """
    cells, end, skipped = len(room), 0, 0
    while end < len(group):
        first, is_done = end, False
        while end < len(group) and group[end] == group[first]:
            is_done |= table[_bucket(table, content[end] * cells + cell[end])] != EMPTY
            end += 1
        for pair in range(first, end):
            own, key = cell[pair], content[pair] * cells + cell[pair]
            copy = _position(keys, key)
            added = 0.0 if copy != EMPTY and pinned[copy] else size[pair]
            if not is_done and size[pair] <= backhaul[own] and added <= max(room[own], 0.0):
                backhaul[own] -= size[pair]
                room[own] -= added
                table[_bucket(table, key)] = key
                fetched[pair] = is_done = True
        skipped += not is_done
    return skipped


@typed_kernel(_LONGS, _INTS, INTEGER, _INTS, _INTS, _INTS, _INTS, _LONGS, _INTS)
def find_youngest(
    keys: Longs,
    copy_age: Ints,
    cells: int,
    area_start: Ints,
    area_cells: Ints,
    area: Ints,
    content: Ints,
    youngest: Longs,
    age: Ints,
) -> None:
    """For each request, the youngest copy in its area and that copy's age, or `NO_COPY`."""
    for request in range(len(area)):
        age[request] = NO_COPY
        for place in range(area_start[area[request]], area_start[area[request] + 1]):
            copy = _position(keys, content[request] * cells + area_cells[place])
            if copy != EMPTY and copy_age[copy] < age[request]:
                youngest[request], age[request] = copy, copy_age[copy]
