"""Convert prices and multipliers between the solvers' arrays and a result's data frames."""

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints
from cacheplan.model import KNAPSACK_PRICE_COLUMNS, MULTIPLIER_COLUMNS, PRICE_COLUMNS, Problem
from cacheplan.solvers.interface import Prices
from cacheplan.tables import positions_in


def price_frame(problem: Problem, prices: Prices) -> pl.DataFrame:
    """The prices as a data frame, with a row for each cell and slot."""
    cell, slot = np.divmod(np.arange(prices.cache.size, dtype=np.int32), problem.slots)
    names = problem.arrays.cell_names.gather(cell)
    columns = names, slot, prices.cache.ravel(), prices.backhaul.ravel()
    return pl.DataFrame(dict(zip(PRICE_COLUMNS, columns, strict=True)))


def prices_of(problem: Problem, frame: pl.DataFrame) -> Prices:
    """The prices in a data frame as arrays, ignoring cells and slots that `problem` lacks."""
    cell, slot = positions_in(frame["cell"], problem.arrays.cell_names), frame["slot"].to_numpy()
    known = (cell >= 0) & (slot < problem.slots)
    prices = Prices(*np.zeros((2, len(problem.arrays.cell_names), problem.slots)))
    prices.cache[cell[known], slot[known]] = frame["cache_price"].to_numpy()[known]
    prices.backhaul[cell[known], slot[known]] = frame["backhaul_price"].to_numpy()[known]
    return prices


def knapsack_price_frame(
    problem: Problem, cell: Ints, content: Ints, hold_price: Floats, fetch_price: Floats
) -> pl.DataFrame:
    """Prices by pair and slot as a data frame, without the rows in which both are zero."""
    pair, slot = np.nonzero(hold_price + fetch_price)
    columns = (
        problem.arrays.cell_names.gather(cell[pair]),
        problem.arrays.content_names.gather(content[pair]),
        slot.astype(np.int32),
        hold_price[pair, slot],
        fetch_price[pair, slot],
    )
    return pl.DataFrame(dict(zip(KNAPSACK_PRICE_COLUMNS, columns, strict=True)))


def multiplier_frame(problem: Problem, rows: Ints, multiplier: Floats) -> pl.DataFrame:
    """The multipliers of some request rows as a data frame, with the problem's own names."""
    arrays, area = problem.arrays, problem.arrays.request_area[rows]
    is_used = np.bincount(area, minlength=1) > 0
    cells, start = arrays.cell_names.to_numpy()[arrays.area_cells], arrays.area_start
    names = ["|".join(cells[start[used] : start[used + 1]]) for used in np.flatnonzero(is_used)]
    columns = (
        arrays.content_names.gather(arrays.request_content[rows]),
        arrays.request_slot[rows],
        arrays.request_deadline[rows],
        pl.Series(names, dtype=pl.String).gather((np.cumsum(is_used) - 1)[area]),
        multiplier,
    )
    return pl.DataFrame(dict(zip(MULTIPLIER_COLUMNS, columns, strict=True)))
