"""Assumptions as plain data for a TOML file, and back."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from cacheplan.base import (
    MAX_AGE,
    InputError,
    checked_zone,
    did_you_mean,
)
from cacheplan.model import LimitsAndPrices
from cacheplan.scenario.daily_calendar import Window, window_of
from cacheplan.scenario.site_config import SiteConfig
from cacheplan.tables import TomlTable

_REQUIRED = ("slot_seconds", *LimitsAndPrices._fields)
_OPTIONAL = ("max_age", "fleet", "calendar", "timezone", "prices_given")


def site_config_data(config: SiteConfig) -> dict[str, Any]:
    """What holds beyond the logs: no horizon, and capacities as they were before sampling."""

    def at_full_scale(terms: Mapping[str, Any]) -> dict[str, Any]:
        capacities = {name for name in terms if name.endswith("_capacity")}
        return {**terms, **{n: float(f"{terms[n] / config.sample:.15g}") for n in capacities}}

    data = at_full_scale(config.summary())
    data["prices_given"] = config.prices_given
    data["fleet"] = {cell: at_full_scale(terms) for cell, terms in data["fleet"].items()}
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
