"""Tables of single contents: which cost the origin most, and how a policy changes each."""

import numpy as np
import polars as pl

from cacheplan.base import Flags, Floats, Longs, Records, format_duration
from cacheplan.logs import CacheStatus, Catalog
from cacheplan.studies.tuning.classes import LeftAlone, LifetimeClass, origin_traffic

_MOST_URLS_LISTED = 10  # by size, and as many by requests
_TRAFFIC = ("origin_size", "origin_requests")
_UNCACHED = {
    "passed": "passed to the origin",
    "error": "an error",
    "redirect": "a redirect",
    "method": "not a GET",
    "no_size": "of unknown size",
}
_STATIC_TYPES = (
    "avif bmp gif ico jpe?g png svg webp css js mjs wasm eot otf ttf woff2? aac flac m4[asv] mkv "
    "mov mp[34] ogg ts wav webm 7z apk bin bz2 deb dmg exe gem gz iso jar msi pdf rar rpm tar tgz "
    "whl xz zip zst"
)
# A file type that is rarely edited in place, a hash, or a version number.
_LOOKS_STATIC = (
    rf"(?i)^[^?]*(\.({'|'.join(_STATIC_TYPES.split())})(\?|$)|[0-9a-f]{{20}}|[_-]v?\d+\.\d+)"
)


def content_table(
    catalog: Catalog,
    requests: Longs,
    weight: Floats,
    has_rule: Flags,
    fetches_today: Floats,
    fetches: Floats,
) -> pl.DataFrame:
    """The contents with scored requests. `looks_static` is for those that no rule matches."""
    names = catalog.content_names
    columns = {
        "content": names,
        "size": catalog.size,
        "requests": requests,
        "weight": weight,
        "looks_static": names.str.contains(_LOOKS_STATIC) & ~pl.Series(has_rule),
        "fetches_today": pl.Series(fetches_today).cast(pl.Int64),
        "fetches": pl.Series(fetches).cast(pl.Int64),
    }
    return pl.DataFrame(columns).filter(pl.col("requests") > 0)


def uncached_traffic(others: pl.DataFrame) -> pl.DataFrame:
    """By URL, the origin traffic of the rows that no policy changes."""
    status, reason = pl.col("status"), pl.col("reason")
    fetching = (CacheStatus.MISS, CacheStatus.EXPIRED, CacheStatus.REVALIDATED, CacheStatus.PASS)
    # nginx gives no status to a POST, nor to an error of its own.
    is_fetched = status.is_in([each.value for each in fetching])
    is_fetched |= (status == CacheStatus.NONE.value) & (reason == "method")
    moved = pl.col("size").cast(pl.Float64) * (status != CacheStatus.REVALIDATED.value)
    by_url = others.lazy().filter(is_fetched).group_by("name", "reason")
    return by_url.agg(origin_size=moved.sum(), origin_requests=pl.len().cast(pl.Int64)).collect()


def costly_urls(
    catalog: Catalog,
    size: Floats,
    classes: list[LifetimeClass],
    tally: Records,
    uncached: pl.DataFrame,
) -> pl.DataFrame:
    """The URLs that draw the most from the origin by the log, each with why."""
    why = pl.col("reason").cast(pl.String).replace(_UNCACHED)
    parts = [
        _costliest(uncached).select(pl.col("name").cast(pl.String).alias("url"), *_TRAFFIC, why=why)
    ]
    for each in classes:
        assert each.logged
        own = each.contents
        traffic = origin_traffic(tally[own], size[own], each.logged.unchanged)
        parts.append(costly_contents(catalog, each, *traffic))
    return _costliest(pl.concat(parts))


def costly_contents(
    catalog: Catalog, of_class: LifetimeClass, size: Floats, fetches: Floats
) -> pl.DataFrame:
    """The costliest contents of a class, from the size and the number of each one's fetches."""
    why = f"expires after {format_duration(of_class.ttl or 0)}"
    if not of_class.ttl or of_class.left_alone == LeftAlone.TOO_LONG:
        why = "never cached" if of_class.ttl == 0 else "fetched once, or evicted"
    if of_class.left_alone in (LeftAlone.POOR_FIT, LeftAlone.EXCLUDED) and not of_class.ttl:
        why = "fetched again and again"
    columns = {
        "url": catalog.content_names.filter(of_class.contents),
        "origin_size": size,
        "origin_requests": fetches.astype(np.int64),
    }
    return _costliest(pl.DataFrame(columns)).with_columns(why=pl.lit(why))


def _costliest(urls: pl.DataFrame) -> pl.DataFrame:
    """The rows that lead in size or in requests, by size."""
    urls = urls.filter(pl.col("origin_requests") > 0).with_row_index()
    leaders = pl.concat(urls.top_k(_MOST_URLS_LISTED, by=column) for column in _TRAFFIC)
    return leaders.unique("index").drop("index").sort(*_TRAFFIC, urls.columns[1], descending=True)
