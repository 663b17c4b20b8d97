"""What a log cannot tell: the slot length, capacities, prices and maximum age.

`resolve_defaults` completes the user's options as a `SiteConfig`, which builds problems, drives
replays, and is stored in policy files.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import (
    HOUR,
    MAX_AGE,
    MAX_SLOTS,
    Floats,
    InputError,
    Ints,
    SlotClock,
    checked_zone,
    counted,
    did_you_mean,
    format_duration,
    format_time,
    scaled_capacity,
)
from cacheplan.logs import Catalog, Extent
from cacheplan.model import LimitsAndPrices, Problem, Staleness, pack_areas, with_arrays
from cacheplan.scenario.daily_calendar import (
    Window,
    calendar_rows,
    check_windows,
    local_time,
    longest_slot,
    times_of_day,
    window_of,
)
from cacheplan.scenario.fleet import resolve_fleet
from cacheplan.scenario.limit_tables import Overrides
from cacheplan.scenario.options import SiteOptions
from cacheplan.tables import Rows, TomlTable

# Each divides the next, so counts kept at one length can be merged into any longer one.
SLOT_LENGTHS = (1, 10, 60, 300, 900, HOUR, 3 * HOUR, 6 * HOUR, 24 * HOUR, 7 * 24 * HOUR)
FEWEST_DEFAULT_SLOTS = 12
MOST_DEFAULT_SLOTS = 750  # a month of hours


def slot_choices(options: SiteOptions) -> list[float]:
    """The slot lengths that `resolve_defaults` may end with, shortest first."""
    if options.slot:
        return [options.slot]
    longest = min(options.max_age or math.inf, longest_slot(options.calendar, options.timezone))
    return [length for length in SLOT_LENGTHS if length <= longest] or [longest]


def default_slot(options: SiteOptions, first: float, last: float, origin: float) -> float:
    """The default slot length: an hour, unless that gives too few slots or too many."""
    choices = slot_choices(options)
    slots = {slot: (last - origin) // slot - (first - origin) // slot + 1 for slot in choices}
    fitting = [slot for slot in choices if slots[slot] <= MOST_DEFAULT_SLOTS] or choices[-1:]
    good = [slot for slot in fitting if slot <= HOUR and slots[slot] >= FEWEST_DEFAULT_SLOTS]
    return float(good[-1] if good else fitting[0])


def check_slots(slots: int, slot_seconds: float) -> None:
    """Fail if the logs need more slots than a problem may have."""
    if slots > MAX_SLOTS:
        raise InputError(
            f"the logs need at least {slots:,} slots of {format_duration(slot_seconds)}, and the "
            f"limit is {MAX_SLOTS:,}; give a longer --slot, or narrow --since and --until"
        )


def slots_served(seconds: float, slot: float) -> int:
    """How many whole slots a copy serves, if it is fetched as one starts and lives `seconds`."""
    return math.floor(seconds / slot + 1e-9)


_MAX_AGE = 6 * HOUR


@dataclass(frozen=True)
class SiteConfig:
    """The slots of a site, and the capacities and prices of its cells, with no gaps left."""

    slot_seconds: float
    start: float  # of slot 0, in epoch seconds
    slots: int  # enough to cover the logs
    # These four hold where `fleet` and `calendar` say nothing: see `limits_and_prices`.
    cache_capacity: float
    backhaul_capacity: float  # in a slot
    cloud_price: float
    update_price: float
    max_age: int | None  # in slots: a copy serves for `max_age + 1` of them; None is for ever
    cell_names: tuple[str, ...] = ()
    fleet: Mapping[str, Overrides] = field(default_factory=dict)  # by cell
    calendar: tuple[Window, ...] = ()  # a later window wins
    timezone: str = "UTC"  # of the calendar
    prices_given: bool = False
    in_bytes: bool = True  # False if the logs gave no sizes, so that every content counts as 1
    sample: float = 1.0  # the share of the contents, and so of each capacity, that is kept
    assumed: tuple[str, ...] = field(default=(), compare=False)  # a sentence for each default taken
    warnings: tuple[str, ...] = field(default=(), compare=False)

    @property
    def clock(self) -> SlotClock:
        return SlotClock(self.start, self.slot_seconds)

    def slot_times(self) -> Floats:
        """The time of day at which each slot starts."""
        return times_of_day(self.start + np.arange(self.slots) * self.slot_seconds, self.timezone)

    def limits_and_prices(self, slot: int) -> LimitsAndPrices:
        """The capacities and prices in any slot, as read-only arrays ordered like `cell_names`."""
        edges, limits = self._day
        part = 0
        if self.calendar:
            now = times_of_day([self.clock.start_of(slot)], self.timezone)[0]
            part = int(np.searchsorted(edges, now, side="right")) - 1
        return LimitsAndPrices(*(values[part] for values in limits))

    @cached_property
    def _day(self) -> tuple[Floats, LimitsAndPrices]:
        """The times of day at which values change, and the values by those times, then by cell."""
        edges = np.unique([0.0, *(edge for window in self.calendar for edge in window[:2])])
        limits = LimitsAndPrices(
            *(
                np.ascontiguousarray(t.T)
                for t in self.network(self.cell_names, edges).limits_and_prices
            )
        )
        for values in limits:
            values.flags.writeable = False
        return edges, limits

    def network(
        self, cell_names: Sequence[str], slot_times: Floats, contents: Rows = (), **clock: Any
    ) -> Problem:
        """A problem with no requests, whose slots start at these times of day."""
        usual = {name: getattr(self, name) for name in LimitsAndPrices._fields[:2]}
        known = {None, *cell_names}
        return Problem(
            slots=len(slot_times),
            cloud_price=self.cloud_price,
            update_price=self.update_price,
            staleness=Staleness("none", max_age=self.max_age),
            cells=[{"cell": cell, **usual, **self.fleet.get(cell, {})} for cell in cell_names],
            calendar=calendar_rows([w for w in self.calendar if w.cell in known], slot_times),
            contents=contents,
            requests=[],
            **clock,
        )

    def summary(self) -> dict[str, Any]:
        """The settings as plain data, for JSON."""
        return {
            "slot_seconds": self.slot_seconds,
            "start": format_time(self.start),
            "slots": self.slots,
            **{name: getattr(self, name) for name in (*LimitsAndPrices._fields, "max_age")},
            "fleet": {cell: dict(limits) for cell, limits in self.fleet.items()},
            "calendar": [window.data() for window in self.calendar],
            "timezone": self.timezone,
        }


class RequestRows(NamedTuple):
    """Rows of a requests table, by position in a catalog. Each is due in its own slot."""

    content: Ints
    slot: Ints
    area: Ints
    weight: Floats  # the count, which may be fractional

    def in_order(self) -> "RequestRows":
        """The rows sorted by content, slot and area, with those that agree in all three merged."""
        slots, areas = int(self.slot.max(initial=0)) + 1, int(self.area.max(initial=0)) + 1
        keys = (self.content.astype(np.int64) * slots + self.slot) * areas + self.area
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        del keys
        count, order = np.add.reduceat(self.weight[order], starts), order[starts]
        return RequestRows(self.content[order], self.slot[order], self.area[order], count)


def resolve_defaults(
    options: SiteOptions,
    extent: Extent,
    cell_names: Sequence[str],
    *,
    slot_seconds: float | None = None,
) -> SiteConfig:
    """The user's options, completed with defaults that suit the logs.

    `slot_seconds` is for a caller that has already chosen the default slot length.
    """
    slot = (
        options.slot
        or slot_seconds
        or default_slot(options, extent.first, extent.last, extent.origin)
    )
    first, last = ((time - extent.origin) // slot for time in (extent.first, extent.last))
    start = extent.origin + first * slot
    fleet = resolve_fleet(options, extent, cell_names, slot)
    assumed = [] if options.slot else [f"Slots last {format_duration(slot)} (--slot)."]
    assumed += fleet.assumed
    max_age = _max_age(options, slot, assumed)
    if fleet.calendar:
        assumed.append(f"Times of day are in {options.timezone} (--timezone).")
    return SiteConfig(
        slot_seconds=slot,
        start=start,
        slots=int(last - first) + 1,
        cache_capacity=fleet.usual["cache_capacity"],
        backhaul_capacity=fleet.usual["backhaul_capacity"],
        cloud_price=fleet.usual["cloud_price"],
        update_price=fleet.usual["update_price"],
        max_age=max_age,
        cell_names=tuple(cell_names),
        fleet=fleet.own,
        calendar=fleet.calendar,
        timezone=options.timezone,
        prices_given=fleet.prices_given,
        in_bytes=extent.in_bytes,
        sample=extent.sample,
        assumed=tuple(assumed),
        warnings=(*fleet.warnings, *check_windows(fleet.calendar, options.timezone, start, slot)),
    )


def build_problem(config: SiteConfig, catalog: Catalog, requests: RequestRows) -> Problem:
    """The problem of these requests, over the slots from `config.start`."""
    check_slots(config.slots, config.slot_seconds)
    network = config.network(
        catalog.cell_names,
        config.slot_times(),
        contents={"content": catalog.content_names, "size": catalog.size},
        start=local_time(config.start, config.timezone),
        slot_seconds=config.slot_seconds,
    )
    area_start, area_cells = pack_areas(catalog.areas)
    arrays = replace(
        network.arrays,
        area_start=area_start,
        area_cells=area_cells,
        request_content=requests.content,
        request_slot=requests.slot,
        request_deadline=requests.slot,
        request_area=requests.area,
        request_count=requests.weight,
    )
    return with_arrays(network, arrays)


def _max_age(options: SiteOptions, slot: float, assumed: list[str]) -> int | None:
    seconds = options.max_age or max(_MAX_AGE, slot)
    if math.isinf(seconds):
        return None
    serves = slots_served(seconds, slot)
    if not serves:
        raise InputError(
            f"--max-age ({format_duration(seconds)}) is shorter than a slot "
            f"({format_duration(slot)}); raise it, or give a shorter --slot"
        )
    if not options.max_age or not math.isclose(serves * slot, seconds):
        assumed.append(
            f"A copy serves for {format_duration(serves * slot)}: "
            f"max_age is {counted(serves - 1, 'slot')} (--max-age)."
        )
    return serves - 1


_REQUIRED = ("slot_seconds", *LimitsAndPrices._fields)
_OPTIONAL = ("max_age", "fleet", "calendar", "timezone", "prices_given", "in_bytes")


def site_config_data(config: SiteConfig) -> dict[str, Any]:
    """The settings as plain data for a policy file: no horizon, and capacities before sampling."""

    def at_full_scale(values: Mapping[str, Any]) -> dict[str, Any]:
        capacities = {
            name: float(f"{scaled_capacity(value, 1 / config.sample):.15g}")
            for name, value in values.items()
            if name.endswith("_capacity")
        }
        return {**values, **capacities}

    data = at_full_scale(config.summary())
    data["prices_given"] = config.prices_given
    data["in_bytes"] = None if config.in_bytes else False
    data["fleet"] = {cell: at_full_scale(limits) for cell, limits in data["fleet"].items()}
    data["calendar"] = list(map(at_full_scale, data["calendar"]))
    return {key: data[key] for key in (*_REQUIRED, *_OPTIONAL) if data[key] not in (None, {}, [])}


def site_config_from(
    data: Mapping[str, Any], cell_names: Sequence[str], start: float
) -> SiteConfig:
    """The inverse of `site_config_data`, for these cells and this start of slot 0.

    People may have edited `data`. Each error starts with the key at fault.
    """
    table = TomlTable(data)
    table.check_keys((*_REQUIRED, *_OPTIONAL))
    if not table.number("slot_seconds"):
        raise InputError("slot_seconds is 0; give the length of a slot, such as 3600")
    cells = table.table("fleet", {})
    with _under("fleet"):
        fleet = {cell: _overrides(cells.table(cell)) for cell in cells.data}
    windows = table.tables("calendar")
    with _under("calendar"):
        calendar = tuple(map(_window, windows))
    unused = {*fleet, *(window.cell for window in calendar if window.cell)} - set(cell_names)
    return SiteConfig(
        slot_seconds=table.number("slot_seconds"),
        start=start,
        slots=1,
        cache_capacity=table.number("cache_capacity"),
        backhaul_capacity=table.number("backhaul_capacity"),
        cloud_price=table.number("cloud_price"),
        update_price=table.number("update_price"),
        max_age=table.whole_number("max_age", 0, MAX_AGE) if "max_age" in table else None,
        cell_names=tuple(cell_names),
        fleet=fleet,
        calendar=calendar,
        timezone=checked_zone(str(table.value("timezone", "UTC")), "timezone"),
        prices_given=table.flag("prices_given", False),
        in_bytes=table.flag("in_bytes", True),
        warnings=tuple(
            f"the settings for cell {cell!r}{did_you_mean(cell, cell_names)} have no effect: "
            "there is no such cell"
            for cell in sorted(unused)
        ),
    )


@contextmanager
def _under(key: str) -> Iterator[None]:
    """Start each error with `key`, for a fault in a table that is nested under it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key} has a fault: {error}") from None


def _overrides(row: TomlTable, *other_keys: str) -> dict[str, float]:
    row.check_keys((*other_keys, *LimitsAndPrices._fields))
    return {name: row.number(name) for name in row.data if name not in other_keys}


def _window(row: TomlTable) -> Window:
    overrides = _overrides(row, "cell", "from", "to")
    cell = str(row.value("cell")) if "cell" in row else None
    return window_of(row.value("from", ""), row.value("to", ""), overrides, cell)
