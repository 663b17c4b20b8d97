"""Find the contents that a cache never keeps, where its log calls each of their requests a miss.

A quiet page misses every time too, because its copy has expired by the next request. So only a
miss soon after the last fetch counts, and only so soon that the log's other contents are hits.
"""

import numpy as np
import polars as pl

from cacheplan.base import Flags, Ints, pair_keys, run_starts
from cacheplan.logs.cache_status import FETCHES, CacheStatus
from cacheplan.logs.catalog import with_room

# The bands of a copy's age, by the whole seconds at which each ends. A copy that is older than
# the last may have expired whatever other contents do.
_BANDS = np.array([0, 2, 10, 60])
_LEAST_MISSES = 10  # that come too soon, each in a second of its own
_LEAST_HIT_SHARE = 0.9
_LEAST_SHARE_OF_CONTENTS = 0.99  # that are mostly hits in a band
_LEAST_TO_JUDGE = 5


class AlwaysMissed:
    """Counts each content's hits and fetches by the age of its copy, a batch at a time."""

    def __init__(self) -> None:
        self._not_only_misses = np.zeros(0, np.bool_)
        self._hits, self._fetches = np.zeros((2, 0, len(_BANDS)), np.int32)

    def add(self, rows: pl.DataFrame | None, content: Ints) -> None:
        """Take requests: their `time`, `area` and `cache_status` if that is logged, and content."""
        self._not_only_misses = with_room(self._not_only_misses, content)
        if rows is None or rows.is_empty():
            self._not_only_misses[content] = True
            return
        status = rows["cache_status"].to_numpy()
        self._not_only_misses[content[status != CacheStatus.MISS]] = True

        self._hits, self._fetches = (
            with_room(self._hits, content),
            with_room(self._fetches, content),
        )
        copy = pair_keys(content, rows["area"].to_numpy())
        requests = pl.DataFrame({"copy": copy, "time": rows["time"], "status": status})
        requests = requests.sort("time", maintain_order=True).sort("copy", maintain_order=True)
        copy, time, status = (column.to_numpy() for column in requests)
        second, fetched = np.floor(time), np.isin(status, FETCHES)
        # The last fetch before each request. One in an earlier batch is not known.
        last = np.roll(np.maximum.accumulate(np.where(fetched, np.arange(len(copy)), 0)), 1)
        band = np.searchsorted(_BANDS, second - second[last])
        known = ~run_starts(copy) & fetched[last] & (copy[last] == copy) & (band < len(_BANDS))
        hits = np.flatnonzero(known & (status == CacheStatus.HIT))
        fetches = np.flatnonzero(known & fetched)
        # A crowd that waits for one slow fetch misses many times at once.
        fetches = fetches[run_starts(copy[fetches], second[fetches], band[fetches])]
        hits = hits[run_starts(copy[hits], second[hits], band[hits])]
        for counts, at in ((self._hits, hits), (self._fetches, fetches)):
            np.add.at(counts.ravel(), (copy[at] >> 32) * len(_BANDS) + band[at], np.int32(1))

    def found(self, place: Ints, contents: int) -> Flags:
        """Which of the `contents` are never kept. `place` maps the numbers as met to them."""
        cached = np.zeros(contents, np.bool_)
        cached[place[np.flatnonzero(self._not_only_misses)]] = True
        place = place[: len(self._hits)]
        is_cached = np.flatnonzero(cached[place])
        bands = _bands_of_hits(self._hits[is_cached], self._fetches[is_cached])
        too_soon = self._fetches[: len(place), :bands].max(axis=1, initial=0)
        return ~cached & (np.bincount(place, too_soon, contents) >= _LEAST_MISSES)


def _bands_of_hits(hits: Ints, fetches: Ints) -> int:
    """How many of the bands, from the youngest, are shown to be within nearly every lifetime."""
    shown = 0
    for band, (hit, fetch) in enumerate(zip(hits.T, fetches.T, strict=True)):
        if (requests := int(hit.sum() + fetch.sum())) < _LEAST_TO_JUDGE:
            continue
        expired = (fetch > hit)[hit + fetch >= min(_LEAST_TO_JUDGE, (hit + fetch).max())]
        if hit.sum() < _LEAST_HIT_SHARE * requests or 1 - expired.mean() < _LEAST_SHARE_OF_CONTENTS:
            break
        shown = band + 1
    return shown
