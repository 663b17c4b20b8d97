"""Join ranges into viewings: one client's run of ranges of one content is one request."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Flags, Floats

LONGEST_PAUSE = 1800.0  # seconds
_LARGEST_PROBE = 1024  # players first ask for a few bytes, to learn the size


class Ranges(NamedTuple):
    """Where each range stands in its viewing."""

    starts: Flags  # whether each range is the first of its viewing
    viewed: Floats  # the bytes of its viewing so far, or 0 for a mere probe


class Viewings:
    """Finds the viewings of ranges in any order, and remembers the latest `most` of them."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._runs = pl.DataFrame(
            schema={"key": pl.UInt64} | dict.fromkeys(("first", "last", "sent"), pl.Float64)
        )

    def add(self, viewer: pl.DataFrame, time: pl.Series, sent: pl.Series) -> Ranges:
        """Take more ranges. Those of one client and one content have equal rows of `viewer`."""
        key, first, last, row = map(pl.col, ("key", "first", "last", "row"))
        columns = {"key": viewer.hash_rows(), "first": time, "last": time}
        new = pl.DataFrame(columns | {"sent": sent.fill_null(0)})
        near = self._runs["key"].is_in(new["key"].implode())
        parts = [self._runs.filter(near), new.with_row_index("row")]
        ordered = pl.concat(parts, how="diagonal").sort("key", "first", maintain_order=True)
        # A key's runs do not overlap, so `last` is largest in the latest run or the latest range.
        latest_run = pl.when(row.is_null() | (key != key.shift()).fill_null(True)).then(last)
        reach = pl.max_horizontal(last, latest_run.forward_fill()).shift()
        apart = (key != key.shift()) | (first > reach + LONGEST_PAUSE)
        ordered = ordered.with_columns(opens=apart.fill_null(True))
        ordered = ordered.with_columns(run=pl.col("opens").cum_sum() - 1)
        runs = ordered.group_by("run", maintain_order=True).agg(
            key.first(), first.min(), last.max(), pl.col("sent").sum(), known=row.has_nulls()
        )
        kept = [self._runs.filter(~near), runs.drop("run", "known")]
        self._runs = pl.concat(kept).tail(self._most).rechunk()

        ranges = ordered.drop_nulls("row").sort("row")
        of_range = runs[ranges["run"]]
        viewed = of_range["sent"].to_numpy()
        starts = (ranges["opens"] & ~of_range["known"]).to_numpy()
        return Ranges(starts, np.where(viewed > _LARGEST_PROBE, viewed, 0.0))
