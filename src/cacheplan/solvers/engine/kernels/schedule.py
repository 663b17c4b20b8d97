"""The cheapest schedule of one content in one cell: an exact dynamic program.

A schedule pays a price for each fetch and for each slot held. An entry served at age a earns
`count * max(0, value - age_cost[a])`. Its best age comes from the last fetch up to its deadline: 0
if that fetch is in its window, and otherwise the copy's age on arrival, if still held. So each stay
answers for a run of entries, in order of deadline:

    prefix[k].cost = the least cost of the first k entries, with no copy held after them
                   = min(prefix[k - 1].cost, prefix[j].cost + the best stay for entries j to k - 1)

The program stops only at slots in some entry's window. It carries the copies that could be held
there, youngest first, and drops any that costs more than a younger one. Slots are priced only as
far back as a fetch could pay, so a quiet content costs little however long the horizon is.

A price may be infinite, which forbids the action. None may be negative.
"""

import math

import numpy as np

from cacheplan.base import Floats, as_int64, kernel_step
from cacheplan.solvers.engine.kernels.intrinsics import at, choose
from cacheplan.solvers.engine.kernels.records import COPY, INITIAL, NO_STAY, PREFIX, Record, Records
from cacheplan.solvers.engine.kernels.slot_prices import CellPrices, slot_prices

_NEVER = 2**30


def new_scratch(pairs: Records, slots: int) -> tuple[Records, Records]:
    """Allocate a `prefix` and `copies` that are long enough for any of `pairs`."""
    most_entries = int((pairs["stop"] - pairs["start"]).max(initial=0))
    return np.zeros(most_entries + 2, PREFIX), np.zeros(2 * (slots + 2), COPY)


@kernel_step
def _start_prefixes(entries: Records, prefix: Records) -> None:
    """Start each prefix with nothing fetched, and sum up the entries after it."""
    stake, first_arrival = 0.0, as_int64(_NEVER)
    for number in range(len(entries), -1, -1):
        here = prefix[at(number)]
        here.cost, here.fetch, here.stake, here.first_arrival = 0.0, NO_STAY, stake, first_arrival
        entry = entries[at(max(number - 1, 0))]
        stake += entry.count * entry.value
        first_arrival = min(first_arrival, as_int64(entry.arrival))


@kernel_step
def is_ageless(pair: Record, age_cost: Floats) -> bool:
    """Whether no copy gets stale while the pair has demand, so that only its cost matters."""
    oldest = as_int64(pair.initial_ageing if pair.initial_life else pair.ageing)
    return bool(age_cost[oldest + as_int64(pair.end) - 1] == 0)


@kernel_step
def _trace_back(entries: Records, prefix: Records, stays: Records) -> int:
    """Write the stays of the cheapest way through all entries, latest first, and count them."""
    used, answered = 0, len(entries)
    while answered > 0:
        here = prefix[at(answered)]
        answered -= 1
        if here.fetch != NO_STAY:
            stays[at(used)].fetch, stays[at(used)].last = here.fetch, here.last
            used += 1
            while answered > 0 and entries[at(answered - 1)].deadline >= here.fetch:
                answered -= 1
    return used


@kernel_step
def _list_waiting(entries: Records, prefix: Records, due: int, slot: int) -> int:
    """List the entries from `due` on that have arrived by `slot`, and count them."""
    count = 0
    while prefix[at(due)].first_arrival <= slot:
        prefix[at(count)].waiting = due
        count += entries[at(due)].arrival <= slot
        due += 1
    return count


@kernel_step
def _serve(
    copy: Record,
    ageing: int,
    age_cost: Floats,
    entries: Records,
    prefix: Records,
    waiting: int,
    slot: int,
) -> None:
    """Let a copy serve the entries that are due in `slot`, and try dropping it after that slot.

    It would then have served all `waiting` entries, also those that are due later.
    """
    cost = cost_so_far = copy.cost
    fetch, unused_row = as_int64(copy.fetch), len(entries) + 1
    for place in range(waiting):
        number = as_int64(prefix[at(place)].waiting)
        entry = entries[at(number)]
        age = max(as_int64(entry.arrival) - max(fetch, 0), 0)
        cost -= entry.count * max(0.0, entry.value - age_cost[at(ageing + age)])
        cost_so_far = choose(entry.deadline == slot, cost, cost_so_far)
        after = prefix[at(choose(cost < prefix[at(number + 1)].cost, number + 1, unused_row))]
        after.cost, after.fetch, after.last = cost, fetch, slot
    copy.cost = cost_so_far


@kernel_step
def _pass_deadlines(entries: Records, prefix: Records, due: int, slot: int) -> int:
    """Try leaving each entry that is due in `slot` unserved. Returns the next one that is due.

    Doing nothing wins a tie, so each stay earns something, and stays never outnumber entries.
    """
    while due < len(entries) and entries[at(due)].deadline == slot:
        cost = prefix[at(due)].cost
        due += 1
        after = prefix[at(choose(cost <= prefix[at(due)].cost, due, len(entries) + 1))]
        after.cost, after.fetch = cost, NO_STAY
    return due


@kernel_step
def cheapest_schedule(
    pair: Record,
    entries: Records,
    age_cost: Floats,
    prices: CellPrices,
    prefix: Records,
    copies: Records,
    stays: Records,
) -> tuple[float, int]:
    """Find a pair's cheapest schedule. Returns its cost, at most 0, and its number of stays.

    The stays are written to `stays`, latest first. `entries` are the pair's own. The rest is
    from `new_scratch`. The last row of `prefix` takes writes that do not count, and the two halves
    of `copies` take turns.
    """
    _start_prefixes(entries, prefix)
    life, least_fetch = as_int64(pair.useful_life), pair.size * prices.least_fetch_price
    is_always_fresh = is_ageless(pair, age_cost)
    start, stop = 0, as_int64(pair.initial_life > 0)
    copies[0].cost, copies[0].fetch = 0.0, INITIAL
    least_held = 0.0 if stop else math.inf
    round_up = 1 + len(entries) * 2.0**-52  # or a large late stake would swallow small early ones
    slot, due, out_of_reach = -1, 0, 0  # No copy held now can serve an entry that is out of reach.
    while due < len(entries):
        previous, slot = slot, max(slot + 1, as_int64(prefix[at(due)].first_arrival))
        while prefix[at(out_of_reach)].first_arrival < slot + life:
            out_of_reach += 1
        base = prefix[at(due)].cost
        # A copy is kept if it costs less than all it could earn, and than every younger one.
        to_beat = base + (prefix[at(due)].stake * round_up - prefix[at(out_of_reach)].stake)
        # Before the holding from here back, no older copy costs less, be it fetched or held over.
        floor = min(base + least_fetch, least_held)
        older, older_stop = start, stop
        start = stop = len(copies) // 2 - start

        holding, fetch = 0.0, slot
        while fetch > previous and floor + holding < to_beat and slot - fetch < life:
            fetch_price, hold_price = slot_prices(prices, pair, fetch)
            holding += hold_price
            cost = base + fetch_price + holding
            copies[at(stop)].cost, copies[at(stop)].fetch = cost, fetch
            stop, to_beat, fetch = stop + (cost < to_beat), min(to_beat, cost), fetch - 1
        for number in range(older, older_stop if fetch == previous else older):
            cost, fetch = copies[at(number)].cost + holding, as_int64(copies[at(number)].fetch)
            is_useful = slot < (pair.initial_life if fetch == INITIAL else fetch + life)
            copies[at(stop)].cost, copies[at(stop)].fetch = cost, fetch
            stop, to_beat = stop + ((cost < to_beat) & is_useful), min(to_beat, cost)
        if is_always_fresh and stop > start:
            only, cheapest = copies[at(start)], copies[at(stop - 1)]
            only.cost, only.fetch, stop = cheapest.cost, cheapest.fetch, start + 1

        least_held = math.inf
        waiting = (
            _list_waiting(entries, prefix, as_int64(due), as_int64(slot)) if stop > start else 0
        )
        for number in range(start, stop):
            copy = copies[at(number)]
            ageing = as_int64(pair.initial_ageing if copy.fetch == INITIAL else pair.ageing)
            _serve(copy, ageing, age_cost, entries, prefix, as_int64(waiting), as_int64(slot))
            least_held = min(least_held, copy.cost)
        due = _pass_deadlines(entries, prefix, as_int64(due), as_int64(slot))
    return prefix[at(len(entries))].cost, _trace_back(entries, prefix, stays)
