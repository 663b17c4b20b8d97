"""What in one slot's problem needs deciding now. The rest is left out, to keep the solve small."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints
from cacheplan.model import LimitsAndPrices, Problem, cloud_prices, staleness_cost, with_arrays
from cacheplan.policies.slot_problem import with_terms

# A short horizon sees no loss in a fetch that comes early, since the slot that the copy will lack
# at the end of its life lies beyond it. So a fetch must earn this share of a slot's price at once,
# unless a fill window or a cheap tariff is closing.
_AT_ONCE = 0.5
_CHOICE = 1.5  # how many times what a cell can fetch is put before the solver; more gains nothing


class Screened(NamedTuple):
    problem: Problem  # what is open, in the room that the settled copies leave
    due: Flags  # by content and cell: whether a fetch could be worth it now
    settled: Flags  # by content and cell: copies to keep without asking
    gain: Floats  # by content and cell: what a fetch now would save, per unit of size


def screen(problem: Problem, stay: int) -> Screened:
    """Left open are the fetches that are due, and the copies that may have to make room."""
    arrays = problem.arrays
    age = np.zeros((len(arrays.size), len(arrays.cell_names)), np.int32)
    age[arrays.initial_content, arrays.initial_cell] = arrays.initial_age
    offers = _Offers(problem, age)
    slot, worth = arrays.request_slot, cloud_prices(problem) * arrays.request_count
    servers = offers.count_by_row(age > 0, fresh_only=True)
    unserved = worth * (servers == 0)
    at_once, in_stay = (offers.sum_by_copy(unserved * (slot < end)) for end in (1, stay))
    terms = problem.limits_and_prices
    price, backhaul, room = (
        term[:, 0] for term in (terms.update_price, terms.backhaul_capacity, terms.cache_capacity)
    )
    worthwhile = in_stay > price
    urgent = arrays.size @ worthwhile > _can_wait(terms, stay)
    due = worthwhile & (urgent | (at_once > _AT_ONCE * price / stay))
    intake = np.minimum(backhaul, room)
    due = _best_within(due, in_stay, arrays.size, _CHOICE * intake)

    claimed = np.minimum(arrays.size @ due, intake)
    earnings = offers.sum_by_copy(worth / servers.clip(1), fresh_only=True)
    settled = _best_within(age > 0, earnings, arrays.size, room - claimed)
    rows = offers.count_by_row(due | ((age > 0) & ~settled)) > 0
    rows &= offers.count_by_row(settled, fresh_only=True) == 0
    kept = ~settled[arrays.initial_content, arrays.initial_cell]
    smaller = replace(
        arrays,
        request_content=arrays.request_content[rows],
        request_slot=arrays.request_slot[rows],
        request_deadline=arrays.request_deadline[rows],
        request_area=arrays.request_area[rows],
        request_count=arrays.request_count[rows],
        initial_cell=arrays.initial_cell[kept],
        initial_content=arrays.initial_content[kept],
        initial_age=arrays.initial_age[kept],
    )
    free = np.maximum(terms.cache_capacity - (arrays.size @ settled)[:, None], 0)
    smaller_problem = with_terms(with_arrays(problem, smaller), terms._replace(cache_capacity=free))
    return Screened(smaller_problem, due, settled, in_stay)


def _can_wait(terms: LimitsAndPrices, stay: int) -> Floats:
    """By cell: how much can be fetched after this slot, before the terms get worse."""
    price, backhaul = terms.update_price[:, :stay], terms.backhaul_capacity[:, :stay]
    as_good = np.logical_and.accumulate((price <= price[:, :1]) & (backhaul >= backhaul[:, :1]), 1)
    return np.where(as_good[:, -1], np.inf, (backhaul * as_good)[:, 1:].sum(1))


class _Offers:
    """Each row's candidate copies. A fresh one is held, and not expired by the row's slot."""

    def __init__(self, problem: Problem, age: Ints) -> None:
        arrays = problem.arrays
        self._shape = age.shape
        self._row, cell = arrays.candidates(arrays.request_area)
        content, slot = arrays.request_content[self._row], arrays.request_slot[self._row]
        self._copy = content.astype(np.int64) * age.shape[1] + cell
        held_age = age.ravel()[self._copy]
        self._fresh = (held_age > 0) & np.isfinite(
            staleness_cost(problem, content, held_age + slot)
        )

    def count_by_row(self, copies: Flags, fresh_only: bool = False) -> Floats:
        counted = copies.ravel()[self._copy] & (self._fresh if fresh_only else True)
        return np.asarray(np.bincount(self._row, counted), np.float64)

    def sum_by_copy(self, by_row: Floats, fresh_only: bool = False) -> Floats:
        amount = by_row[self._row] * (self._fresh if fresh_only else 1)
        sums = np.bincount(self._copy, amount, self._shape[0] * self._shape[1])
        return np.asarray(sums, np.float64).reshape(self._shape)


def _best_within(among: Flags, value: Floats, size: Floats, room: Floats) -> Flags:
    """By content and cell: the most valuable of `among` that together fit each cell's `room`."""
    chosen = among.copy()
    for cell in np.flatnonzero(size @ among > room):
        contents = np.flatnonzero(among[:, cell])
        contents = contents[np.argsort(-value[contents, cell], kind="stable")]
        chosen[contents, cell] = np.cumsum(size[contents]) <= room[cell]
    return chosen
