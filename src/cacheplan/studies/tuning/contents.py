"""Which contents the rule refreshes more often than the TTL, and which less."""

import polars as pl

from cacheplan.base import Flags, Floats, Longs
from cacheplan.logs import Catalog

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
