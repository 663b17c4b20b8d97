"""The tables of `--cells` and `--calendar`: capacities and prices by cell and by time of day."""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from cacheplan.base import MAX_CELLS, InputError
from cacheplan.model import LimitsAndPrices, read_limit_or_price
from cacheplan.scenario.daily_calendar import MOST_WINDOWS, Window, window_of
from cacheplan.tables import Rows, StrPath, Table, table_from

# Some capacities and prices, by their names in `LimitsAndPrices`. Until the length of a slot is
# known, backhaul may be under `BACKHAUL_RATE` instead, in bytes a second.
Overrides = Mapping[str, float]
BACKHAUL_RATE = "backhaul_rate"

RowsRead = TypeVar("RowsRead")


class UnitsUsed(NamedTuple):
    """Which of a table's values were written with a unit."""

    in_bytes: bool  # some capacity was
    priced_by_byte: bool  # some price was
    bare_prices: Mapping[str, float]  # the highest price without one, by where it was written


class LimitTable(NamedTuple, Generic[RowsRead]):
    """A table of capacities and prices, once it has been read."""

    rows: RowsRead
    units: UnitsUsed


def read_cell_table(source: StrPath | Rows) -> LimitTable[dict[str, Overrides]]:
    """Each cell's own capacities and prices, by its name."""
    table = table_from(source, "cells", ["cell"], LimitsAndPrices._fields)
    overrides, units = _read_overrides(table, MAX_CELLS)
    return LimitTable(dict(zip(table.unique_names("cell"), overrides, strict=True)), units)


def read_calendar_table(source: StrPath | Rows) -> LimitTable[tuple[Window, ...]]:
    """The times of day at which other capacities and prices hold."""
    table = table_from(source, "calendar", ["from", "to"], [*LimitsAndPrices._fields, "cell"])
    overrides, units = _read_overrides(table, MOST_WINDOWS)
    columns = table.names("from", ""), table.names("to", ""), overrides, table.names("cell", "")
    windows = []
    for row, (start, end, values, cell) in enumerate(zip(*columns, strict=True)):
        try:
            windows.append(window_of(start, end, values, cell or None))
        except InputError as error:
            table.fail(row, str(error))
    return LimitTable(tuple(window for window in windows if window.overrides), units)


def _read_overrides(table: Table, most_rows: int) -> tuple[list[Overrides], UnitsUsed]:
    if not 0 < len(table) <= most_rows:
        raise InputError(f"{table.source}: {len(table):,} rows; give from 1 to {most_rows:,}")
    rows: list[dict[str, float]] = [{} for _ in range(len(table))]
    in_bytes = priced_by_byte = False
    bare_prices = {}
    for name in LimitsAndPrices._fields:
        values, has_unit = read_limit_or_price(table, name)
        filled = ~np.isnan(values)
        if name.endswith("price"):
            priced_by_byte |= bool(has_unit.any())
            if len(bare := values[filled & ~has_unit]):
                bare_prices[f"{name} in {table.source}"] = float(bare.max())
        else:
            text = table.column(name, optional=True).cast(pl.String)
            in_bytes |= text.str.contains("[bB]").any()
        for row in np.flatnonzero(filled):
            is_rate = has_unit[row] and name == "backhaul_capacity"
            rows[row][BACKHAUL_RATE if is_rate else name] = float(values[row])
    if not any(rows):
        columns = ", ".join(LimitsAndPrices._fields)
        raise InputError(f"{table.source} sets nothing; fill in one of the columns {columns}")
    return list(rows), UnitsUsed(in_bytes, priced_by_byte, bare_prices)
