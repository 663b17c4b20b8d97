"""Demand that no log can foretell: releases and events, as the user expects them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import (
    COUNT,
    MAX_AGE,
    MAX_SLOTS,
    Floats,
    InputError,
    Ints,
    Longs,
    format_cost,
    format_share,
    format_time,
    spread,
)
from cacheplan.logs import Catalog
from cacheplan.model import Areas, Problem
from cacheplan.scenario import RequestRows, SiteConfig
from cacheplan.tables import Rows, StrPath, Table, positions_in, table_from

MOST_EVENTS = 100_000
MOST_EVENT_ROWS = 20_000_000
_REQUIRED = ("content", "size", "release", "requests", "duration")
_OPTIONAL = ("start", "cells")
_NOTABLE_SHARE = 0.05


class Events(NamedTuple):
    """The events table as columns. Times are in epoch seconds."""

    table: Table
    content: pl.Series
    size: Floats  # NaN leaves it to another row, or to the logs
    release: Floats  # NaN for a content that can be fetched already
    start: Floats
    end: Floats
    requests: Floats

    @property
    def in_bytes(self) -> bool:
        """Whether some size is written with a unit."""
        return self.table.names("size", "").str.contains("[bB]").any()


class Expected(NamedTuple):
    """The demand that events add to a forecast."""

    catalog: Catalog  # the given one, with any new contents and areas at its end
    requests: RequestRows
    release_slot: Ints  # by content


def read_events(source: StrPath | Rows, zone: str) -> Events:
    """Read and check the events table. `zone` is for times that name none."""
    table = table_from(source, "events", _REQUIRED, _OPTIONAL)
    if len(table) > MOST_EVENTS:
        raise InputError(f"{table.source}: {len(table):,} events; the limit is {MOST_EVENTS:,}")
    content = table.names("content")
    size = np.where(table.filled("size"), table.numbers("size", 0.0, units=True), np.nan)
    size = _agreed(table, content, size, "size")
    release = _agreed(table, content, table.times("release", zone, optional=True), "release")
    start = table.times("start", zone, optional=True)
    start = np.where(np.isnan(start), release, start)
    table.reject(np.isnan(start), lambda _: "release and start are both empty; fill one in")
    table.reject(start < release, lambda _: "start is before the release; correct one of them")
    end = start + table.durations("duration", long=True)
    return Events(table, content, size, release, start, end, table.amounts("requests", COUNT)[0])


def expected_demand(
    events: Events, catalog: Catalog, area_requests: Longs, coming: SiteConfig
) -> Expected:
    """Each row's requests, spread evenly over its time, and over areas as `area_requests` are."""
    table = events.table
    catalog, content = _with_contents(events, catalog)
    catalog, own_area = _with_areas(table, catalog)
    begin, end, release = (
        coming.clock.positions(time) for time in (events.start, events.end, events.release)
    )
    first, stop = (
        slot.clip(0, coming.slots).astype(int) for slot in (np.floor(begin), np.ceil(end))
    )
    busy = np.flatnonzero(area_requests)
    width = np.where(own_area < 0, len(busy), 1)
    if (rows := int((stop - first) @ width)) > MOST_EVENT_ROWS:
        raise InputError(
            f"{table.source}: the events need {rows:,} request rows, and the limit is "
            f"{MOST_EVENT_ROWS:,}; give a longer --slot, or name the cells"
        )
    event, slot = spread(first, stop)
    overlap = np.minimum(end[event], slot + 1) - np.maximum(begin[event], slot)
    count = events.requests[event] * overlap / (end - begin)[event]
    item, place = spread(0, width[event])
    event, everywhere = event[item], own_area[event[item]] < 0
    area = np.where(everywhere, busy[place], own_area[event])
    share = np.where(everywhere, area_requests[busy[place]] / area_requests.sum(), 1.0)
    requests = RequestRows(
        content[event], slot[item].astype(np.int32), area.astype(np.int32), count[item] * share
    )
    release_slot = np.zeros(len(catalog.size), np.int32)
    release_slot[content] = np.ceil(np.nan_to_num(release)).clip(0, MAX_AGE)
    return Expected(catalog, requests, release_slot)


def slots_to_cover(events: Events, coming: SiteConfig) -> int:
    """How many slots it takes to reach the end of the last event."""
    end = coming.clock.positions(events.end)
    events.table.reject(
        end > MAX_SLOTS,
        lambda _: (
            f"this event ends over {MAX_SLOTS:,} slots after the logs do "
            f"({format_time(coming.start)}); correct it, or give a longer --slot or a --horizon"
        ),
    )
    return math.ceil(float(end.max(initial=0)))


def horizon_warnings(events: Events, coming: SiteConfig) -> list[str]:
    """A warning for the events that the horizon's start cuts, and one for its end."""
    begin, end = coming.clock.positions(events.start), coming.clock.positions(events.end)
    last = coming.start + coming.slots * coming.slot_seconds
    warnings = []
    for outside, when in (
        (-begin, f"before it starts, at {format_time(coming.start)}"),
        (end - coming.slots, f"after it ends, at {format_time(last)} (--horizon)"),
    ):
        lost = events.requests * (outside / (end - begin)).clip(0, 1)
        if len(rows := np.flatnonzero(lost)):
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            warnings.append(
                f"{events.table.place(int(rows[0]))}{more}: {format_cost(lost.sum(), 3)} requests "
                f"are left out of the forecast, as they come {when}"
            )
    return warnings


def size_warnings(events: Events, usual_size: float) -> list[str]:
    """Warn of a bare `40` that is tiny beside the logs' contents, in a table without any unit."""
    rows = np.flatnonzero((events.size > 0) & (events.size < min(usual_size / 10, 10_000)))
    if events.in_bytes or not len(rows):
        return []
    size = events.size[rows[0]]
    return [
        f"{events.table.place(int(rows[0]))}: size {size:g} has no unit, and is read as bytes; "
        f"write {size:g}GB, say, or {size:g}B"
    ]


def reach_warnings(problem: Problem, events: Events) -> list[str]:
    """A warning for each event that no plan can serve, which names the setting at fault."""
    arrays, limits = problem.arrays, problem.limits_and_prices
    room = np.minimum(limits.cache_capacity, limits.backhaul_capacity).max(axis=0)
    profiles = list(problem.staleness.values())
    contents = np.unique(positions_in(events.content, arrays.content_names))
    bounds = np.searchsorted(arrays.request_content, [contents, contents + 1])
    warnings = []
    for content, first, stop in zip(contents.tolist(), *bounds, strict=True):
        slot, count = arrays.request_slot[first:stop], arrays.request_count[first:stop]
        if not count.sum() or content in arrays.initial_content:
            continue
        fits = np.flatnonzero(room >= arrays.size[content])
        fetchable = fits[fits >= arrays.released(np.array([content]))[0]]
        latest = np.append(-1, fetchable)[np.searchsorted(fetchable, slot, side="right")]
        expired = np.isinf(profiles[arrays.profile[content]].cost(slot - latest))
        early = latest < 0
        if not len(fits):
            cause = "no cell can fetch it within one slot and hold it (--backhaul, --slot, --cache)"
        elif count @ early > count @ (expired & ~early):
            cause = (
                "no slot that allows fetches starts between its release and them; if the origin "
                "has it sooner, give that time as release, and the launch as start"
            )
        else:
            cause = "every copy that could be fetched has expired by then (--max-age, --rules)"
        if (share := count @ (early | expired) / count.sum()) > _NOTABLE_SHARE:
            name = arrays.content_names[content]
            warnings.append(
                f"{format_share(share, 0)} of the requests for {name!r} miss in any plan: {cause}"
            )
    return warnings


def _agreed(table: Table, content: pl.Series, values: Floats, column: str) -> Floats:
    """The one value that the rows of each content give, for all of its rows."""
    frame = pl.DataFrame({"content": content, "value": values}, nan_to_null=True)
    agreed = frame.select(pl.col("value").drop_nulls().first().over("content"))["value"].to_numpy()
    table.reject(
        ~np.isnan(values) & (values != agreed),
        lambda row: (
            f"{content[row]!r} has another {column} in an earlier row; leave this one empty"
            + (", and give the time of these requests as start" if column == "release" else "")
        ),
    )
    return agreed


def _with_contents(events: Events, catalog: Catalog) -> tuple[Catalog, Ints]:
    is_new = positions_in(events.content, catalog.content_names) < 0
    has_size = ~np.isnan(events.size)
    events.table.reject(
        is_new & ~has_size,
        lambda row: f"size is empty, and the logs have no {events.content[row]!r}; fill it in",
    )
    new = events.content.filter(is_new).unique(maintain_order=True)
    names = pl.concat([catalog.content_names, new])
    content = positions_in(events.content, names)
    size = np.append(catalog.size, np.zeros(len(new)))
    size[content[has_size]] = events.size[has_size]
    return replace(catalog, content_names=names, size=size), content


def _with_areas(table: Table, catalog: Catalog) -> tuple[Catalog, Ints]:
    """Each row's area, or -1 where it names no cells."""
    own = np.flatnonzero(table.filled("cells"))
    areas = Areas(pl.Series(catalog.cell_names), catalog.areas)
    area = np.full(len(table), -1, np.int32)
    try:
        area[own] = areas.positions(table.take(own))
    except InputError as error:
        fault = str(error).replace("add it to the problem", "leave cells empty for all")
        raise InputError(fault) from None
    return replace(catalog, areas=list(areas.position_of_area)), area
