"""The cheapest schedule of one content in one cell: an exact dynamic program.

A schedule pays `fetch_price` for each fetch and `hold_price` for each slot held. An entry served at
age a earns `count * max(0, value - excess[a])`. Its best age comes from the last fetch up to its
deadline: 0 if that fetch is in its window, and otherwise the copy's age on arrival, if still held.
So each stay answers for the deadlines between its fetch and the next one:

    settled[w] = the least cost of the entries due before w, with no copy held in w or later
               = min(settled[w - 1],
                     min over u < w of settled[u] + fetch_price[u] + the best stay from u to w)

A price may be infinite, which forbids the action. A fetch price may be negative; a hold price not.
"""

import math

from cacheplan.base import Floats, as_int64, kernel_step
from cacheplan.solvers.engine.kernels.records import INITIAL, NO_STAY, Record, Records


@kernel_step
def cheapest_schedule(
    pair: Record, entries: Records, excess: Floats, slots: Records, begin: int, stays: Records
) -> tuple[float, int]:
    """The least cost, at most 0, and how many `stays` it takes. They are written latest first.

    `entries` are the pair's own. `slots` hold its prices from `begin` up to `pair.end`.
    """
    end = as_int64(pair.end)
    for slot in range(begin, end + 1):
        slots[slot].settled = slots[slot].stake = slots[slot].debt = 0.0
        slots[slot].via_fetch = NO_STAY
    if pair.ageless:
        _settle_ageless(pair, entries, slots, begin)
    else:
        _settle_ageing(pair, entries, excess, slots, begin)

    used, slot = 0, end
    while slot > begin:
        fetch = as_int64(slots[slot].via_fetch)
        if fetch == NO_STAY:
            slot -= 1
        else:
            stays[used].fetch, stays[used].last = fetch, slots[slot].via_last
            used, slot = used + 1, fetch
    return slots[end].settled, used


@kernel_step
def can_begin(pair: Record, slots: Records, slot: int, least_fetch_price: float) -> bool:
    """Whether no fetch before `slot` can pay. Ask from the last slot down, as prices are set.

    It cannot once even the least price, plus the holding until the first arrival, is matched by a
    later fetch. Most pairs have few requests, and this spares them most of the horizon.
    """
    if slot > pair.first or pair.initial_reach:
        return False
    here = slots[slot]
    if here.hold_price == math.inf:
        return True
    here.debt = here.fetch_price  # the price that a fetch here must beat
    if slot < pair.first:
        here.debt = min(here.debt, slots[slot + 1].debt - here.hold_price)
    return bool(here.debt <= least_fetch_price)


@kernel_step
def _offer(slot: Record, cost: float, fetch: int, last: int) -> None:
    if cost < slot.settled:
        slot.settled, slot.via_fetch, slot.via_last = cost, fetch, last


@kernel_step
def _carry(slot: Record, following: Record) -> None:
    """Doing nothing wins a tie, so each stay earns something: there are no more than entries."""
    if slot.settled <= following.settled:
        following.settled, following.via_fetch = slot.settled, NO_STAY


@kernel_step
def _settle_ageing(
    pair: Record, entries: Records, excess: Floats, slots: Records, begin: int
) -> None:
    _mark_useful_fetches(pair, entries, slots, begin)
    if pair.initial_reach:
        ageing, reach = excess[pair.initial_ageing :], as_int64(pair.initial_reach)
        _try_stay(pair, entries, ageing, reach, slots, as_int64(INITIAL), slots[0].hold_price)
    ageing, reach = excess[pair.ageing :], as_int64(pair.reach)
    due = 0
    for slot in range(begin, as_int64(pair.end)):
        here = slots[slot]
        if here.worth_fetching:
            while due < len(entries) and entries[due].deadline < slot:
                due += 1
            cost = here.settled + here.fetch_price + here.hold_price
            _try_stay(pair, entries[due:], ageing, reach, slots, slot, cost)
        _carry(here, slots[slot + 1])


@kernel_step
def _mark_useful_fetches(pair: Record, entries: Records, slots: Records, begin: int) -> None:
    """A fetch is useless if it costs all there is to earn, or if it can wait for a cheaper slot."""
    for number in range(len(entries)):
        entry = entries[number]
        slots[as_int64(entry.deadline) + 1].stake += entry.count * entry.value
        slots[as_int64(entry.deadline) + 1].debt = math.inf  # a deadline: no fetch can wait past it
        too_early = max(as_int64(entry.arrival) - as_int64(pair.reach) + 1, begin)
        slots[too_early].stake -= entry.count * entry.value
    at_stake = cheapest_later = 0.0
    for slot in range(as_int64(pair.end) - 1, begin - 1, -1):
        at_stake += slots[slot + 1].stake
        cheapest_later = max(cheapest_later, slots[slot + 1].debt)
        price = slots[slot].fetch_price + slots[slot].hold_price
        slots[slot].worth_fetching = price < max(0.0, min(cheapest_later, at_stake))
        cheapest_later = min(cheapest_later, price)


@kernel_step
def _try_stay(
    pair: Record,
    entries: Records,
    ageing: Floats,
    reach: int,
    slots: Records,
    fetch: int,
    cost: float,
) -> None:
    """Offer every later slot the best stay that starts with `fetch`, at `cost` for its first slot.

    Holding past `last` runs up a debt, slot by slot. An entry's earnings pay off the debts up to
    its arrival, latest first. Once they clear them all, holding until that arrival is worth it.
    """
    first = max(fetch, 0)
    last = billed = first
    horizon = min(first + reach, as_int64(pair.end)) - 1
    owed = 0.0
    _offer(slots[first + 1], cost, fetch, last)
    for number in range(len(entries)):
        entry = entries[number]
        arrival, deadline = as_int64(entry.arrival), as_int64(entry.deadline)
        if deadline > horizon + as_int64(pair.window):
            break
        earned = entry.count * max(0.0, entry.value - ageing[max(arrival - first, 0)])
        if arrival > last:
            if earned <= 0.0:
                continue
            while billed < min(arrival, horizon):
                ahead = slots[billed + 1]
                if owed >= ahead.fetch_price:  # a new copy is cheaper than keeping this one
                    horizon = billed
                    break
                billed += 1
                ahead.debt, ahead.unpaid = ahead.hold_price, billed - 1
                owed += ahead.hold_price
            if arrival > horizon:
                continue
            left = _pay_debts(slots, last, arrival, earned)
            owed -= earned - left
            if left <= 0.0:
                continue
            earned, last = left, arrival
        cost -= earned
        _offer(slots[deadline + 1], cost, fetch, last)


@kernel_step
def _pay_debts(slots: Records, last: int, arrival: int, earned: float) -> float:
    """What is left of `earned`. The `unpaid` links skip slots that are paid already."""
    slot = arrival
    while slot > last:
        if slots[slot].debt >= earned:
            slots[slot].debt -= earned
            earned = 0.0
            break
        earned -= slots[slot].debt
        slots[slot].debt = 0.0
        slot = as_int64(slots[slot].unpaid)
    if slot < arrival:
        slots[arrival].unpaid = slot
    return earned


@kernel_step
def _settle_ageless(pair: Record, entries: Records, slots: Records, begin: int) -> None:
    """When age is free, all that counts is the cheapest way to hold a copy in each slot."""
    holding = 0.0 if pair.initial_reach else math.inf
    fetch = as_int64(INITIAL)
    due = 0
    for slot in range(begin, as_int64(pair.end)):
        here = slots[slot]
        if here.settled + here.fetch_price < holding:
            holding, fetch = here.settled + here.fetch_price, slot
        holding += here.hold_price
        while due < len(entries) and entries[due].deadline == slot:
            holding -= entries[due].count * entries[due].value
            due += 1
        _carry(here, slots[slot + 1])
        _offer(slots[slot + 1], holding, fetch, slot)

        cost = holding
        for number in range(due, len(entries)):
            entry = entries[number]
            if as_int64(entry.deadline) > slot + as_int64(pair.window):
                break
            if entry.arrival <= slot:
                cost -= entry.count * entry.value
                _offer(slots[as_int64(entry.deadline) + 1], cost, fetch, slot)
