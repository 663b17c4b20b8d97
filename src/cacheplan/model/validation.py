"""Check a problem's tables and turn them into arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cacheplan.base import (
    MAX_AGE,
    MAX_CELL_SLOTS,
    MAX_CELLS,
    PRICE,
    SIZE,
    SIZE_OR_RATE,
    UNLIMITED,
    Flags,
    Floats,
    InputError,
    Ints,
    did_you_mean,
    no_ints,
)
from cacheplan.model.arrays import Arrays, pack_areas
from cacheplan.model.terms import ALL_CELLS, Calendar, LimitsAndPrices
from cacheplan.tables import Table, positions_in, positions_of_ids, unknown_name

CAPACITIES = LimitsAndPrices._fields[:2]
CELL_COLUMNS = ("cell", *LimitsAndPrices._fields)
CONTENT_COLUMNS = ("content", "size", "staleness", "release_slot")
CALENDAR_COLUMNS = ("cell", "slot", "last_slot", *LimitsAndPrices._fields)
REQUEST_COLUMNS = ("content", "slot", "deadline", "cells", "count")
INITIAL_COLUMNS = ("cell", "content", "age")
_AMOUNT_KINDS = dict(zip(LimitsAndPrices._fields, (SIZE, SIZE_OR_RATE, PRICE, PRICE), strict=True))

_ROWS_AT_ONCE = 1 << 20


def network_arrays(
    slots: int,
    slot_seconds: float | None,
    profiles: Sequence[str],
    cells: Table,
    contents: Table,
    initial: Table,
    calendar: Table,
) -> Arrays:
    """Check all of a problem's tables but the requests, and turn them into arrays."""
    if len(cells) > MAX_CELLS or len(cells) * slots > MAX_CELL_SLOTS:
        raise InputError(
            f"{cells.source}: {len(cells):,} cells over {slots:,} slots; the limits are "
            f"{MAX_CELLS:,} cells and {MAX_CELL_SLOTS:,} cells times slots, so split the problem"
        )
    cell_names = cells.unique_names("cell")
    cells.reject(
        cell_names.str.contains("|", literal=True),
        lambda row: f"cell {cell_names[row]!r} has a '|', which separates cells; rename it",
    )
    content_names = contents.unique_names("content")
    initial_cell = initial.positions("cell", cell_names)
    initial_content = initial.positions("content", content_names)
    initial.reject(
        ~pl.Series(initial_content.astype(np.int64) * MAX_CELLS + initial_cell).is_first_distinct(),
        lambda _: "this cell already holds a copy of this content; remove one of the rows",
    )
    update_price, cloud_price = (
        _per_slot(cells, name, None) for name in LimitsAndPrices._fields[2:]
    )
    release_slot = None
    if contents.filled("release_slot").any():
        release_slot = contents.slots("release_slot", 0, MAX_AGE, default=0, not_before=True)
    return Arrays(
        cell_names=cell_names,
        cache_capacity=_per_slot(cells, "cache_capacity", None, default=None),
        backhaul_capacity=_per_slot(cells, "backhaul_capacity", slot_seconds, default=None),
        content_names=content_names,
        size=contents.numbers("size", units=True),
        profile=_profiles(contents, profiles),
        area_start=np.zeros(1, np.int32),
        area_cells=no_ints(),
        request_content=no_ints(),
        request_slot=no_ints(),
        request_deadline=no_ints(),
        request_area=no_ints(),
        request_count=np.zeros(0),
        initial_cell=initial_cell,
        initial_content=initial_content,
        initial_age=initial.whole_numbers("age", 1, MAX_AGE),
        update_price=None if np.isnan(update_price).all() else update_price,
        cloud_price=None if np.isnan(cloud_price).all() else cloud_price,
        calendar=_calendar(calendar, cell_names, slots, slot_seconds),
        release_slot=release_slot if release_slot is not None and release_slot.any() else None,
    )


def read_limit_or_price(
    table: Table, name: str, default: float | None = 0.0
) -> tuple[Floats, Flags]:
    """Read a column of capacities or prices, NaN where empty, and mark rates and unit prices."""
    values, has_unit = table.amounts(
        name, _AMOUNT_KINDS[name], default, unlimited=name in CAPACITIES
    )
    return np.where(table.filled(name), values, np.nan), has_unit


def _per_slot(
    table: Table, name: str, slot_seconds: float | None, default: float | None = 0.0
) -> Floats:
    values, has_unit = read_limit_or_price(table, name, default)
    if name == "backhaul_capacity" and has_unit.any():
        if not slot_seconds:
            hint = "give the problem slot_seconds, or write the size that fits in a slot"
            table.fail(int(has_unit.argmax()), f"{name} is a rate; {hint}")
        values[has_unit] = np.minimum(values[has_unit] * slot_seconds, UNLIMITED)
    return values


def _calendar(
    table: Table, cell_names: pl.Series, slots: int, slot_seconds: float | None
) -> Calendar | None:
    if not len(table):
        return None
    cell = np.full(len(table), ALL_CELLS, np.int32)
    own = np.flatnonzero(table.filled("cell"))
    cell[own] = table.take(own).positions("cell", cell_names)
    slot, last_slot = _windows(table, slots, "last_slot")
    values = LimitsAndPrices(
        *(_per_slot(table, name, slot_seconds) for name in LimitsAndPrices._fields)
    )
    if np.isnan(values).all():
        return None
    return Calendar((len(cell_names), slots), cell, slot, last_slot, values)


def with_requests(network: Arrays, slots: int, requests: Table | Iterable[Table]) -> Arrays:
    """`network` with the requests of one table, or of its blocks in turn."""
    blocks = requests.blocks(_ROWS_AT_ONCE) if isinstance(requests, Table) else requests
    contents, areas = pl.Enum(network.content_names), Areas(network.cell_names)
    # Growing in place, where joining the blocks at the end would need the memory twice.
    content, slot, deadline, area, count = (bytearray() for _ in REQUEST_COLUMNS)
    for block in blocks:
        arrivals, deadlines = _windows(block, slots, "deadline")
        content += block.positions("content", contents).data
        slot += arrivals.data
        deadline += deadlines.data
        area += areas.positions(block).data
        count += block.numbers("count", default=1.0).data
    area_start, area_cells = pack_areas(list(areas.position_of_area))
    return replace(
        network,
        area_start=area_start,
        area_cells=area_cells,
        request_content=np.frombuffer(content, np.int32),
        request_slot=np.frombuffer(slot, np.int32),
        request_deadline=np.frombuffer(deadline, np.int32),
        request_area=np.frombuffer(area, np.int32),
        request_count=np.frombuffer(count, np.float64),
    )


def _windows(table: Table, slots: int, end: str) -> tuple[Ints, Ints]:
    """Each row's `slot`, and the slot in its column `end`."""
    slot = table.slots("slot", 0, slots - 1)
    last = table.slots(end, 0, slots - 1, default=slot)
    table.reject(
        last < slot,
        lambda row: (
            f"{end} {last[row]} is before slot {slot[row]}; "
            f"use {slot[row]} or later, or leave it empty"
        ),
    )
    return slot, last


def _profiles(contents: Table, profiles: Sequence[str]) -> Ints:
    names = contents.names("staleness", default="default")
    found = positions_in(names, pl.Series(profiles, dtype=pl.String))
    contents.reject(
        found < 0,
        lambda row: (
            f"no staleness profile {names[row]!r}{did_you_mean(names[row], profiles)}; "
            f"correct it, or define [staleness.{names[row]}]"
        ),
    )
    return found


class Areas:
    """The distinct sets of candidate cells seen so far."""

    def __init__(self, cell_names: pl.Series, known: Sequence[tuple[int, ...]] = ()) -> None:
        self.cell_names = cell_names
        self.position_of_cell = {name: cell for cell, name in enumerate(cell_names)}
        self.position_of_area: dict[tuple[int, ...], int] = {
            area: n for n, area in enumerate(known)
        }

    def positions(self, requests: Table) -> Ints:
        """The area of each row's `cells`. New areas are added."""
        if isinstance(requests.column("cells").dtype, pl.List | pl.Array):
            lists = requests.column("cells").cast(pl.List(pl.String), strict=False)
            requests = replace(requests, frame=requests.frame.with_columns(lists.list.join("|")))
        written = requests.names("cells")
        spellings = written.unique(maintain_order=True)
        area_of_spelling = np.empty(len(spellings), np.int32)
        for number, spelling in enumerate(spellings):
            try:
                area_of_spelling[number] = self._position(spelling)
            except InputError as error:
                requests.fail(written.index_of(spelling) or 0, str(error))
        return area_of_spelling[positions_in(written, spellings)]

    def _position(self, spelling: str) -> int:
        area = tuple(sorted({self._cell(name) for name in spelling.split("|")}))
        return self.position_of_area.setdefault(area, len(self.position_of_area))

    def _cell(self, name: str) -> int:
        name = name if name in self.position_of_cell else name.strip()
        if name in self.position_of_cell:
            return self.position_of_cell[name]
        if (cell := int(positions_of_ids(pl.Series([name]), self.cell_names)[0])) < 0:
            is_list = not name or any(mark in name for mark in ",; ")
            hint = " (write several cells as north|east)" if is_list else ""
            raise InputError(unknown_name("cell", name, self.cell_names) + hint)
        self.position_of_cell[name] = cell
        return cell
