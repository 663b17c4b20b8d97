"""Read a table of the times at which contents changed."""

import numpy as np
import polars as pl

from cacheplan.base import as_datetime, counted
from cacheplan.logs import Accounting, Catalog, Naming, canonical_names, spelled_like, targets_of
from cacheplan.replay import Changes
from cacheplan.studies.tuning.sections import Sections
from cacheplan.tables import Rows, StrPath, table_from


def read_changes(source: StrPath | Rows, zone: str | None) -> pl.DataFrame:
    """A table of `time, content`, with epoch seconds. Times that name no zone are in `zone`."""
    table = table_from(source, "changes", ("time", "content"))
    return pl.DataFrame(
        {"time": table.times("time", zone or "UTC", relative=True), "name": table.names("content")}
    )


def check_change_times(
    table: pl.DataFrame, first: float, last: float, accounting: Accounting
) -> None:
    """Warn if no change falls in the log's time, as when the times are a spreadsheet's numbers."""
    if not table["time"].is_between(first, last).any():
        accounting.warn(
            f"no time in --changes lies within the log, from {as_datetime(first):%F %R} to "
            f"{as_datetime(last):%F %R} UTC; write times in that form, or as epoch seconds"
        )


def changes_of(
    table: pl.DataFrame,
    catalog: Catalog,
    sections: Sections,
    naming: Naming,
    accounting: Accounting,
) -> Changes:
    """Match each change to its content. One without a query changes its path with any query."""
    rows = table.with_row_index("row")
    known = pl.DataFrame({"name": sections.names}).with_row_index("content")
    known = pl.concat([known, known.with_columns(name=sections.paths)])
    # A path stands for that path on every host.
    known = pl.concat([known, known.with_columns(name=targets_of(known["name"]))]).unique()
    names = canonical_names(rows["name"], None, naming)
    spelled = rows.with_columns(name=spelled_like(names, sections.names, catalog.host))
    matched = spelled.join(known, "name").sort("content", "time")
    if missed := len(rows) - matched["row"].n_unique():
        example = rows.filter(~pl.col("row").is_in(matched["row"].implode()))["name"][0]
        accounting.warn(
            f"{missed:,} of {counted(len(rows), 'change')} are of contents that the log never asks "
            f"for, such as {example!r}; the log's names look like {sections.names[0]!r}"
        )
    first = np.searchsorted(matched["content"].to_numpy(), np.arange(len(catalog.size) + 1))
    return Changes(first.astype(np.int64), matched["time"].to_numpy().astype(np.float64))
