"""Check a problem's tables and turn them into arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from cacheplan.model.arrays import Arrays, Ints, no_ints, pack_areas
from cacheplan.model.errors import InputError, did_you_mean
from cacheplan.model.limits import MAX_AGE, MAX_CELL_SLOTS, MAX_CELLS
from cacheplan.model.table import Table, positions_in, unknown_name

CELL_COLUMNS = ("cell", "cache_capacity", "backhaul_capacity")
CONTENT_COLUMNS = ("content", "size", "staleness")
REQUEST_COLUMNS = ("content", "slot", "deadline", "cells", "count")
INITIAL_COLUMNS = ("cell", "content", "age")


def network_arrays(
    slots: int, profiles: Sequence[str], cells: Table, contents: Table, initial: Table
) -> Arrays:
    """Everything but the requests."""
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
    return Arrays(
        cell_names=cell_names,
        cache_capacity=cells.numbers("cache_capacity", units=True),
        backhaul_capacity=cells.numbers("backhaul_capacity", units=True),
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
    )


def with_requests(network: Arrays, slots: int, requests: Table) -> Arrays:
    slot = requests.whole_numbers("slot", 0, slots - 1)
    deadline = requests.whole_numbers("deadline", 0, slots - 1, default=slot)
    requests.reject(
        deadline < slot,
        lambda row: (
            f"deadline {deadline[row]} is before slot {slot[row]}; "
            f"use {slot[row]} or later, or leave it empty"
        ),
    )
    areas, request_area = _areas(requests, network.cell_names)
    area_start, area_cells = pack_areas(areas)
    return replace(
        network,
        area_start=area_start,
        area_cells=area_cells,
        request_content=requests.positions("content", network.content_names),
        request_slot=slot,
        request_deadline=deadline,
        request_area=request_area,
        request_count=requests.numbers("count", default=1.0),
    )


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


def _areas(requests: Table, cell_names: pl.Series) -> tuple[list[tuple[int, ...]], Ints]:
    """The distinct sets of candidate cells, and each request's position among them."""
    if isinstance(requests.column("cells").dtype, pl.List):
        joined = pl.col("cells").cast(pl.List(pl.String)).list.join("|")
        requests = replace(requests, frame=requests.frame.with_columns(joined))
    written = requests.names("cells")
    spellings = written.unique(maintain_order=True)
    position = {name: cell for cell, name in enumerate(cell_names)}
    areas: dict[tuple[int, ...], int] = {}
    area_of_spelling = np.empty(len(spellings), np.int32)
    for number, spelling in enumerate(spellings):
        names = [name if name in position else name.strip() for name in spelling.split("|")]
        for name in names:
            if name not in position:
                message = unknown_name("cell", name, cell_names)
                if any(mark in name for mark in ",; "):
                    message += " (write several cells as north|east)"
                requests.fail(written.index_of(spelling) or 0, message)
        area = tuple(sorted({position[name] for name in names}))
        area_of_spelling[number] = areas.setdefault(area, len(areas))
    return list(areas), area_of_spelling[positions_in(written, spellings)]
