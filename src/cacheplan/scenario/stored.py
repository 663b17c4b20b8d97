"""Assumptions as plain data for a TOML file, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

from cacheplan.base import MAX_AGE, InputError, checked_zone, did_you_mean
from cacheplan.model import LimitsAndPrices, checked_number, checked_whole_number
from cacheplan.scenario.daily_calendar import Window, window_of
from cacheplan.scenario.site_config import SiteConfig
from cacheplan.tables import check_keys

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
    """People may have edited `data`. Each error starts with the key at fault."""
    check_keys(data, (*_REQUIRED, *_OPTIONAL))
    for key in _REQUIRED:
        if key not in data:
            raise InputError(f"{key} is missing; add it")
    if not checked_number("slot_seconds", data["slot_seconds"]):
        raise InputError("slot_seconds is 0; give the length of a slot, such as 3600")
    max_age = data.get("max_age")
    fleet = _typed(data, "fleet", dict, "a table of cells")
    calendar = tuple(map(_window, _typed(data, "calendar", list, "a list of windows")))
    unused = {*fleet, *(window.cell for window in calendar if window.cell)} - set(cell_names)
    try:
        zone = checked_zone(str(data.get("timezone", "UTC")))
    except InputError as error:
        raise InputError(str(error).removeprefix("--")) from None
    return SiteConfig(
        slot_seconds=float(data["slot_seconds"]),
        start=start,
        slots=1,
        cache_capacity=checked_number("cache_capacity", data["cache_capacity"]),
        backhaul_capacity=checked_number("backhaul_capacity", data["backhaul_capacity"]),
        cloud_price=checked_number("cloud_price", data["cloud_price"]),
        update_price=checked_number("update_price", data["update_price"]),
        max_age=None if max_age is None else checked_whole_number("max_age", max_age, 0, MAX_AGE),
        cell_names=tuple(cell_names),
        fleet={cell: _terms("fleet", row) for cell, row in fleet.items()},
        calendar=calendar,
        timezone=zone,
        prices_given=_typed(data, "prices_given", bool, "true or false"),
        warnings=tuple(
            f"the settings for cell {cell!r}{did_you_mean(cell, cell_names)} have no effect: "
            "there is no such cell"
            for cell in sorted(unused)
        ),
    )


def _typed(data: Mapping[str, Any], key: str, kind: type, wanted: str) -> Any:
    if not isinstance(value := data.get(key, kind()), kind):
        raise InputError(f"{key} is {value!r}; write {wanted}")
    return value


def _terms(key: str, row: object, *others: str) -> dict[str, float]:
    try:
        if not isinstance(row, Mapping):
            raise InputError(f"{row!r} is no table; write {{cache_capacity = 1e9}}, say")
        check_keys(row, (*others, *LimitsAndPrices._fields))
        return {name: checked_number(name, row[name]) for name in row if name not in others}
    except InputError as error:
        raise InputError(f"{key} has a fault: {error}") from None


def _window(row: Any) -> Window:
    terms = _terms("calendar", row, "cell", "from", "to")
    cell = str(row["cell"]) if "cell" in row else None
    try:
        return window_of(row.get("from", ""), row.get("to", ""), terms, cell)
    except InputError as error:
        raise InputError(f"calendar has a fault: {error}") from None
