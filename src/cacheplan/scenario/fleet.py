"""Each cell's capacities and prices: its own, else those of the options, else defaults."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from cacheplan.base import (
    UNLIMITED,
    InputError,
    did_you_mean,
    format_amount,
    format_cost,
    format_size,
    scaled_capacity,
    warn_of_input,
)
from cacheplan.logs import Extent
from cacheplan.model import LimitsAndPrices
from cacheplan.scenario.daily_calendar import Window
from cacheplan.scenario.limit_tables import BACKHAUL_RATE, Overrides
from cacheplan.scenario.options import SiteOptions

_CACHE_SHARE = 0.1
_PAPER_PRICES = {"cloud_price": 11.0, "update_price": 1.0}
_PRICED = {"cloud_price": "a miss", "update_price": "a planned fetch"}
_ABSURD_PRICE_OF_A_GB = 1e6
_MOST_CELLS_NAMED = 5
_LARGEST_DOUBTFUL_CAPACITY = 100_000  # bytes; a larger number has hardly lost a unit


class Fleet(NamedTuple):
    """The capacities and prices of all cells, once defaults are filled in."""

    usual: dict[str, float]  # what most cells take; the mean, where every cell has its own
    own: dict[str, Overrides]  # by cell: its values that differ from those
    calendar: tuple[Window, ...]
    prices_given: bool
    assumed: list[str]
    warnings: list[str]


def resolve_fleet(
    options: SiteOptions, extent: Extent, cell_names: Sequence[str], slot: float
) -> Fleet:
    """Work out each cell's capacities and prices, for slots of `slot` seconds."""
    if (options.in_bytes or options.priced_by_byte) and not extent.in_bytes:
        what, plain = ("capacity in bytes", "a number of contents")
        if not options.in_bytes:
            what, plain = ("price by the byte", "the price of a content")
        raise InputError(
            f"the logs give no sizes, so a {what} means nothing; add --default-size, "
            f"name the size with --column size=NAME, or give {plain}"
        )

    def in_a_slot(limits: Overrides) -> dict[str, float]:
        sized = dict(limits)
        if BACKHAUL_RATE in sized:
            sized["backhaul_capacity"] = sized.pop(BACKHAUL_RATE) * slot
        return {
            k: v if k in _PRICED else scaled_capacity(v, extent.sample) for k, v in sized.items()
        }

    _warn_of_tiny_capacities(options, extent)
    common = in_a_slot(options.for_every_cell)
    listed = {cell: in_a_slot(options.fleet.get(cell, {})) for cell in cell_names}
    calendar = tuple(
        window._replace(overrides=in_a_slot(window.overrides))
        for window in options.calendar
        if window.cell is None or window.cell in listed
    )
    given = set(common).union(*listed.values(), *(window.overrides for window in calendar))
    warnings = _unknown_cells(options, cell_names) + _absurd_prices(options, extent)

    cells = [common | own for own in listed.values()]
    assumed = _fill_capacities(cells, options, extent)
    if extent.sample < 1 and given - set(_PRICED):
        assumed.append(f"The capacities given shrink with the sample, to {extent.sample * 100:g}%.")
    assumed += _fill_prices(cells, options.priced_by_byte)

    usual = {}
    for name in LimitsAndPrices._fields:
        pairs = zip(cells, listed.values(), strict=True)
        values = [cell[name] for cell, own in pairs if name not in own] or [c[name] for c in cells]
        limited = [value for value in values if value < UNLIMITED]
        usual[name] = values[0] if len(set(values)) == 1 else fmean(limited)
    differences = ({k: v for k, v in cell.items() if v != usual[k]} for cell in cells)
    own: dict[str, Overrides] = {c: d for c, d in zip(cell_names, differences, strict=True) if d}
    return Fleet(usual, own, calendar, bool(given & set(_PRICED)), assumed, warnings)


def _fill_capacities(
    cells: list[dict[str, float]], options: SiteOptions, extent: Extent
) -> list[str]:
    assumed = []
    if lacking := [cell for cell in cells if "cache_capacity" not in cell]:
        if options.cache_share is not None:
            cache = float(math.ceil(options.cache_share * extent.footprint))
        else:
            cache, reason = _default_cache(extent)
            who = "Each cell" + (" without a size in --cells" if len(lacking) < len(cells) else "")
            amount = format_amount(cache, extent.in_bytes)
            assumed.append(f"{who} holds {amount}, {reason} (--cache).")
        for cell in lacking:
            cell["cache_capacity"] = cache
    if lacking := [cell for cell in cells if "backhaul_capacity" not in cell]:
        halves = {
            cell.setdefault("backhaul_capacity", scaled_capacity(cell["cache_capacity"], 0.5))
            for cell in lacking
        }
        who = "Each cell" + (" without a backhaul in --cells" if len(lacking) < len(cells) else "")
        amount = "half its cache a slot"
        if len(halves) == 1:
            amount = f"{format_amount(halves.pop(), extent.in_bytes)} a slot, half its cache"
        assumed.append(f"{who} can fetch {amount} (--backhaul).")
    return assumed


def _default_cache(extent: Extent) -> tuple[float, str]:
    cache = float(round(float(f"{_CACHE_SHARE * extent.footprint:.2g}")))
    if cache < 2 * extent.usual_size:
        return 2 * extent.usual_size, "twice the size that covers nine requests in ten"
    return cache, f"about {_CACHE_SHARE:.0%} of the distinct contents that a cell is asked for"


def _fill_prices(cells: list[dict[str, float]], priced_by_byte: bool) -> list[str]:
    """Give each cell the prices that it lacks, and say which were assumed.

    Beside a price in money the paper's would be absurd, so a missing one copies the other.
    """
    assumed = []
    for name, other in zip(_PRICED, reversed(_PRICED), strict=True):
        lacking = [cell for cell in cells if name not in cell]
        if priced_by_byte and any(other not in cell for cell in lacking):
            raise InputError(
                "a table gives prices with units, but not for every cell at all hours; "
                "add the usual price, as in --cloud-price 0.08/GB"
            )
        for cell in lacking:
            cell[name] = cell[other] if priced_by_byte else _PAPER_PRICES[name]
        if lacking:
            cost = f"{_PAPER_PRICES[name]:g} per unit of size"
            cost = f"as much a byte as {_PRICED[other]}" if priced_by_byte else cost
            where = "" if len(lacking) == len(cells) else " where --cells does not say"
            flag = name.replace("_", "-")
            assumed.append(f"{_PRICED[name].capitalize()} costs {cost}{where} (--{flag}).")
    return assumed


def _unknown_cells(options: SiteOptions, cell_names: Sequence[str]) -> list[str]:
    known, warnings = set(cell_names), []
    in_calendar = dict.fromkeys(window.cell for window in options.calendar if window.cell)
    for flag, named in (("--cells", options.fleet), ("--calendar", in_calendar)):
        unknown = [cell for cell in named if cell not in known]
        if unknown and len(unknown) == len(named):
            raise InputError(
                f"{flag} names {_some(unknown)}, but the logs have {_some(cell_names)}; correct "
                "the names, or say where cells come from: --cell-per-log, --column cell=NAME or "
                "--coverage"
            )
        if unknown:
            hint = did_you_mean(unknown[0], known - set(named))
            warnings.append(f"{flag}: no effect for {_some(unknown)}{hint}, which the logs lack")
    return warnings


def _some(cells: Sequence[str]) -> str:
    more = len(cells) - _MOST_CELLS_NAMED
    return ", ".join(map(repr, cells[:_MOST_CELLS_NAMED])) + (f" and {more:,} more" * (more > 0))


def _absurd_prices(options: SiteOptions, extent: Extent) -> list[str]:
    return [
        f"{place} is {price:g} a byte, so a GB costs {format_cost(price * 1e9)}; "
        f"if that is the price of a GB, write {price:g}/GB"
        for place, price in options.bare_prices.items()
        if extent.in_bytes and price * 1e9 >= _ABSURD_PRICE_OF_A_GB
    ]


def _warn_of_tiny_capacities(options: SiteOptions, extent: Extent) -> None:
    """Warn of a bare `10` in a log of bytes, where a usual content would not fit in it."""
    if not extent.in_bytes:
        return
    flags = {"--cache": options.cache, "--backhaul": options.backhaul}
    bare = {flag: amount.value for flag, amount in flags.items() if amount and not amount.unit}
    # A table that has units elsewhere was checked as it was read.
    if options.cell_table and not options.cell_table.units.in_bytes:
        for name in LimitsAndPrices._fields[:2]:
            values = [row[name] for row in options.fleet.values() if row.get(name)]
            bare[f"{name} in --cells"] = min(values, default=0)
    for place, value in bare.items():
        if 0 < value < min(extent.usual_size, _LARGEST_DOUBTFUL_CAPACITY):
            warn_of_input(
                f"{place} is {value:g} bytes, too little for a usual content of "
                f"{format_size(extent.usual_size)}; add a unit, as in {value:g}GB"
            )
