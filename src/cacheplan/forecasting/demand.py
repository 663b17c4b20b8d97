"""A forecast as rows of requests, without the demand that cannot pay for a fetch."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints, Longs, no_ints, reduce_runs
from cacheplan.forecasting.forecaster import Forecaster, RemainingLifetime, nothing_held
from cacheplan.model import pack_areas
from cacheplan.scenario import RequestRows

_SLIGHT = 0.03  # of the mean row of a content; smaller rows are many and add up to less than this
_FIRST_PAIRS = 4_000
_MOST_ITEMS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class DemandQuery:
    """Which part of a forecast is wanted: the horizon, and what a copy must serve to pay."""

    leads: Longs  # the slots from now at which each step starts
    activity: Floats  # by step and area
    paying_steps: int  # a fetch must pay within the first so many
    break_even: float  # how many requests a copy must serve to pay for itself
    most_rows: int
    largest: float = np.inf  # of the contents to consider
    remaining: RemainingLifetime = nothing_held
    # Copies that are paid for already, and the requests that make one worth its room.
    held_cell: Ints = field(default_factory=no_ints)
    held_content: Ints = field(default_factory=no_ints)
    held_break_even: float = 0.0


class ExpectedDemand(NamedTuple):
    """The answer to a `DemandQuery`."""

    requests: RequestRows  # `slot` is the step
    cut_short: bool  # whether `most_rows` left out demand that could pay


def paying_demand(
    forecaster: Forecaster, areas: list[tuple[int, ...]], query: DemandQuery
) -> ExpectedDemand:
    """The expected requests for those contents that could pay for a fetch.

    It goes down the ranking, in ever larger parts, until a part has nothing worth fetching.
    """
    parts = [RequestRows(no_ints(), no_ints(), no_ints(), np.zeros(0))]
    if not len(forecaster.ranking):
        return ExpectedDemand(parts[0], False)
    reach = _Reach(areas[: forecaster.history.areas])
    ranking = forecaster.ranking[forecaster.size[forecaster.ranking] <= query.largest]
    held = np.isin(ranking, query.held_content)
    queue = np.concatenate([ranking[held], ranking[~held]])
    done, room = 0, query.most_rows
    length = _FIRST_PAIRS // len(reach.start) + 8
    while done < len(queue):
        contents = queue[done : done + length]
        expected = forecaster.expect(contents, query.leads, query.activity, query.remaining)
        by_cell = reach.sum_by_cell(expected[: query.paying_steps].sum(0))
        useful = by_cell > _break_even(query, contents, reach.cells)
        paying = useful.any(1)
        contents, expected = contents[paying], expected.compress(paying, axis=1)
        slight = _SLIGHT * expected.mean((0, 2), keepdims=True)
        wanted = (expected > slight) & reach.any_by_area(useful[paying])
        if (rows := int(np.count_nonzero(wanted))) > room:
            wanted[:, np.cumsum(wanted.sum((0, 2))) > room] = False
        places = np.flatnonzero(wanted)
        step, row, area = np.unravel_index(places, wanted.shape)
        count = expected.take(places).astype(np.float64)
        parts.append(
            RequestRows(contents[row], step.astype(np.int32), area.astype(np.int32), count)
        )
        done, room = done + length, room - rows
        if room < 0 or (not rows and done - length >= held.sum()):
            break
        length = min(2 * length, _MOST_ITEMS_AT_ONCE // query.activity.size + 1)
    return ExpectedDemand(
        RequestRows(*map(np.concatenate, zip(*parts, strict=True))), bool(room < 0)
    )


def _break_even(query: DemandQuery, contents: Ints, cells: Ints) -> Floats:
    """The requests that a copy must serve to pay for itself, by content and cell."""
    needed = np.full((len(contents), len(cells)), query.break_even)
    here = np.isin(query.held_content, contents) & np.isin(query.held_cell, cells)
    order = np.argsort(contents)
    row = order[np.searchsorted(contents[order], query.held_content[here])]
    needed[row, np.searchsorted(cells, query.held_cell[here])] = query.held_break_even
    return needed


class _Reach:
    """Converts tables by content and area to tables by content and cell, and back."""

    def __init__(self, areas: list[tuple[int, ...]]) -> None:
        bounds, members = pack_areas(areas)
        self.start = bounds[:-1]
        self.cells, self._member = np.unique(members, return_inverse=True)
        order = np.argsort(members, kind="stable")
        self._areas_by_cell = np.repeat(np.arange(len(areas)), np.diff(bounds))[order]
        self._cell_start = np.searchsorted(members[order], self.cells)

    def sum_by_cell(self, by_area: Floats) -> Floats:
        return reduce_runs(np.add, by_area.take(self._areas_by_cell, axis=1), self._cell_start)

    def any_by_area(self, by_cell: Flags) -> Flags:
        return reduce_runs(np.logical_or, by_cell.take(self._member, axis=1), self.start)


def requests_to_pay(price: float, cloud_price: float) -> float:
    """How many misses a copy must prevent to be worth `price`. Both are per unit of size."""
    return price / cloud_price if cloud_price else np.inf
