"""A caching problem: cells, contents, requests and prices."""

import inspect
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from cacheplan.base import (
    MAX_SLOTS,
    PRICE,
    Floats,
    InputError,
    Ints,
    Longs,
    SlotClock,
    checked_number,
    checked_whole_number,
    clock_of,
    did_you_mean,
    fork_guarded,
    least_within,
    parse_amount,
    run_starts,
)
from cacheplan.model import validation
from cacheplan.model.arrays import Arrays
from cacheplan.model.staleness import FUNCTION_AS_STALENESS, Staleness
from cacheplan.model.terms import LimitsAndPrices, compact, overlaid, with_infinity
from cacheplan.tables import Rows, Table, as_table

_CANDIDATES_AT_ONCE = 1 << 21


class Problem:
    """A caching problem: the cells, the contents, the requests to come, and the prices.

    A cell is one cache, and time runs in equal steps called slots. A problem is checked when it
    is made, and is read-only. Each argument is also an attribute.

    A table is a data frame, a dict of columns, or a list of dicts or tuples. Columns in brackets
    are optional. A tuple follows the order of the columns, with None for a default.

    Args:
        slots: The number of slots. They are numbered from 0.
        cloud_price: What a miss costs: a number for each unit of size, or text such as
            `"0.08/GB"`.
        update_price: What a planned fetch costs, in the same units.
        staleness: What the age of a copy costs: one `Staleness` for all contents, or a dict of
            them by the names that `contents` uses.
        cells: A table of `cell, cache_capacity, backhaul_capacity, [update_price],
            [cloud_price]`. The backhaul capacity is the size that the cell can fetch in one
            slot, or a rate such as `"1Gbps"`. A capacity may be `math.inf` or `"unlimited"`.
        contents: A table of `content, size, [staleness], [release_slot]`.
        requests: A table of `content, slot, [deadline], cells, [count]`. The column `cells` names
            the cells that could serve the request, as in `"north|east"` or `["north", "east"]`.
        initial: The copies that are held at the start, as a table of `cell, content, age`.
        calendar: Values that hold only in some slots, as a table of `[cell], slot, [last_slot],
            [cache_capacity], [backhaul_capacity], [update_price], [cloud_price]`.
        start: When slot 0 begins, as a `datetime` with a zone. With this and `slot_seconds`, any
            slot in a table may be written as a time.
        slot_seconds: The length of a slot.
        is_forecast: Whether the requests are expected ones, which a report then points out.

    Raises:
        InputError: A value is missing or wrong, or a table names an unknown cell or content.

    Example:
        One fetch, at a price of 1, serves both rows of requests. The second row gets a copy that
        is two slots old, at a cost of 0.5 for each of its four requests.

        >>> problem = cacheplan.Problem(
        ...     slots=3,
        ...     cloud_price=11,
        ...     update_price=1,
        ...     staleness=cacheplan.Staleness("linear", slope=0.25),
        ...     cells=[{"cell": "north", "cache_capacity": 1, "backhaul_capacity": 1}],
        ...     contents=[{"content": "score", "size": 1}],
        ...     requests=[
        ...         {"content": "score", "slot": 0, "cells": "north", "count": 8},
        ...         {"content": "score", "slot": 2, "cells": "north", "count": 4},
        ...     ],
        ... )
        >>> cacheplan.evaluate(problem, [("north", "score", 0, 2)]).cost
        3.0
        >>> cacheplan.solve(problem).cost  # A second fetch is cheaper than the old copy.
        2.0
    """

    @fork_guarded
    def __init__(
        self,
        *,
        slots: int,
        cloud_price: float | str,
        update_price: float | str,
        staleness: Staleness | Mapping[str, Staleness],
        cells: Rows,
        contents: Rows,
        requests: Rows,
        initial: Rows = None,
        calendar: Rows = None,
        start: datetime | None = None,
        slot_seconds: float | None = None,
        is_forecast: bool = False,
    ) -> None:
        self.slots = checked_whole_number("slots", slots, 1, MAX_SLOTS)
        self.cloud_price = _checked_price("cloud_price", cloud_price)
        self.update_price = _checked_price("update_price", update_price)
        self.staleness = _checked_profiles(staleness)
        if start is not None and not (isinstance(start, datetime) and start.tzinfo):
            shown = f"the text {start!r}" if isinstance(start, str) else start
            raise InputError(f"start is {shown}; give a time with a zone: 2026-12-20T00:00:00Z")
        self.start = start
        if slot_seconds is not None and not checked_number("slot_seconds", slot_seconds):
            raise InputError("slot_seconds is 0; give the length of a slot, such as 3600")
        self.slot_seconds = slot_seconds
        self.is_forecast = bool(is_forecast)

        def table(rows: Rows, name: str, columns: tuple[str, ...]) -> Table:
            # In the calendar, None leaves a capacity as it is.
            capacities = validation.CAPACITIES if name == "cells" else ()
            read = as_table(rows, name, columns, none_is_unlimited=capacities)
            return replace(read, clock=self.clock)

        network = validation.network_arrays(
            self.slots,
            self.slot_seconds,
            list(self.staleness),
            table(cells, "cells", validation.CELL_COLUMNS),
            table(contents, "contents", validation.CONTENT_COLUMNS),
            table([] if initial is None else initial, "initial", validation.INITIAL_COLUMNS),
            table([] if calendar is None else calendar, "calendar", validation.CALENDAR_COLUMNS),
        )
        self.arrays = validation.with_requests(
            network, self.slots, table(requests, "requests", validation.REQUEST_COLUMNS)
        )

    def replace(self, **changes: Any) -> "Problem":
        """Make a copy of this problem with some of its arguments changed.

        Args:
            **changes: New values for any arguments of `Problem`.

        Returns:
            The new problem, which has been checked like any other.

        Raises:
            InputError: The changed problem is not valid.
            TypeError: A keyword is not an argument of `Problem`.

        Example:
            >>> problem = cacheplan.generate("paper3")
            >>> problem.replace(update_price=5).update_price
            5.0
        """
        names = list(inspect.signature(Problem).parameters)
        for name in changes.keys() - names:
            raise TypeError(f"unexpected keyword argument {name!r}{did_you_mean(name, names)}")
        kept = {n: getattr(self, n) for n in names if n not in changes and n != "requests"}
        # Requests are the bulk of a problem, and are shared unless they might no longer fit.
        if not changes.keys() & {"requests", "slots"}:
            network = Problem(**kept, **changes, requests=[])
            old, new = self.arrays, network.arrays
            if old.cell_names.equals(new.cell_names) and old.content_names.equals(
                new.content_names
            ):
                demand = {n: v for n, v in vars(old).items() if n.startswith(("request_", "area_"))}
                return with_arrays(network, replace(new, **demand))
        if "requests" not in changes:
            kept["requests"] = self.requests
        return Problem(**kept, **changes)

    @property
    def clock(self) -> SlotClock | None:
        """The times of the slots, if the problem has `start` and `slot_seconds`."""
        return clock_of(self.start, self.slot_seconds)

    @property
    def format(self) -> int:
        """The lowest folder format that holds this problem."""
        arrays = self.arrays
        additions = arrays.update_price, arrays.cloud_price, arrays.calendar, arrays.release_slot
        return 1 if all(addition is None for addition in additions) else 2

    @property
    def terms(self) -> LimitsAndPrices:
        """Another name for `limits_and_prices`, which programs may use."""
        return self.limits_and_prices

    @property
    def limits_and_prices(self) -> LimitsAndPrices:
        """The capacities and prices by cell, then slot, worked out anew on each use.

        They are read-only views, which take no memory along an axis where nothing varies.
        """
        arrays = self.arrays
        limits = [arrays.cache_capacity[:, None], arrays.backhaul_capacity[:, None]]
        for usual, own in (
            (self.update_price, arrays.update_price),
            (self.cloud_price, arrays.cloud_price),
        ):
            limits.append(np.array([[usual]]) if own is None else overlaid(usual, own)[:, None])
        if arrays.calendar:
            limits = list(map(overlaid, limits, arrays.calendar.changes))
        shape = len(arrays.cell_names), self.slots
        return LimitsAndPrices(*(np.broadcast_to(values, shape) for values in limits))

    @property
    def cells(self) -> pl.DataFrame:
        """The table of cells, as a data frame."""
        arrays = self.arrays
        columns = arrays.cell_names, arrays.cache_capacity, arrays.backhaul_capacity
        return _frame(validation.CELL_COLUMNS, *columns, arrays.update_price, arrays.cloud_price)

    @property
    def contents(self) -> pl.DataFrame:
        """The table of contents, as a data frame."""
        arrays = self.arrays
        profiles = pl.Series(list(self.staleness), dtype=pl.String)
        columns = arrays.content_names, arrays.size, profiles.gather(arrays.profile)
        return _frame(validation.CONTENT_COLUMNS, *columns, arrays.release_slot)

    @property
    def requests(self) -> pl.DataFrame:
        """The table of requests, as a data frame."""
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
        """The table of the copies that are held at the start, as a data frame."""
        arrays = self.arrays
        columns = (
            arrays.cell_names.gather(arrays.initial_cell),
            arrays.content_names.gather(arrays.initial_content),
            arrays.initial_age,
        )
        return pl.DataFrame(dict(zip(validation.INITIAL_COLUMNS, columns, strict=True)))

    @property
    def calendar(self) -> pl.DataFrame:
        """The table of capacities and prices by slot, as a data frame."""
        calendar = self.arrays.calendar
        if calendar is None:
            types = pl.String, pl.Int32, pl.Int32, *[pl.Float64] * len(LimitsAndPrices._fields)
            return pl.DataFrame(schema=dict(zip(validation.CALENDAR_COLUMNS, types, strict=True)))
        cell = self.arrays.cell_names.extend_constant(None, 1).gather(calendar.cell)
        columns = cell, calendar.slot, calendar.last_slot, *calendar.values
        return _frame(validation.CALENDAR_COLUMNS, *columns)

    def __repr__(self) -> str:
        arrays = self.arrays
        return (
            f"<Problem: {len(arrays.cell_names):,} cells, {len(arrays.size):,} contents, "
            f"{len(arrays.request_count):,} request rows, {self.slots:,} slots>"
        )


def with_arrays(problem: Problem, arrays: Arrays) -> Problem:
    """A copy of `problem` with other tables, which are not checked."""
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


def cloud_prices(problem: Problem, rows: slice | Longs = slice(None)) -> Floats:
    """What the cloud charges for a unit of size, for each of these request rows.

    It is the lowest cloud price over a row's candidate cells and its window. Where the problem has
    one price, the answer is a read-only view of it.
    """
    arrays, price = problem.arrays, compact(problem.limits_and_prices.cloud_price)
    area = arrays.request_area[rows]
    if price.size <= 1 or not len(area):
        return np.broadcast_to(price.max(initial=0), len(area))
    if price.shape[1] == 1:
        by_area = np.minimum.reduceat(price[arrays.area_cells, 0], arrays.area_start[:-1])
        return np.asarray(by_area[area])
    slot, deadline = arrays.request_slot[rows], arrays.request_deadline[rows]
    if price.shape[0] == 1:
        return least_within(price, np.zeros_like(slot), slot, deadline)
    least = np.empty(len(area))
    for run in arrays.runs(area, _CANDIDATES_AT_ONCE):
        owner, cell = arrays.candidates(area[run])
        offers = least_within(price, cell, slot[run][owner], deadline[run][owner])
        least[run] = np.minimum.reduceat(offers, np.flatnonzero(run_starts(owner)))
    return least


def _frame(names: tuple[str, ...], *columns: Any) -> pl.DataFrame:
    """A data frame without the columns that are None. NaN is empty, and no limit is `inf`."""
    named = zip(names, columns, strict=True)
    given = {name: column for name, column in named if column is not None}
    for name in given.keys() & validation.CAPACITIES:
        given[name] = with_infinity(given[name])
    return pl.DataFrame(given, nan_to_null=True)


def _checked_price(name: str, price: float | str) -> float:
    if isinstance(price, str):
        per_byte, has_unit = parse_amount(price, PRICE, name)
        if has_unit:
            return per_byte
    return checked_number(name, price)


def _checked_profiles(given: Staleness | Mapping[str, Staleness]) -> dict[str, Staleness]:
    if isinstance(given, Staleness):
        return {"default": given}
    if any(map(callable, given.values() if isinstance(given, Mapping) else [given])):
        raise InputError(FUNCTION_AS_STALENESS)
    if not isinstance(given, Mapping) or not all(isinstance(p, Staleness) for p in given.values()):
        raise InputError('staleness must be a Staleness("exp"), say, or a dict of them by name')
    if not given:
        raise InputError("staleness has no profile; define one named default")
    return {str(name): profile for name, profile in given.items()}
