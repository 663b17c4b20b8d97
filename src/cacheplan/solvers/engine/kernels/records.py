"""The records that kernels work on. Kernels read their fields as attributes."""

from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import Floats, Ints

Record = Any
Records = Any

INITIAL = -1  # the `fetch` of a stay that keeps an initial copy
NO_STAY = -2


def record(**fields: type) -> np.dtype[np.void]:
    """A NumPy record type with these fields, aligned in memory."""
    return np.dtype(list(fields.items()), align=True)


# One group of equal requests, as one of its candidate cells sees it.
ENTRY = record(
    arrival=np.uint16,
    deadline=np.uint16,
    group=np.int32,  # its row in the table of shared groups, or SINGLE_CELL
    count=np.float64,
    value=np.float64,  # what one request pays elsewhere, over the cost of a fresh copy
)

SINGLE_CELL = -1  # only one cell can serve the group, so its value is always the cloud's fee

# A group that several cells can serve. Its entries are `members[start : start + width]`.
# What only steers the steps has 32 bits, and is a share of the fee so that it cannot overflow.
GROUP = record(
    start=np.uint32,
    row=np.uint32,  # one of its rows in the problem's requests
    count=np.float64,
    fee=np.float64,  # the cloud's charge for one request
    multiplier=np.float64,  # of "served once", in the bound
    momentum=np.float32,  # the multiplier's averaged subgradient
    search_share=np.float32,  # the search's own multiplier, which it moves too
    least_share=np.float32,  # added to a multiplier before scaling it, so that zero can rise
    width=np.uint16,
    served=np.uint16,  # by how many cells, in the bound's latest sweep
)
SMALLEST_SHARE = 1e-30  # well inside what 32 bits hold

# A content with demand: its runs of pairs and of shared groups.
CONTENT = record(
    start=np.uint32,
    stop=np.uint32,
    first_group=np.uint32,
    stop_group=np.uint32,
    single_cell_fees=np.float64,  # of all its single-cell entries
    term=np.float64,  # its part of the Lagrangian, in the latest sweep
    cost=np.float64,  # its part of the plan's cost, in the latest recount
)

# A (cell, content) with demand. Its entries are in order of deadline.
PAIR = record(
    start=np.uint32,
    stop=np.uint32,
    size=np.float64,
    fee=np.float64,  # the cloud's highest charge for one of its requests
    content=np.uint32,
    # `age_cost[ageing + a]` is f(a) - f(0); `age_cost[initial_ageing + t]` is the same for the
    # initial copy in slot t. Each run is as long as the horizon.
    ageing=np.uint32,
    initial_ageing=np.uint32,
    cell=np.uint16,
    useful_life=np.uint16,  # for how many slots a fetched copy beats the cloud
    initial_life=np.uint16,  # the same for the initial copy; 0 without one
    begin=np.uint16,  # a useful stay lies within slots [begin, end)
    end=np.uint16,
    release=np.uint16,  # no fetch before this slot; the horizon, if it fits no slot's backhaul
)

STAY = record(fetch=np.int16, last=np.int16)

# The dynamic program's row k, about a pair's first k entries and those after them.
PREFIX = record(
    cost=np.float64,  # as in the recurrence of `schedule.py`
    stake=np.float64,  # the most that the later entries can earn
    waiting=np.int32,  # apart from the rest of the row: the k-th entry that is waiting now
    first_arrival=np.int32,  # of the later entries
    fetch=np.int32,  # the last stay on the cheapest way here, or NO_STAY
    last=np.int32,
)
# A copy that the dynamic program could be holding, and the least cost so far if it is.
COPY = record(cost=np.float64, fetch=np.int64)

# What a shard knows about a pair beyond its demand.
STATE = record(
    fees_at_stake=np.float32,  # one stay earns at most this many times the pair's fee
    used=np.uint16,  # its schedule is the first `used` stays from `pair.start`, latest first
    saved=np.int16,  # `used` before a trial changed the schedule, or UNTOUCHED
)
UNTOUCHED = -1

# One capacity of one cell in one slot. A table of them is indexed by cell, slot and kind.
CACHE, BACKHAUL = 0, 1
LIMIT = record(
    capacity=np.float64,
    load=np.float64,
    price=np.float64,
    penalty_weight=np.float64,  # how fast the price rises with the load
    overload_price=np.float64,  # an exact penalty on each unit over; infinite for a hard limit
)


class DemandTables(NamedTuple):
    """The tables that hold a shard's demand."""

    pairs: Records  # in order of content, then cell
    entries: Records  # each `value` starts at the cloud's fee
    groups: Records
    members: Ints
    contents: Records
    age_cost: Floats


def empty_tables(
    entries: int = 0, contents: int = 0, age_cost: Floats | None = None
) -> DemandTables:
    """Allocate tables with room for so many entries and contents."""
    return DemandTables(
        pairs=np.zeros(entries, PAIR),
        entries=np.zeros(entries, ENTRY),
        groups=np.zeros(entries // 2, GROUP),
        members=np.zeros(entries, np.int32),
        contents=np.zeros(contents, CONTENT),
        age_cost=np.zeros(0) if age_cost is None else age_cost,
    )
