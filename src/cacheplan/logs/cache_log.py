"""What the cache logged about each request, and the rows that are no requests for a content."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cacheplan.base import Flags, Floats, Ints, counted, format_share
from cacheplan.logs.accounting import LEAST_GAP, Accounting, SkipReason
from cacheplan.logs.cache_status import CacheStatus
from cacheplan.logs.catalog import Catalog, NameTable, with_room
from cacheplan.logs.urls import spelled_like

REASONS = pl.Enum(["passed", "error", "redirect", "method", "no_size"])
_REASON_OF = {
    SkipReason.NEVER_CACHED.value: "passed",
    SkipReason.ERROR_STATUS.value: "error",
    SkipReason.OTHER_STATUS.value: "redirect",
    SkipReason.NOT_GET.value: "method",
}
_OTHERS = pl.Schema(
    {"time": pl.Float64(), "name": pl.Int32(), "size": pl.Float32(), "reason": REASONS}
    | {"status": pl.UInt8(), "area": pl.Int32()}
)
_PURGE_METHODS = "(?i)^(?:soft|fastly)?purge$"
_BAN_METHODS = "(?i)^(?:ban|purge[a-z]+)$"
_LEAST_KNOWN_SHARE = 0.01
_MOST_WORDS, _WORDS_SHOWN, _LONGEST_WORD = 100, 5, 60
_MICROSECONDS = 1_000_000


class Purges(NamedTuple):
    """The successful purges of the catalog's contents, in time order."""

    time: Floats
    content: Ints
    area: Ints


@dataclass(frozen=True, eq=False)
class CacheLog:
    """What the cache did with the requests of a `Trace`, in which each range is a request."""

    # By request, in the order of the trace:
    status: NDArray[np.uint8]  # a `CacheStatus`, but never PASS
    size: NDArray[np.float32]  # of a complete body; NaN for a 304 or a range
    age: NDArray[np.float32] | None  # in seconds, and NaN where it is missing
    # By content:
    stated_lifetime: Floats  # in seconds, as most of its rows state it; NaN if none does
    must_revalidate: Flags  # if any of its rows says so

    purges: Purges
    bans: int  # with the purges that have a wildcard or no cell: none can be tied to a copy
    # Every other request in the sample, the time range and some cell, in time order: its `time`,
    # `name`, `size` (the body bytes sent), `reason` (one of `REASONS`), `status` and `area`.
    others: pl.DataFrame
    time_resolution: float  # 1 if all times are whole seconds, else 0.1, 0.01 and so on


class StatusTally:
    """Counts the rows with a known cache status, and the words that are not understood."""

    def __init__(self) -> None:
        self.unknown_words: Counter[str] = Counter()
        self._rows = self._known = self._unknown = 0
        self._first_log: dict[bool, Path] = {}  # with a status, and without

    def add(self, rows: pl.DataFrame, log: Path) -> None:
        has_status = "cache_status" in rows.columns
        requests = rows["skipped"].is_in([SkipReason.USED.value, SkipReason.NEVER_CACHED.value])
        if requests.any():
            self._first_log.setdefault(has_status, log)
        if not has_status:
            return
        counts = np.bincount(rows["cache_status"].filter(requests), minlength=len(CacheStatus))
        self._rows += int(counts.sum())
        self._known += int(counts.sum() - counts[CacheStatus.NONE] - counts[CacheStatus.UNKNOWN])
        if counts[CacheStatus.UNKNOWN]:
            self._unknown += int(counts[CacheStatus.UNKNOWN])
            words = rows["unknown_word"].filter(requests).drop_nulls().str.head(_LONGEST_WORD)
            self.unknown_words.update(dict(words.value_counts().sort("unknown_word").rows()))
            self.unknown_words = Counter(dict(self.unknown_words.most_common(_MOST_WORDS)))

    def warn_of_unknown_words(self, accounting: Accounting) -> None:
        if not self._unknown:
            return
        shown = self.unknown_words.most_common(_WORDS_SHOWN)
        words = ", ".join(f"{word!r} ({count:,})" for word, count in shown)
        accounting.warn(
            f"the cache status of {counted(self._unknown, 'row')} is not understood: {words}"
            f"{', and others' if len(self.unknown_words) > len(shown) else ''}; if that field is "
            "no cache status, name the right one with --column cache_status=NAME"
        )

    def is_usable(self, accounting: Accounting) -> bool:
        """Whether the statuses can stand for all requests. If some are there in vain, it warns."""
        if True not in self._first_log:
            return False
        if False in self._first_log:
            accounting.warn(
                f"{self._first_log[True]} has a cache status and {self._first_log[False]} has "
                "none, so hits and misses are not read; give only the logs that have one"
            )
            return False
        if self._known < _LEAST_KNOWN_SHARE * self._rows:
            accounting.warn(
                f"under {format_share(_LEAST_KNOWN_SHARE, 0)} of the requests have a known cache "
                "status, so hits and misses are not read; check that the cache is on, and see "
                "--column cache_status=NAME"
            )
            return False
        return True


class CacheRecorder:
    """Collects the parts of a `CacheLog` that are not held request by request."""

    def __init__(self) -> None:
        self.other_requests = 0
        # Apart from the contents' names, so that a scanner's hosts do not count as sites.
        self._names = NameTable()
        self._others = [_OTHERS.to_frame()]
        self._purges = [_OTHERS.to_frame().select("time", "name", "area")]
        self._bans = 0
        self._microseconds = _MICROSECONDS
        self._must_revalidate = np.zeros(0, np.bool_)
        self._lifetime, self._votes = np.zeros(0), np.zeros(0, np.int64)

    def add_requests(self, rows: pl.DataFrame, content: Ints) -> None:
        """Note what the rows of the trace say of their contents, and of the log's clock."""
        self._must_revalidate = with_room(self._must_revalidate, content)
        self._lifetime = with_room(self._lifetime, content)
        self._votes = with_room(self._votes, content)
        if "must_revalidate" in rows.columns:
            marked = rows["must_revalidate"].fill_null(False).to_numpy()
            self._must_revalidate[content[marked]] = True
        if "lifetime" in rows.columns:
            self._vote(pl.DataFrame({"content": content, "lifetime": rows["lifetime"]}))
        time = rows["time"].to_numpy()
        fraction = np.rint((time - np.floor(time)) * _MICROSECONDS).astype(np.int32)
        while self._microseconds > 1 and (fraction % self._microseconds).any():
            self._microseconds //= 10

    def add_skipped(self, rows: pl.DataFrame) -> None:
        """Keep the purges, and the rows that are skipped although the cache answered them."""
        rows = rows.filter(pl.col("skipped").is_in(list(_REASON_OF)), pl.col("in_time_range"))
        rows = rows.with_columns(pl.col("name").fill_null("-"), pl.col("method").fill_null(""))
        purge, ban = (pl.col("method").str.contains(m) for m in (_PURGE_METHODS, _BAN_METHODS))
        done = rows.filter(purge | ban, pl.col("status").is_between(200, 299).fill_null(True))
        untied = ban | pl.col("name").str.contains("*", literal=True) | (pl.col("area") < 0)
        self._bans += len(done.filter(untied))
        self._purges.append(self._numbered(done.filter(~untied).select("time", "name", "area")))

        rows = rows.filter(~purge, ~ban, pl.col("sampled"), pl.col("area") >= 0)
        reason = pl.col("skipped").replace_strict(_REASON_OF, return_dtype=REASONS)
        rows = rows.with_columns(reason=reason, size="body_sent", status="cache_status")
        count = rows["count"].cast(pl.Int64) if "count" in rows.columns else None
        self._add_others(rows, count)

    def add_unsized(self, rows: pl.DataFrame) -> None:
        """Keep requests that left the trace: their `time`, `name`, `size`, `status` and `area`."""
        self._add_others(rows.with_columns(reason=pl.lit("no_size", REASONS)), None)

    def cache_log(
        self,
        requests: dict[str, NDArray[Any]],
        catalog: Catalog,
        final: Ints,
        span: tuple[float, float],
    ) -> CacheLog:
        """The finished log. `final` is the place in the `catalog` of each content as it was met."""
        names = spelled_like(self._names.names(), catalog.content_names, catalog.host)
        near = pl.col("time").is_between(span[0] - LEAST_GAP, span[1] + LEAST_GAP)
        others, self._others = _repeated(pl.concat(self._others, how="diagonal").filter(near)), []
        categories = names.cast(pl.Categorical(pl.Categories.random()))
        others = others.with_columns(name=categories.gather(others["name"]))

        met = np.flatnonzero(final[: len(self._votes)] >= 0)
        must_revalidate = np.zeros(len(catalog.size), np.bool_)
        must_revalidate[final[met[self._must_revalidate[met]]]] = True
        lifetime = np.full(len(catalog.size), np.nan)
        stating = met[self._votes[met] > 0]
        stating = stating[np.argsort(self._votes[stating], kind="stable")]  # the last one stays
        lifetime[final[stating]] = self._lifetime[stating]
        return CacheLog(
            status=requests["status"],
            size=requests["size"],
            age=requests.get("age"),
            stated_lifetime=lifetime,
            must_revalidate=must_revalidate,
            purges=_purges(pl.concat(self._purges).filter(near), names, catalog),
            bans=self._bans,
            others=others.sort("time", maintain_order=True),
            time_resolution=self._microseconds / _MICROSECONDS,
        )

    def _add_others(self, rows: pl.DataFrame, count: pl.Series | None) -> None:
        rows = self._numbered(rows.select(_OTHERS.names())).cast(_OTHERS)
        rows = rows.with_columns(pl.col("size").fill_nan(0).fill_null(0))
        self.other_requests += len(rows) if count is None else int(count.sum())
        self._others.append(rows if count is None else rows.with_columns(count=count))

    def _numbered(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(name=self._names.numbers(rows["name"]))

    def _vote(self, rows: pl.DataFrame) -> None:
        """Boyer and Moore's majority vote, in which a batch casts all its commonest value's."""
        counts = rows.drop_nulls().group_by("content", "lifetime").len()
        best = counts.sort("len", "lifetime").unique("content", keep="last")
        content, lifetime, votes = (column.to_numpy() for column in best.cast({"len": pl.Int64}))
        held, agrees = self._votes[content], lifetime == self._lifetime[content]
        self._lifetime[content] = np.where(votes >= held, lifetime, self._lifetime[content])
        self._votes[content] = np.where(agrees, held + votes, np.abs(held - votes).clip(1))


def _repeated(rows: pl.DataFrame) -> pl.DataFrame:
    """One row for each request, where rows have a `count`."""
    if "count" not in rows.columns:
        return rows
    return rows.drop("count")[np.arange(len(rows)).repeat(rows["count"].fill_null(1))]


def _purges(rows: pl.DataFrame, names: pl.Series, catalog: Catalog) -> Purges:
    name = names.gather(rows["name"])
    at = catalog.content_names.search_sorted(name).clip(upper_bound=len(catalog.size) - 1)
    rows = rows.with_columns(name=at.cast(pl.Int32))
    rows = rows.filter(catalog.content_names.gather(at) == name).sort("time", maintain_order=True)
    return Purges(*(column.to_numpy() for column in rows))
