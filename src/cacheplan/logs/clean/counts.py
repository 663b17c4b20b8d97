"""Whether a column that is named like a count of requests is one, by a log's first rows."""

from dataclasses import dataclass

import polars as pl

from cacheplan.logs.clean.fields import numbers_of, text_of
from cacheplan.logs.parse.columns import Columns, column_flag
from cacheplan.tables import column_key

_MOSTLY = 0.7
_FEW_ROWS, _LONGEST_SERIAL_STEP = 20, 5


@dataclass(frozen=True)
class Counting:
    """How a log's column of counts is read."""

    used: bool = False
    size_is_total: bool = False  # of all the requests that the row counts


def counting_of(fields: pl.DataFrame, columns: Columns) -> Counting:
    """Judge the count column by the first `fields`, and note in `columns` what was decided."""
    if "count" not in fields.columns:
        return Counting()
    name = columns.found.get("count", "count")
    rows = pl.DataFrame(
        {role: text_of(fields, role) for role in ("content", "client", "status")}
        | {role: numbers_of(fields, role) for role in ("count", "size")}
    ).drop_nulls("content")
    if "count" not in columns.chosen:
        if doubt := _doubt(rows, column_key(name)):
            columns.warnings.append(
                f"the column {name!r} {doubt}, so each row is one request; if it counts requests, "
                f"say {column_flag('count', name)}"
            )
            return Counting()
        if (rows["count"] != 1).any():
            columns.assumed.append(
                f"The column {name!r} counts the requests in each row (--column count=)."
            )
    return Counting(True, _sizes_are_totals(rows, columns))


def _doubt(rows: pl.DataFrame, name: str) -> str | None:
    """Why the column is probably no count of requests, or None if it is one."""
    count = pl.col("count")
    if (rows["count"] >= 0).sum() * 2 <= len(rows):
        return "mostly holds no numbers"
    steps = rows["count"].diff().drop_nulls()
    distinct = rows["count"].n_unique() > _MOSTLY * len(rows)
    # A few counts may rise by chance, so in a few rows the steps must also be short.
    convincing = len(rows) > _FEW_ROWS or _mostly(steps.abs() <= _LONGEST_SERIAL_STEP)
    if distinct and convincing and _mostly(steps > 0):
        return "looks like a serial number"
    for owner in ("content", "client"):
        steps = rows.drop_nulls(owner).select(count.diff().over(owner)).to_series().drop_nulls()
        if len(steps) > 2 and _mostly(steps == 1):
            return f"looks like a serial number for each {owner}"
    one_by_one = rows["client"].count() and (rows["status"].count() or (rows["count"] == 0).any())
    if name.startswith("hit") and one_by_one:
        return "looks like the cache's own count of hits"
    again = rows.filter(pl.col("content").is_duplicated())
    contents = again["content"].n_unique()
    fixed = contents > 2 and again.n_unique(["content", "count"]) == contents
    if "view" in name and fixed and again["count"].n_unique() > 1:
        return "is the same in all the rows of each content"
    return None


def _mostly(flags: pl.Series) -> bool:
    return len(flags) > 1 and flags.sum() >= _MOSTLY * len(flags)


def _sizes_are_totals(rows: pl.DataFrame, columns: Columns) -> bool:
    """Whether a row's size is that of all its requests: so it is, if sizes then vary less."""
    rows = rows.filter(pl.col("count") > 0, pl.col("size") > 0)
    if not (rows["count"] > 1).any():
        return False
    each, total = (
        rows.select((size.log().max() - size.log().min()).over("content").sum()).item()
        for size in (pl.col("size"), pl.col("size") / pl.col("count"))
    )
    name = columns.found.get("size", "size")
    totals = total < each if total != each else column_key(name).startswith(("total", "sum"))
    if totals:
        columns.assumed.append(f"The column {name!r} is the total of all the requests in its row.")
    elif total == each:
        columns.assumed.append(f"The column {name!r} is the size of one answer, and no total.")
    return bool(totals)
