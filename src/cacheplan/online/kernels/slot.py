"""The loops of one slot of an episode.

A copy's key is `cell * contents + content`. `index` is a hash table of positions in `copies`.
"""

import numpy as np

from cacheplan.base import (
    INTEGER,
    Floats,
    Ints,
    Longs,
    Records,
    as_int64,
    kernel_step,
    typed_kernel,
    vector,
)
from cacheplan.online.view import NEVER

HELD = 2**31 - 1  # as the `last_slot` of a copy that has not been dropped
_EMPTY = -1

# `excess` is the staleness above that of a fresh copy. `last_use` is a fetch or a hit.
COPY = np.dtype(
    [("key", "i8")]
    + [(name, "f8") for name in ("size", "excess", "hits")]
    + [(name, "i4") for name in ("cell", "content", "fetch_slot", "last_slot")]
    + [("last_hit", "i4"), ("last_use", "i4")]
)
# The fields are those of `view.Requests`.
REQUEST = np.dtype(
    [("count", "f8"), ("saving", "f8")]
    + [(name, "i4") for name in ("content", "area", "slot", "deadline", "age")],
    align=True,
)

_COPIES, _REQUESTS, _INTS, _LONGS, _FLOATS = map(vector, (COPY, REQUEST, "i4", "i8", "f8"))


@kernel_step
def _bucket(copies: Records, index: Longs, key: int) -> int:
    """Where `key` is in the index, or else where it would go. The length is a power of two."""
    mixed = key * 0x2545F4914F6CDD1D
    place = (mixed ^ mixed >> 32) & len(index) - 1
    while index[place] != _EMPTY and copies[index[place]].key != key:
        place = (place + 1) & len(index) - 1
    return place


@kernel_step
def _held_copy(copies: Records, index: Longs, key: int) -> int:
    """The position of the copy that is held under `key`, or `_EMPTY`."""
    copy = as_int64(index[_bucket(copies, index, key)])
    return copy if copy != _EMPTY and copies[copy].last_slot == HELD else _EMPTY


@typed_kernel(_COPIES, _LONGS)
def index_copies(copies: Records, index: Longs) -> None:
    """Fill `index`, which must be longer than there are copies, with those that are held."""
    for place in range(len(index)):
        index[place] = _EMPTY
    for copy in range(len(copies)):
        if copies[copy].last_slot == HELD:
            index[_bucket(copies, index, copies[copy].key)] = copy


@typed_kernel(_COPIES, _FLOATS, _FLOATS, INTEGER, _COPIES)
def age_copies(copies: Records, cost: Floats, fresh: Floats, slot: int, spare: Records) -> int:
    """Set each copy's excess from its staleness `cost`, and drop those that can never serve.

    All dropped copies then move to the front, and are counted. `spare` is one row of scratch.
    """
    dropped = 0
    for copy in range(len(copies)):
        copies[copy].excess = cost[copy] - fresh[copies[copy].content]
        if copies[copy].last_slot == HELD and cost[copy] == np.inf:
            copies[copy].last_slot = slot - 1
        if copies[copy].last_slot != HELD:
            spare[0] = copies[dropped]
            copies[dropped] = copies[copy]
            copies[copy] = spare[0]
            dropped += 1
    return dropped


@typed_kernel(_COPIES, _LONGS, _LONGS, INTEGER)
def drop_copies(copies: Records, index: Longs, keys: Longs, slot: int) -> None:
    """Drop the copies with these keys, so that they are not held in `slot`."""
    for key in keys:
        copy = _held_copy(copies, index, key)
        if copy != _EMPTY:
            copies[copy].last_slot = slot - 1


@typed_kernel(_COPIES, INTEGER, _FLOATS)
def add_loads(copies: Records, used_since: int, load: Floats) -> None:
    """Add to each cell's `load` the sizes of its copies that were used in or after a slot."""
    for copy in copies:
        if copy.last_slot == HELD and copy.last_use >= used_since:
            load[copy.cell] += copy.size


@typed_kernel(
    *(_COPIES, INTEGER, _LONGS, _LONGS, _LONGS, INTEGER, INTEGER, _FLOATS, _INTS), *[_FLOATS] * 4
)
def admit_fetches(
    copies: Records,
    end: int,
    index: Longs,
    group: Longs,
    keys: Longs,
    slot: int,
    pinned_since: int,
    sizes: Floats,
    release_slot: Ints,
    pinned_load: Floats,
    cache: Floats,
    backhaul_load: Floats,
    backhaul: Floats,
) -> tuple[int, int]:
    """From each run of keys with one `group`, fetch the first that fits beside the pinned copies.

    A run is passed over if one of its keys has been fetched already. New copies go from `end` on.
    Returns the new end, and the number of runs in which nothing fitted.
    """
    stop = skipped = 0
    while stop < len(keys):
        start, is_done = stop, False
        while stop < len(keys) and group[stop] == group[start]:
            old = _held_copy(copies, index, keys[stop])
            is_done |= old != _EMPTY and copies[old].fetch_slot == slot
            stop += 1
        for pair in range(start, stop):
            key = keys[pair]
            cell, content = divmod(key, len(sizes))
            size, old = sizes[content], _held_copy(copies, index, key)
            needs_room = old == _EMPTY or copies[old].last_use < pinned_since
            if (
                is_done
                or release_slot[content] > slot
                or backhaul_load[cell] + size > backhaul[cell]
                or (needs_room and pinned_load[cell] + size > cache[cell])
            ):
                continue
            backhaul_load[cell] += size
            pinned_load[cell] += size * needs_room
            if old != _EMPTY:
                copies[old].last_slot = slot - 1
            new = copies[end]
            new.key, new.cell, new.content, new.size = key, cell, content, size
            new.fetch_slot, new.last_use, new.last_slot = slot, slot, HELD
            new.excess, new.hits, new.last_hit = 0.0, 0.0, NEVER
            index[_bucket(copies, index, key)] = end
            end, is_done = end + 1, True
        skipped += not is_done
    return end, skipped


@typed_kernel(_COPIES, _LONGS, _REQUESTS, _INTS, _INTS, INTEGER, INTEGER)
def serve_requests(
    copies: Records,
    index: Longs,
    requests: Records,
    area_start: Ints,
    area_cells: Ints,
    contents: int,
    slot: int,
) -> None:
    """Offer each request the youngest copy in its area. It takes one that beats its best offer."""
    for request in requests:
        best = _EMPTY
        for place in range(area_start[request.area], area_start[request.area + 1]):
            copy = _held_copy(copies, index, area_cells[place] * contents + request.content)
            if copy != _EMPTY and (
                best == _EMPTY or copies[copy].fetch_slot > copies[best].fetch_slot
            ):
                best = copy
        if best != _EMPTY:
            offer = copies[best]
            age = slot - offer.fetch_slot
            if (request.age == NEVER or age < request.age) and offer.excess <= request.saving:
                request.age, request.saving = age, offer.excess
                offer.hits += request.count
                offer.last_hit = offer.last_use = slot


@typed_kernel(_REQUESTS, _FLOATS, INTEGER)
def finish_requests(requests: Records, fresh_cost: Floats, slot: int) -> tuple[int, float]:
    """Count the requests that can get no cheaper, and add up their cost.

    The others move to the back in their order, where the next slot's requests join them.
    """
    finished, cost = len(requests), 0.0
    for row in range(len(requests) - 1, -1, -1):
        request = requests[row]
        if request.deadline == slot or request.saving <= 0:
            cost += request.count * (fresh_cost[request.content] + request.saving)
        else:
            finished -= 1
            requests[finished] = request
    return finished, cost
