"""The cheapest schedule of one content in one cell: an exact dynamic program.

A schedule pays `fetch_price` for each fetch and `hold_price` for each slot held. An entry served at
age a earns `count * max(0, value - age_cost[a])`. Its best age comes from the last fetch up to its
deadline: 0 if that fetch is in its window, and otherwise the copy's age on arrival, if still held.
So each stay answers for the deadlines between its fetch and the next one:

    least_cost[w] = the least cost of the entries due before w, with no copy held in w or later
                  = min(least_cost[w - 1],
                        min over u < w of least_cost[u] + fetch_price[u] + the best stay in [u, w))

A price may be infinite, which forbids the action. A fetch price may be negative; a hold price not.
"""

import math

from cacheplan.base import Floats, as_int64, kernel_step
from cacheplan.solvers.engine.kernels.records import INITIAL, NO_STAY, Record, Records


@kernel_step
def cheapest_schedule(
    pair: Record, entries: Records, age_cost: Floats, slots: Records, begin: int, stays: Records
) -> tuple[float, int]:
    """Find a pair's cheapest schedule. Returns its cost, at most 0, and its number of stays.

    The stays are written to `stays`, latest first. `entries` are the pair's own, and `slots` hold
    its prices from `begin` up to `pair.end`.
    """
    end = as_int64(pair.end)
    for slot in range(begin, end + 1):
        slots[slot].least_cost = slots[slot].earnable = slots[slot].debt = 0.0
        slots[slot].via_fetch = NO_STAY
    if pair.ageless:
        _solve_without_ageing(pair, entries, slots, begin)
    else:
        _solve_with_ageing(pair, entries, age_cost, slots, begin)

    used, slot = 0, end
    while slot > begin:
        fetch = as_int64(slots[slot].via_fetch)
        if fetch == NO_STAY:
            slot -= 1
        else:
            stays[used].fetch, stays[used].last = fetch, slots[slot].via_last
            used, slot = used + 1, fetch
    return slots[end].least_cost, used


@kernel_step
def is_earliest_useful(pair: Record, slots: Records, slot: int, least_fetch_price: float) -> bool:
    """Whether no fetch before `slot` can pay. Call it from the last slot down, as prices are set.

    An earlier fetch cannot pay once a later one costs no more than the least price plus the holding
    in between. Most pairs have few requests, and this spares them most of the horizon.
    """
    if slot > pair.first or pair.initial_life:
        return False
    here = slots[slot]
    if here.hold_price == math.inf:
        return True
    here.debt = here.fetch_price  # the price that a fetch here must beat
    if slot < pair.first:
        here.debt = min(here.debt, slots[slot + 1].debt - here.hold_price)
    return bool(here.debt <= least_fetch_price)


@kernel_step
def _relax(slot: Record, cost: float, fetch: int, last: int) -> None:
    """Take the stay from `fetch` to `last` as the way to `slot`, if it is cheaper."""
    if cost < slot.least_cost:
        slot.least_cost, slot.via_fetch, slot.via_last = cost, fetch, last


@kernel_step
def _relax_idle(slot: Record, following: Record) -> None:
    """Take doing nothing as the way to the `following` slot, unless it is dearer.

    Doing nothing wins a tie, so each stay earns something, and there are no more stays than
    entries.
    """
    if slot.least_cost <= following.least_cost:
        following.least_cost, following.via_fetch = slot.least_cost, NO_STAY


@kernel_step
def _solve_with_ageing(
    pair: Record, entries: Records, age_cost: Floats, slots: Records, begin: int
) -> None:
    """Work through the recurrence, trying a stay from each slot in which a fetch can pay."""
    _mark_useful_fetches(pair, entries, slots, begin)
    if pair.initial_life:
        ageing, useful_life = age_cost[pair.initial_ageing :], as_int64(pair.initial_life)
        _relax_stay(
            pair, entries, ageing, useful_life, slots, as_int64(INITIAL), slots[0].hold_price
        )
    ageing, useful_life = age_cost[pair.ageing :], as_int64(pair.useful_life)
    due = 0
    for slot in range(begin, as_int64(pair.end)):
        here = slots[slot]
        if here.worth_fetching:
            while due < len(entries) and entries[due].deadline < slot:
                due += 1
            cost = here.least_cost + here.fetch_price + here.hold_price
            _relax_stay(pair, entries[due:], ageing, useful_life, slots, slot, cost)
        _relax_idle(here, slots[slot + 1])


@kernel_step
def _mark_useful_fetches(pair: Record, entries: Records, slots: Records, begin: int) -> None:
    """Mark the slots in which a fetch costs less than it can earn, and less than waiting."""
    for number in range(len(entries)):
        entry = entries[number]
        slots[as_int64(entry.deadline) + 1].earnable += entry.count * entry.value
        slots[as_int64(entry.deadline) + 1].debt = math.inf  # a deadline: no fetch can wait past it
        too_early = max(as_int64(entry.arrival) - as_int64(pair.useful_life) + 1, begin)
        slots[too_early].earnable -= entry.count * entry.value
    at_stake = cheapest_later = 0.0
    for slot in range(as_int64(pair.end) - 1, begin - 1, -1):
        at_stake += slots[slot + 1].earnable
        cheapest_later = max(cheapest_later, slots[slot + 1].debt)
        price = slots[slot].fetch_price + slots[slot].hold_price
        slots[slot].worth_fetching = price < max(0.0, min(cheapest_later, at_stake))
        cheapest_later = min(cheapest_later, price)


@kernel_step
def _relax_stay(
    pair: Record,
    entries: Records,
    ageing: Floats,
    useful_life: int,
    slots: Records,
    fetch: int,
    cost: float,
) -> None:
    """Relax each later slot with the best stay from `fetch`, whose first slot costs `cost`.

    Holding past `last` runs up a debt, slot by slot. An entry's earnings pay off the debts up to
    its arrival, latest first. Once they clear them all, holding until that arrival is worth it.
    """
    first = max(fetch, 0)
    last = billed = first
    horizon = min(first + useful_life, as_int64(pair.end)) - 1
    owed = 0.0
    _relax(slots[first + 1], cost, fetch, last)
    for number in range(len(entries)):
        entry = entries[number]
        arrival, deadline = as_int64(entry.arrival), as_int64(entry.deadline)
        if deadline > horizon + as_int64(pair.longest_wait):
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
        _relax(slots[deadline + 1], cost, fetch, last)


@kernel_step
def _pay_debts(slots: Records, last: int, arrival: int, earned: float) -> float:
    """Pay off holding debts from `arrival` back to `last`, and return what is left of `earned`.

    The `unpaid` links skip the slots that are paid already.
    """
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
def _solve_without_ageing(pair: Record, entries: Records, slots: Records, begin: int) -> None:
    """Work through the recurrence in one pass, for a content that never gets stale.

    All that counts then is the cheapest way to hold a copy in each slot.
    """
    holding = 0.0 if pair.initial_life else math.inf
    fetch = as_int64(INITIAL)
    due = 0
    for slot in range(begin, as_int64(pair.end)):
        here = slots[slot]
        if here.least_cost + here.fetch_price < holding:
            holding, fetch = here.least_cost + here.fetch_price, slot
        holding += here.hold_price
        while due < len(entries) and entries[due].deadline == slot:
            holding -= entries[due].count * entries[due].value
            due += 1
        _relax_idle(here, slots[slot + 1])
        _relax(slots[slot + 1], holding, fetch, slot)

        cost = holding
        for number in range(due, len(entries)):
            entry = entries[number]
            if as_int64(entry.deadline) > slot + as_int64(pair.longest_wait):
                break
            if entry.arrival <= slot:
                cost -= entry.count * entry.value
                _relax(slots[as_int64(entry.deadline) + 1], cost, fetch, slot)
