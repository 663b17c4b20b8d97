"""Problems made from arrays, for the many small solves of a replay."""

from dataclasses import replace

import numpy as np

from cacheplan.base import Floats, Ints
from cacheplan.model import Calendar, LimitsAndPrices, Problem, Staleness, pack_areas, with_arrays
from cacheplan.replay import Copies, Site
from cacheplan.scenario import Requests


def terms_of(site: Site, first_slot: int, slots: int) -> LimitsAndPrices:
    """By cell, then slot."""
    by_slot = (site.config.limits_and_prices(first_slot + slot) for slot in range(slots))
    return LimitsAndPrices(*map(np.column_stack, zip(*by_slot, strict=True)))


def empty_problem(site: Site, slots: int) -> Problem:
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
    empty: Problem, site: Site, size: Floats, requests: Requests, held: Copies
) -> tuple[Problem, Ints]:
    """The problem has only the contents that are asked for, which are returned with it."""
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


def with_terms(problem: Problem, terms: LimitsAndPrices) -> Problem:
    """`terms` are by cell, then slot. Only those that differ from slot 0 go in a calendar."""
    first = LimitsAndPrices(*(np.ascontiguousarray(term[:, 0]) for term in terms))
    varies = np.any([term != term[:, :1] for term in terms], axis=0)
    cell, slot = np.array(np.nonzero(varies), np.int32)
    calendar = Calendar(
        varies.shape, cell, slot, slot, LimitsAndPrices(*(term[varies] for term in terms))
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
