"""The small problems that a planner solves in each slot of a replay.

They are built straight from arrays, and screened: only what needs deciding now is left in.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints
from cacheplan.model import (
    Calendar,
    LimitsAndPrices,
    Problem,
    Staleness,
    cloud_prices,
    pack_areas,
    staleness_cost,
    with_arrays,
)
from cacheplan.replay import Copies, Site
from cacheplan.scenario import RequestRows

# A short horizon sees no loss in a fetch that comes early, since the slot that the copy will lack
# at the end of its life lies beyond it. So a fetch must earn this share of a slot's price at once,
# unless a fill window or a cheap tariff is closing.
_AT_ONCE = 0.5
_CHOICE = 1.5  # how many times what a cell can fetch is put before the solver; more gains nothing


def limits_from(site: Site, first_slot: int, slots: int) -> LimitsAndPrices:
    """The capacities and prices of `slots` slots from `first_slot` on, by cell and then slot."""
    by_slot = (site.config.limits_and_prices(first_slot + slot) for slot in range(slots))
    return LimitsAndPrices(*map(np.column_stack, zip(*by_slot, strict=True)))


def empty_problem(site: Site, slots: int) -> Problem:
    """A problem with the site's cells, to be filled by `with_demand` and `with_limits`."""
    return Problem(
        slots=slots,
        cloud_price=site.config.cloud_price,
        update_price=site.config.update_price,
        staleness=Staleness("none", max_age=site.config.max_age),
        cells=[(str(cell), 0, 0) for cell in range(site.cells)],
        contents=[],
        requests=[],
    )


def with_demand(
    empty: Problem, site: Site, size: Floats, requests: RequestRows, held: Copies
) -> tuple[Problem, Ints]:
    """Add requests and held copies to a problem that has none.

    The problem gets only the contents that are asked for. Their numbers in the site's catalog are
    returned with it.
    """
    is_asked = np.zeros(len(size), np.bool_)
    is_asked[requests.content] = True
    contents = np.flatnonzero(is_asked).astype(np.int32)
    position = np.cumsum(is_asked, dtype=np.int32) - np.int32(1)
    area_start, area_cells = pack_areas(site.catalog.areas[: requests.area.max() + 1])
    wanted = is_asked[held.content]
    arrays = replace(
        empty.arrays,
        content_names=site.catalog.content_names.gather(contents),
        size=size[contents],
        profile=np.zeros(len(contents), np.int32),
        area_start=area_start,
        area_cells=area_cells,
        request_content=position[requests.content],
        request_slot=requests.slot,
        request_deadline=requests.slot,
        request_area=requests.area,
        request_count=requests.weight,
        initial_cell=held.cell[wanted],
        initial_content=position[held.content[wanted]],
        initial_age=held.age[wanted],
    )
    return with_arrays(empty, arrays), contents


def with_limits(problem: Problem, limits: LimitsAndPrices) -> Problem:
    """Give a problem these capacities and prices, by cell and then slot.

    Only those that differ from slot 0 go in a calendar.
    """
    first = LimitsAndPrices(*(np.ascontiguousarray(values[:, 0]) for values in limits))
    varies = np.any([values != values[:, :1] for values in limits], axis=0)
    cell, slot = np.array(np.nonzero(varies), np.int32)
    calendar = Calendar(
        varies.shape, cell, slot, slot, LimitsAndPrices(*(values[varies] for values in limits))
    )
    arrays = replace(
        problem.arrays,
        cache_capacity=first.cache_capacity,
        backhaul_capacity=first.backhaul_capacity,
        update_price=_unless_usual(first.update_price, problem.update_price),
        cloud_price=_unless_usual(first.cloud_price, problem.cloud_price),
        calendar=calendar if len(cell) else None,
    )
    return with_arrays(problem, arrays)


def _unless_usual(prices: Floats, usual: float) -> Floats | None:
    return None if (prices == usual).all() else prices


class ScreenedProblem(NamedTuple):
    """What `screen` leaves to the solver, and what it has decided itself."""

    problem: Problem  # what is open, in the room that is left beside `kept_anyway`
    due: Flags  # by content and cell: whether a fetch could be worth it now
    kept_anyway: Flags  # by content and cell: copies to keep without asking
    gain: Floats  # by content and cell: what a fetch now would save, per unit of size


def screen(problem: Problem, stay: int) -> ScreenedProblem:
    """Cut a problem down to the fetches that are due, and the copies that may have to go."""
    arrays = problem.arrays
    age = np.zeros((len(arrays.size), len(arrays.cell_names)), np.int32)
    age[arrays.initial_content, arrays.initial_cell] = arrays.initial_age
    candidates = _CandidateCopies(problem, age)
    slot, worth = arrays.request_slot, cloud_prices(problem) * arrays.request_count
    servers = candidates.count_by_row(age > 0, fresh_only=True)
    unserved = worth * (servers == 0)
    at_once, in_stay = (candidates.sum_by_copy(unserved * (slot < end)) for end in (1, stay))
    limits = problem.limits_and_prices
    price, backhaul, room = (
        values[:, 0]
        for values in (limits.update_price, limits.backhaul_capacity, limits.cache_capacity)
    )
    worthwhile = in_stay > price
    urgent = arrays.size @ worthwhile > _can_wait(limits, stay)
    due = worthwhile & (urgent | (at_once > _AT_ONCE * price / stay))
    intake = np.minimum(backhaul, room)
    due = _best_within(due, in_stay, arrays.size, _CHOICE * intake)

    claimed = np.minimum(arrays.size @ due, intake)
    earnings = candidates.sum_by_copy(worth / servers.clip(1), fresh_only=True)
    kept_anyway = _best_within(age > 0, earnings, arrays.size, room - claimed)
    rows = candidates.count_by_row(due | ((age > 0) & ~kept_anyway)) > 0
    rows &= candidates.count_by_row(kept_anyway, fresh_only=True) == 0
    kept = ~kept_anyway[arrays.initial_content, arrays.initial_cell]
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
    free = np.maximum(limits.cache_capacity - (arrays.size @ kept_anyway)[:, None], 0)
    smaller_problem = with_limits(
        with_arrays(problem, smaller), limits._replace(cache_capacity=free)
    )
    return ScreenedProblem(smaller_problem, due, kept_anyway, in_stay)


def _can_wait(limits: LimitsAndPrices, stay: int) -> Floats:
    """How much each cell can fetch after this slot, before its price or backhaul worsens."""
    price, backhaul = limits.update_price[:, :stay], limits.backhaul_capacity[:, :stay]
    as_good = np.logical_and.accumulate((price <= price[:, :1]) & (backhaul >= backhaul[:, :1]), 1)
    return np.where(as_good[:, -1], np.inf, (backhaul * as_good)[:, 1:].sum(1))


class _CandidateCopies:
    """The copies that could serve each request row.

    A copy is fresh if it is held, and has not expired by the row's slot.
    """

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
