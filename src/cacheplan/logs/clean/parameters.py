"""Find query parameters, such as signatures, that give one content a new name in each request."""

import numpy as np
import polars as pl

from cacheplan.base import Floats
from cacheplan.logs.urls import Naming

_LEAST_NAMES = 4
_STRETCHES, _NAMES_A_STRETCH = 40, 500
_MOST_SUGGESTED = 8
_SIZES_ALIKE = 0.05  # some logs count the headers, which vary a little


def needless_parameters(names: pl.Series, size: Floats) -> list[str]:
    """Those that vary among names of one path and one size, if they make most names unique."""
    if len(names) < _LEAST_NAMES or names.str.contains("?", literal=True).sum() * 2 < len(names):
        return []
    # Names are sorted, so a stretch of them keeps together those that share a path.
    at = np.flatnonzero(np.arange(len(names)) % _period(len(names)) < _NAMES_A_STRETCH)
    path, query = names.gather(at).str.splitn("?", 2).struct.unnest()
    rows = pl.DataFrame(
        {"path": path, "size": np.log(size[at]) // _SIZES_ALIKE, "pair": query.str.split("&")}
    )
    pairs = rows.explode("pair").drop_nulls("pair")
    by_parameter = pairs.group_by(name=pl.col("pair").str.extract("^([^=]*)")).agg(
        values=pl.struct("path", "size", "pair").n_unique(),
        answers=pl.struct("path", "size").n_unique(),
    )
    varying = by_parameter.filter(pl.col("values") >= 1.5 * pl.col("answers"), pl.col("name") != "")
    found = varying.sort("values", "name", descending=[True, False])["name"].head(_MOST_SUGGESTED)
    left = Naming(ignore_param=found.to_list()).of(names.gather(at)).n_unique()
    return sorted(found) if left * 2 <= len(at) else []


def _period(names: int) -> int:
    return max(_NAMES_A_STRETCH, names // _STRETCHES)
