"""A caching problem: cells, contents, requests and prices."""

from collections.abc import Mapping
from copy import copy
from datetime import datetime
from itertools import pairwise

import numpy as np
import polars as pl

from cacheplan.model import validation
from cacheplan.model.arrays import Arrays, Floats, Ints, Longs
from cacheplan.model.errors import InputError
from cacheplan.model.limits import MAX_SLOTS
from cacheplan.model.staleness import Staleness, checked_number, checked_whole_number
from cacheplan.model.table import Rows, as_table


class Problem:
    """A checked, read-only problem.

    Each table is a data frame, a dict of columns, or a list of dicts or tuples:

    - `cells`: `cell, cache_capacity, backhaul_capacity`
    - `contents`: `content, size, [staleness]`
    - `requests`: `content, slot, [deadline], cells, [count]`
    - `initial`: `cell, content, age`

    `staleness` is one profile for all contents, or several by name. `start` and `slot_seconds`
    tie the slots to the clock.
    """

    def __init__(
        self,
        *,
        slots: int,
        cloud_price: float,
        update_price: float,
        staleness: Staleness | Mapping[str, Staleness],
        cells: Rows,
        contents: Rows,
        requests: Rows,
        initial: Rows = None,
        start: datetime | None = None,
        slot_seconds: float | None = None,
    ) -> None:
        self.slots = checked_whole_number("slots", slots, 1, MAX_SLOTS)
        self.cloud_price = checked_number("cloud_price", cloud_price)
        self.update_price = checked_number("update_price", update_price)
        self.staleness = _checked_profiles(staleness)
        if start is not None and not (isinstance(start, datetime) and start.tzinfo):
            shown = f"the text {start!r}" if isinstance(start, str) else start
            raise InputError(f"start is {shown}; give a time with a zone: 2026-12-20T00:00:00Z")
        self.start = start
        if slot_seconds is not None and not checked_number("slot_seconds", slot_seconds):
            raise InputError("slot_seconds is 0; give the length of a slot, such as 3600")
        self.slot_seconds = slot_seconds
        network = validation.network_arrays(
            self.slots,
            list(self.staleness),
            as_table(cells, "cells", validation.CELL_COLUMNS),
            as_table(contents, "contents", validation.CONTENT_COLUMNS),
            as_table([] if initial is None else initial, "initial", validation.INITIAL_COLUMNS),
        )
        self.arrays = validation.with_requests(
            network, self.slots, as_table(requests, "requests", validation.REQUEST_COLUMNS)
        )

    @property
    def cells(self) -> pl.DataFrame:
        arrays = self.arrays
        columns = arrays.cell_names, arrays.cache_capacity, arrays.backhaul_capacity
        return pl.DataFrame(dict(zip(validation.CELL_COLUMNS, columns, strict=True)))

    @property
    def contents(self) -> pl.DataFrame:
        arrays = self.arrays
        profiles = pl.Series(list(self.staleness), dtype=pl.String)
        columns = arrays.content_names, arrays.size, profiles.gather(arrays.profile)
        return pl.DataFrame(dict(zip(validation.CONTENT_COLUMNS, columns, strict=True)))

    @property
    def requests(self) -> pl.DataFrame:
        arrays = self.arrays
        members = arrays.cell_names.gather(arrays.area_cells).to_list()
        areas = ["|".join(members[a:b]) for a, b in pairwise(arrays.area_start.tolist())]
        columns = (
            arrays.content_names.gather(arrays.request_content),
            arrays.request_slot,
            arrays.request_deadline,
            pl.Series(areas, dtype=pl.String).gather(arrays.request_area),
            arrays.request_count,
        )
        return pl.DataFrame(dict(zip(validation.REQUEST_COLUMNS, columns, strict=True)))

    @property
    def initial(self) -> pl.DataFrame:
        arrays = self.arrays
        columns = (
            arrays.cell_names.gather(arrays.initial_cell),
            arrays.content_names.gather(arrays.initial_content),
            arrays.initial_age,
        )
        return pl.DataFrame(dict(zip(validation.INITIAL_COLUMNS, columns, strict=True)))

    def __repr__(self) -> str:
        arrays = self.arrays
        return (
            f"<Problem: {len(arrays.cell_names):,} cells, {len(arrays.size):,} contents, "
            f"{len(arrays.request_count):,} request rows, {self.slots:,} slots>"
        )


def with_arrays(problem: Problem, arrays: Arrays) -> Problem:
    """`problem`'s settings over other tables, which the caller vouches for."""
    changed = copy(problem)
    changed.arrays = arrays
    return changed


def staleness_cost(problem: Problem, content: Ints, age: Ints | Longs) -> Floats:
    """The staleness of each `content` at the matching `age`."""
    profiles = list(problem.staleness.values())
    if len(profiles) == 1:
        return profiles[0].cost(age)
    profile = problem.arrays.profile[content]
    order = np.argsort(profile, kind="stable")
    bounds = np.searchsorted(profile[order], np.arange(len(profiles) + 1))
    cost = np.empty(len(content))
    for number in np.flatnonzero(np.diff(bounds)):
        rows = order[bounds[number] : bounds[number + 1]]
        cost[rows] = profiles[number].cost(age[rows])
    return cost


def _checked_profiles(given: Staleness | Mapping[str, Staleness]) -> dict[str, Staleness]:
    if isinstance(given, Staleness):
        return {"default": given}
    if not isinstance(given, Mapping) or not all(isinstance(p, Staleness) for p in given.values()):
        raise InputError('staleness must be a Staleness("exp"), say, or a dict of them by name')
    if not given:
        raise InputError("staleness has no profile; define one named default")
    return {str(name): profile for name, profile in given.items()}
