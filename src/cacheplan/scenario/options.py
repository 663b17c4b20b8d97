"""The options that say what a log cannot tell: slots, capacities, prices and what age costs.

`--help` imports this module, so whatever needs NumPy or Polars is imported where it is used.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, TypedDict, Unpack

from cacheplan.base import (
    NUMBER,
    PRICE,
    SIZE_OR_RATE,
    Duration,
    InputError,
    Option,
    check_keywords,
    parse_amount,
    parse_duration,
    parse_options,
    parse_share,
    parse_size,
)
from cacheplan.logs import LogSource, ReadKeywords, ReadOptions, parse_read_options

if TYPE_CHECKING:
    from cacheplan.scenario.daily_calendar import Window
    from cacheplan.scenario.limit_tables import LimitTable, Overrides, UnitsUsed
    from cacheplan.scenario.url_rules import UrlRule
    from cacheplan.tables import Rows, StrPath

_CACHES, _AGES = "Caches and prices", "Ages"


class Amount(NamedTuple):
    """A capacity or a price, and the kind of unit that it was written with."""

    value: float
    unit: Literal["bytes", "bytes a second", "share", "per byte"] | None = None


class Growth(NamedTuple):
    """A request pays `cost * age / seconds`, or `cost * e^(age / seconds)`. None is a default."""

    kind: str
    cost: float | None = None
    seconds: float | None = None


def _cache(given: object, flag: str) -> Amount:
    text = str(given)
    if text.strip().endswith("%"):
        return Amount(parse_share(text, flag), "share")
    size = parse_size(text, flag)
    if 0 < size < 1:  # other options take 0.1 for 10%, and no log has a content that small
        raise InputError(f"{flag} is {given!r}; write {size * 100:g}% for a share, or a size: 5MB")
    return Amount(size, "bytes" if "b" in text.lower() else None)


def _backhaul(given: object, flag: str) -> Amount:
    size, is_rate = parse_amount(given, SIZE_OR_RATE, flag)
    if is_rate:
        return Amount(size, "bytes a second")
    return Amount(size, "bytes" if "b" in str(given).lower() else None)


def _price(given: object, flag: str) -> Amount:
    price, has_unit = parse_amount(given, PRICE, flag)
    return Amount(price, "per byte" if has_unit else None)


def _cells(source: "StrPath | Rows", flag: str) -> "LimitTable[dict[str, Overrides]]":
    from cacheplan.scenario.limit_tables import read_cell_table

    return read_cell_table(source)


def _calendar(source: "StrPath | Rows", flag: str) -> "LimitTable[tuple[Window, ...]]":
    from cacheplan.scenario.limit_tables import read_calendar_table

    return read_calendar_table(source)


def _closed_hours(given: str | Sequence[object], flag: str) -> "Window":
    from cacheplan.scenario.daily_calendar import outside_fill_window

    return outside_fill_window(given, flag)


def _growth(given: object, flag: str) -> Growth | None:
    found = re.fullmatch(r"(?i)none|(linear|exp)(?:\s*:\s*\$?([^/]+)/(.+))?", str(given).strip())
    if not found:
        raise InputError(
            f"{flag} is {given!r}; write none, linear or exp, or give the cost that a request "
            "pays for an age, as in linear:0.001/h"
        )
    kind, cost, age = found.groups()
    if not cost:
        return Growth(kind.lower()) if kind else None
    age = f"1{age}" if age.strip().isalpha() else age
    return Growth(
        kind.lower(), parse_amount(cost, NUMBER, flag)[0], parse_duration(age, flag, positive=True)
    )


def _rules(source: "StrPath | Rows", flag: str) -> "tuple[UrlRule, ...]":
    from cacheplan.scenario.url_rules import read_rules

    return read_rules(source)


@dataclass(frozen=True)
class SiteOptions:
    """What the user says of their caches. None leaves a setting to its default.

    Durations are in seconds. `resolve_defaults` completes these options as a `SiteConfig`.
    """

    slot: Annotated[
        float | None,
        Option(
            _CACHES,
            "DURATION",
            "The length of a slot. [default: 1h, if it suits the logs]",
            partial(parse_duration, positive=True),
        ),
    ] = None
    cache: Annotated[
        Amount | None,
        Option(
            _CACHES,
            "SIZE",
            "Each cell's cache: 5MB, or a share of the distinct contents that a cell is asked for. "
            "[default: about 10%]",
            _cache,
        ),
    ] = None
    backhaul: Annotated[
        Amount | None,
        Option(
            _CACHES,
            "SIZE",
            "What a cell can fetch in a slot, or a rate: 1Gbps. [default: half the cache a slot]",
            _backhaul,
        ),
    ] = None
    cloud_price: Annotated[
        Amount | None,
        Option(
            _CACHES,
            "PRICE",
            "The cost of a miss: 0.08/GB, or per unit of size. [default: 11]",
            _price,
        ),
    ] = None
    update_price: Annotated[
        Amount | None,
        Option(
            _CACHES,
            "PRICE",
            "The cost of a planned fetch. [default: 1, or the cloud price if that has a unit]",
            _price,
        ),
    ] = None
    cell_table: Annotated[
        "LimitTable[dict[str, Overrides]] | None",
        Option(
            _CACHES,
            "TABLE",
            "Each cell's own values: 'cell', and any of 'cache_capacity, backhaul_capacity, "
            "update_price, cloud_price'.",
            _cells,
            takes=Path,
            keyword="cells",
        ),
    ] = None
    calendar_table: Annotated[
        "LimitTable[tuple[Window, ...]] | None",
        Option(
            _CACHES,
            "TABLE",
            "Values by time of day, in --timezone: 'from, to, [cell]', and any of the same four.",
            _calendar,
            takes=Path,
            keyword="calendar",
        ),
    ] = None
    closed_hours: Annotated[
        "Window | None",  # the rest of the day
        Option(
            _CACHES,
            "FROM-TO",
            "Make planned fetches only at these times of day: 02:00-06:00.",
            _closed_hours,
            keyword="fill_window",
        ),
    ] = None
    max_age: Annotated[
        float | None,  # infinite if copies never expire
        Option(
            _AGES,
            "DURATION",
            "How long after its fetch a copy may serve, or 'none'. [default: 6h]",
            partial(parse_duration, positive=True, unlimited=True),
        ),
    ] = None
    timezone: str = "UTC"  # of the calendar; the option is that of `ReadOptions`

    @property
    def cache_share(self) -> float | None:
        """The cache as a share of the distinct contents that a cell is asked for, if given so."""
        return self.cache.value if self.cache and self.cache.unit == "share" else None

    @property
    def for_every_cell(self) -> "Overrides":
        """The capacities and prices that are given outside the tables, apart from a share."""
        from cacheplan.scenario.limit_tables import BACKHAUL_RATE

        is_rate = self.backhaul and self.backhaul.unit == "bytes a second"
        amounts = {
            "cache_capacity": self.cache,
            BACKHAUL_RATE if is_rate else "backhaul_capacity": self.backhaul,
            "update_price": self.update_price,
            "cloud_price": self.cloud_price,
        }
        return {name: each.value for name, each in amounts.items() if each and each.unit != "share"}

    @property
    def fleet(self) -> "Mapping[str, Overrides]":
        """Each cell's own capacities and prices, by its name."""
        return self.cell_table.rows if self.cell_table else {}

    @property
    def calendar(self) -> "tuple[Window, ...]":
        """The calendar's windows, and last the hours outside the fill window."""
        windows = self.calendar_table.rows if self.calendar_table else ()
        return (*windows, self.closed_hours) if self.closed_hours else windows

    @property
    def in_bytes(self) -> bool:
        """Whether some capacity was written with a unit."""
        in_flags = any(a and a.unit not in (None, "share") for a in (self.cache, self.backhaul))
        return in_flags or any(units.in_bytes for units in self._table_units())

    @property
    def priced_by_byte(self) -> bool:
        """Whether some price was written with a unit."""
        in_flags = any(price and price.unit for price in (self.cloud_price, self.update_price))
        return in_flags or any(units.priced_by_byte for units in self._table_units())

    @property
    def bare_prices(self) -> dict[str, float]:
        """The highest price without a unit in each flag and column, by where it was written."""
        flags = {"--cloud-price": self.cloud_price, "--update-price": self.update_price}
        bare = {flag: price.value for flag, price in flags.items() if price and not price.unit}
        for units in self._table_units():
            bare |= units.bare_prices
        return bare

    def _table_units(self) -> "list[UnitsUsed]":
        return [table.units for table in (self.cell_table, self.calendar_table) if table]


@dataclass(frozen=True)
class Ageing:
    """What a copy's age costs a request, and which URLs have lifetimes of their own."""

    growth: Annotated[
        Growth | None,
        Option(
            _AGES,
            "KIND",
            "What a copy's age costs a request: none, linear, exp, or with a price, as in "
            "linear:0.001/h. A growing cost lifts the default --max-age. [default: none]",
            _growth,
            keyword="staleness",
        ),
    ] = None
    rules: Annotated[
        "tuple[UrlRule, ...]",
        Option(
            _AGES,
            "TABLE",
            "Ages by URL pattern: 'pattern, [ttl], [longest_age], [weight]'.",
            _rules,
            takes=Path,
        ),
    ] = ()


class SiteKeywords(TypedDict, total=False):
    """What Python callers may give for each option of `SiteOptions`. None is the default."""

    slot: Duration | None
    cache: str | float | None  # a number is bytes
    backhaul: str | float | None  # a number is bytes a slot
    cloud_price: str | float | None  # a number is the price of a byte
    update_price: str | float | None
    cells: "StrPath | Rows"
    calendar: "StrPath | Rows"
    fill_window: str | Sequence[object] | None  # "02:00-06:00", or the two times
    max_age: Duration | None


class AgeingKeywords(TypedDict, total=False):
    """What Python callers may give for each option of `Ageing`. None is the default."""

    staleness: str | None
    rules: "StrPath | Rows"


class ReadAndSiteKeywords(ReadKeywords, SiteKeywords, total=False):
    """The keywords of a call that replays logs through caches."""


class ProblemKeywords(ReadAndSiteKeywords, AgeingKeywords, total=False):
    """The keywords of a call that makes a problem from logs."""


def site_options_of(timezone: str | None = None, **keywords: Unpack[SiteKeywords]) -> SiteOptions:
    """Parse the options about caches. `timezone` is that of their calendar."""
    return parse_options(SiteOptions, keywords, timezone=timezone or "UTC")


def read_and_site_options(
    source: LogSource, keywords: ReadAndSiteKeywords
) -> tuple[ReadOptions, SiteOptions]:
    """Check and parse the keywords of a call that replays logs through caches."""
    check_keywords(keywords, ReadOptions, SiteOptions)
    return _parse_both(source, keywords)


def problem_options(
    source: LogSource, keywords: ProblemKeywords
) -> tuple[ReadOptions, SiteOptions, Ageing]:
    """Check and parse the keywords of a call that makes a problem from logs."""
    check_keywords(keywords, ReadOptions, SiteOptions, Ageing)
    ageing = parse_options(Ageing, keywords)
    read_options, site_options = _parse_both(source, keywords)
    if ageing.growth and site_options.max_age is None:
        site_options = replace(site_options, max_age=math.inf)
    return read_options, site_options, ageing


def _parse_both(
    source: LogSource, keywords: Mapping[str, object]
) -> tuple[ReadOptions, SiteOptions]:
    read_options = parse_read_options(source, keywords)
    read_options.spare_inputs(**{key: keywords.get(key) for key in ("cells", "calendar", "rules")})
    zone = read_options.timezone or "UTC"
    return read_options, parse_options(SiteOptions, keywords, timezone=zone)
