"""Keep a share of the contents, by a hash of their names that no version or machine changes."""

import zlib
from threading import Lock

import numpy as np
import polars as pl

from cacheplan.logs.urls import UrlSpelling

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class Sampler:
    """Chooses the contents of `--sample` for all the logs of one call. A larger share only adds.

    One content may be logged with either scheme, or without its host. So that it is kept or left
    out whole, each name is hashed in the spelling that is usual in the first rows.
    """

    def __init__(self, share: float = 1.0) -> None:
        self._share = share
        self._spelling: UrlSpelling | None = None
        self._lock = Lock()

    def keeps(self, names: pl.Series) -> pl.Series | bool:
        """Whether each name is in the sample."""
        if self._share >= 1:
            return True
        distinct = names.drop_nulls().unique()
        if distinct.is_empty():
            return False
        with self._lock:
            self._spelling = self._spelling or UrlSpelling.usual_in(names.drop_nulls())
        hashed = self._spelling.of(distinct).cast(pl.Binary).to_list()
        hashes = np.fromiter(map(zlib.crc32, hashed), np.uint64)
        return names.is_in(
            distinct.filter(hashes * _GOLDEN_RATIO < self._share * 2.0**64).implode()
        )
