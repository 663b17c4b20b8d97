"""Lines that a CDN logs for its own requests: a Worker's fetch, or a miss at an origin shield.

The client's line is the request. Only the inner line tells whether the origin was reached.
"""

from collections.abc import Callable

import polars as pl

from cacheplan.logs.cache_status import FETCHES, CacheStatus, flags_of
from cacheplan.logs.urls import targets_of

# Cloudflare's names for the requests that it makes itself.
_OWN_SOURCES = (
    "(?i)^(?:edgeWorker|earlyHints|imageResizing|alwaysOnline|healthcheck|sslDetector"
    "|inBrowserChallenge)"
)
_MARKS: dict[str, Callable[[pl.Series], pl.Series]] = {
    "subrequest": flags_of,
    "from_client": lambda flags: ~flags_of(flags),
    "request_source": lambda source: source.str.contains(_OWN_SOURCES),
    "parent_request": lambda parent: parent.str.contains("[1-9A-Za-z]"),  # `0`, `00` or `-`: none
    "varnish_side": lambda side: side == "b",
}
_MOST_SECONDS_APART = 5.0


def subrequests_in(fields: pl.DataFrame) -> pl.Series | None:
    """Whether each row is a subrequest, or None if no field tells."""
    marks = [
        is_marked(fields[role].cast(pl.String)).fill_null(False).alias(role)
        for role, is_marked in _MARKS.items()
        if role in fields.columns
    ]
    return pl.select(pl.any_horizontal(marks)).to_series() if marks else None


def with_inner_status(rows: pl.DataFrame) -> pl.DataFrame:
    """Give the cache status of each subrequest to the client's row that caused it.

    That is a row for the same path, nearest in time, which no cache before it had answered.
    `rows` has `time`, `name`, `subrequest` and the `cache_columns`.
    """
    if "cache_status" not in rows.columns or not rows["subrequest"].any():
        return rows
    status = pl.col("cache_status")
    keyed = rows.select("time", "subrequest", status, target=targets_of(rows["name"]))
    keyed = keyed.with_row_index("row").drop_nulls().sort("time", maintain_order=True)
    unanswered = status.is_in([each.value for each in (CacheStatus.NONE, *FETCHES)])
    outer = keyed.filter(~pl.col("subrequest"), unanswered).select("target", "time", outer="row")
    inner = keyed.filter("subrequest", status != CacheStatus.NONE.value).join_asof(
        outer.select("target", "time", outer_time="time"),
        on="time",
        by="target",
        strategy="nearest",
        tolerance=_MOST_SECONDS_APART,
        check_sortedness=False,
    )
    # Rows that share a time stamp are paired in their order.
    turn = pl.int_range(pl.len()).over("target", "time")
    pairs = (
        inner.select("target", "row", time="outer_time")
        .with_columns(turn=turn)
        .join(outer.with_columns(turn=turn), on=["target", "time", "turn"])
    )
    source = pl.int_range(len(rows), eager=True)
    source = source.scatter(pairs["outer"], pairs["row"])
    return rows.with_columns(pl.col("cache_status", "unknown_word").gather(source))
