"""What the cache did with each request, and for how long its answer may be kept."""

from collections.abc import Callable
from enum import IntEnum

import polars as pl


class CacheStatus(IntEnum):
    """What a cache did with one request, in the same terms for every vendor."""

    NONE = 0  # nothing is logged, or the server answered by itself
    HIT = 1
    STALE = 2  # served past its lifetime, while a refresh runs
    MISS = 3
    EXPIRED = 4  # fetched whole, and the log says that an old copy was there
    REVALIDATED = 5  # the origin was asked, and sent no body
    PASS = 6  # never cached
    UNKNOWN = 7


_WORDS = {
    word: status
    for status, words in {
        CacheStatus.NONE: "- synth",
        CacheStatus.HIT: "hit",
        CacheStatus.STALE: "stale updating",
        CacheStatus.MISS: "miss",
        CacheStatus.EXPIRED: "expired",
        CacheStatus.REVALIDATED: "revalidated",
        CacheStatus.PASS: "pass bypass pipe dynamic",
    }.items()
    for word in words.split()
}


def status_of(word: str) -> CacheStatus:
    """The meaning of a logged word."""
    return _WORDS.get(word.strip().lower() or "-", CacheStatus.UNKNOWN)


def cache_columns(fields: pl.DataFrame) -> pl.DataFrame | None:
    """What each row says of the cache, or None if the log has no cache status.

    The columns are `cache_status` (a `CacheStatus`) and `unknown_word`, and only where they are
    logged, `age`, `lifetime` (both in seconds) and `must_revalidate`.
    """
    if "cache_status" not in fields.columns:
        return None
    found = _by_distinct(fields["cache_status"], _statuses)
    if "age" in fields.columns:
        found = found.with_columns(age=_seconds(fields["age"]).cast(pl.Float32))
    if "cache_control" in fields.columns:
        found = found.hstack(_by_distinct(fields["cache_control"], _directives))
    if "ttl" in fields.columns:
        stated = [pl.col("lifetime")] if "lifetime" in found.columns else []
        found = found.with_columns(lifetime=pl.coalesce(*stated, _seconds(fields["ttl"])))
    return found


def _by_distinct(values: pl.Series, read: Callable[[pl.Series], pl.DataFrame]) -> pl.DataFrame:
    text = values.cast(pl.String).fill_null("")
    distinct = text.unique()
    return read(distinct)[text.cast(pl.Enum(distinct)).to_physical()]


def _statuses(words: pl.Series) -> pl.DataFrame:
    status = pl.Series("cache_status", [status_of(word).value for word in words], pl.UInt8)
    unknown = pl.when(status == CacheStatus.UNKNOWN.value).then(words)
    return pl.select(status, unknown_word=unknown)


def _directives(headers: pl.Series) -> pl.DataFrame:
    text = pl.lit(headers.str.to_lowercase())
    ages = (text.str.extract(rf"\b{name}=([0-9]+)") for name in ("s-maxage", "max-age"))
    never = text.str.contains("no-store|private|no-cache")
    return pl.select(
        lifetime=pl.when(never).then(0.0).otherwise(pl.coalesce(ages).cast(pl.Float64)),
        must_revalidate=text.str.contains("(?:must|proxy)-revalidate"),
    )


def _seconds(values: pl.Series) -> pl.Series:
    seconds = values.cast(pl.Float64, strict=False)
    return pl.select(pl.when(seconds.is_finite() & (seconds >= 0)).then(seconds)).to_series()
