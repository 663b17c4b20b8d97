"""Planning options, from the text of flags or from Python values, checked once for both."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypedDict, Unpack

import numpy as np
import polars as pl

from cacheplan.base import MAX_CELLS, InputError, did_you_mean, parse_share, parse_size
from cacheplan.logs import LogSource, ReadKeywords, ReadOptions, checked_zone, read_options_of
from cacheplan.model import LimitsAndPrices, term_column
from cacheplan.scenario.ageing import Ageing, growth_of
from cacheplan.scenario.daily_calendar import (
    MOST_WINDOWS,
    Window,
    outside_fill_window,
    window_of,
)
from cacheplan.scenario.site_options import (
    BACKHAUL_RATE,
    SiteOptions,
    SomeTerms,
    max_age_of,
    seconds_of,
)
from cacheplan.scenario.url_rules import read_rules
from cacheplan.tables import PRICE, SIZE_OR_RATE, Rows, StrPath, Table, read_amount, table_from

Duration = str | float | timedelta  # a number is seconds


class PlanningOptions(TypedDict, total=False):
    """Each is the flag of the same name. None leaves it to its default."""

    slot: Duration | None
    cache: str | float | None  # a number is bytes
    backhaul: str | float | None  # a number is bytes a slot
    max_age: Duration | None
    cloud_price: str | float | None  # a number is the price of a byte
    update_price: str | float | None
    cells: StrPath | Rows
    calendar: StrPath | Rows
    fill_window: str | Sequence[object] | None  # "02:00-06:00", or the two times
    timezone: str | None


class LogAndPlanningOptions(ReadKeywords, PlanningOptions, total=False):
    pass


class ProblemOptions(LogAndPlanningOptions, total=False):
    staleness: str | None
    rules: StrPath | Rows


def problem_settings(
    source: LogSource, **options: Unpack[ProblemOptions]
) -> tuple[ReadOptions, SiteOptions, Ageing]:
    _check_names(options, ProblemOptions)
    given: Any = dict(options)
    staleness, rules = given.pop("staleness", None), given.pop("rules", None)
    growth = None if staleness is None else growth_of(staleness, "--staleness")
    if growth and given.get("max_age") is None:
        given["max_age"] = "none"
    ageing = Ageing(growth, () if rules is None else read_rules(rules))
    return *read_and_site_options(source, **given), ageing


def read_and_site_options(
    source: LogSource, **options: Unpack[LogAndPlanningOptions]
) -> tuple[ReadOptions, SiteOptions]:
    """Hands each option to its reader, and `timezone` to both."""
    _check_names(options, LogAndPlanningOptions)
    given: dict[str, Any] = dict(options)

    def those_of(kind: Any) -> dict[str, Any]:
        return {name: given[name] for name in given.keys() & kind.__optional_keys__}

    return read_options_of(source, **those_of(ReadKeywords)), site_options_of(
        **those_of(PlanningOptions)
    )


def site_options_of(**options: Unpack[PlanningOptions]) -> SiteOptions:
    _check_names(options, PlanningOptions)
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    units = _Units()

    def parsed(name: str, parse: Callable[[Any, str], Any]) -> Any:
        return parse(given[name], "--" + name.replace("_", "-")) if name in given else None

    as_share = str(given.get("cache")).strip().endswith("%")
    backhaul, is_rate = parsed("backhaul", units.backhaul) or (None, False)
    calendar = parsed("calendar", units.calendar) or ()
    closed = parsed("fill_window", outside_fill_window)
    return SiteOptions(
        slot=parsed("slot", seconds_of),
        cache=None if as_share else parsed("cache", units.cache),
        cache_share=parsed("cache", parse_share) if as_share else None,
        backhaul=None if is_rate else backhaul,
        backhaul_rate=backhaul if is_rate else None,
        max_age=parsed("max_age", max_age_of),
        cloud_price=parsed("cloud_price", units.price),
        update_price=parsed("update_price", units.price),
        fleet=parsed("cells", units.fleet) or {},
        calendar=(*calendar, closed) if closed else calendar,
        timezone=checked_zone(str(given.get("timezone", "UTC"))),
        in_bytes=units.in_bytes,
        priced_by_byte=units.priced_by_byte,
        bare_prices=units.bare_prices,
    )


def _check_names(options: Any, kind: Any) -> None:
    for name in options.keys() - kind.__optional_keys__:
        hint = did_you_mean(name, kind.__optional_keys__)
        raise TypeError(f"unexpected keyword argument {name!r}{hint}")


class _Units:
    """Reads capacities and prices, and notes whether they came with units."""

    def __init__(self) -> None:
        self.in_bytes = self.priced_by_byte = False
        self.bare_prices: dict[str, float] = {}

    def cache(self, given: object, flag: str) -> float:
        size = parse_size(str(given), flag)
        self.in_bytes |= "b" in str(given).lower()
        if 0 < size < 1:  # other options take 0.1 for 10%, and no log has a content that small
            raise InputError(
                f"{flag} is {given!r}; write {size * 100:g}% for a share, or a size: 5MB"
            )
        return size

    def backhaul(self, given: object, flag: str) -> tuple[float, bool]:
        self.in_bytes |= "b" in str(given).lower()
        return read_amount(given, SIZE_OR_RATE, flag)

    def price(self, given: object, flag: str) -> float:
        price, has_unit = read_amount(given, PRICE, flag)
        self.priced_by_byte |= has_unit
        if not has_unit:
            self.bare_prices[flag] = price
        return price

    def fleet(self, source: StrPath | Rows, flag: str) -> dict[str, SomeTerms]:
        table = table_from(source, "cells", ["cell"], LimitsAndPrices._fields)
        terms = self._terms(table, MAX_CELLS)
        return dict(zip(table.unique_names("cell"), terms, strict=True))

    def calendar(self, source: StrPath | Rows, flag: str) -> tuple[Window, ...]:
        table = table_from(source, "calendar", ["from", "to"], [*LimitsAndPrices._fields, "cell"])
        terms = self._terms(table, MOST_WINDOWS)
        columns = table.names("from", ""), table.names("to", ""), terms, table.names("cell", "")
        windows = []
        for row, (start, end, values, cell) in enumerate(zip(*columns, strict=True)):
            try:
                windows.append(window_of(start, end, values, cell or None))
            except InputError as error:
                table.fail(row, str(error))
        return tuple(window for window in windows if window.terms)

    def _terms(self, table: Table, most_rows: int) -> list[SomeTerms]:
        if not 0 < len(table) <= most_rows:
            raise InputError(f"{table.source}: {len(table):,} rows; give from 1 to {most_rows:,}")
        rows: list[dict[str, float]] = [{} for _ in range(len(table))]
        for name in LimitsAndPrices._fields:
            values, has_unit = term_column(table, name)
            filled = ~np.isnan(values)
            if name.endswith("price"):
                self.priced_by_byte |= bool(has_unit.any())
                if len(bare := values[filled & ~has_unit]):
                    self.bare_prices[f"{name} in {table.source}"] = float(bare.max())
            else:
                text = table.column(name, optional=True).cast(pl.String)
                self.in_bytes |= text.str.contains("[bB]").any()
            for row in np.flatnonzero(filled):
                is_rate = has_unit[row] and name == "backhaul_capacity"
                rows[row][BACKHAUL_RATE if is_rate else name] = float(values[row])
        if not any(rows):
            columns = ", ".join(LimitsAndPrices._fields)
            raise InputError(f"{table.source} sets nothing; fill in one of the columns {columns}")
        return list(rows)
