"""Learn from the log's cache statuses whether purges work, and whether copies expire too soon."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, format_duration
from cacheplan.edge.http_cache import SECONDS_TO_EXPIRE
from cacheplan.edge.live.checks import LIFETIME_HINT
from cacheplan.logs import CacheStatus

_COPY = ["cell", "content"]
_NO_EVENTS = pl.DataFrame(schema={"cell": pl.Int32, "content": pl.Int32, "since": pl.Float64})
_EXPIRIES = [CacheStatus.EXPIRED.value, CacheStatus.REVALIDATED.value]
_FETCHES = [CacheStatus.MISS.value, *_EXPIRIES]
_EARLY = 0.9  # of the lifetime that the policy counts on
_EARLY_TO_WARN = 3  # Someone else's purge, or our check, may explain one or two.


class StatusCheck:
    """Compares each copy's logged statuses with what we did to it."""

    def __init__(self, lifetimes: Callable[[Ints], Floats]) -> None:
        """`lifetimes` gives the seconds for which the policy counts on each of some contents."""
        self.vain_purges: Counter[int] = Counter()  # by cell, for the caller to take
        self.warnings: dict[int, str] = {}  # likewise
        self._lifetimes = lifetimes
        self._early: Counter[int] = Counter()
        self._ordered = self._purged = self._fetched = _NO_EVENTS

    def order_purges(self, copies: Ints) -> None:
        """Note this slot's purges, as rows of `(cell, content)`."""
        self._ordered = pl.DataFrame(copies, _NO_EVENTS.select(_COPY).schema, orient="row")
        self._fetched = self._fetched.join(self._ordered, _COPY, "anti")

    def confirm_purges(self, cell: int, done_at: float | None) -> None:
        """Note by when a cell had taken this slot's purges, or None if some are still to come."""
        if done_at is None:
            self._fetched = self._fetched.filter(pl.col("cell") != cell)
        elif len(done := self._ordered.filter(cell=cell)):
            self._purged = _latest(self._purged, done.with_columns(since=pl.lit(done_at)))

    def observe(self, rows: pl.DataFrame) -> None:
        """Take a slot's requests in order: their `cell`, `content`, `time` and `status`."""
        status, time, since = pl.col("status"), pl.col("time"), pl.col("since")
        others = rows.filter(status != CacheStatus.HIT.value)
        self._purged = self._purged.join(others, _COPY, "anti")
        vain = rows.join(self._purged, _COPY).filter(time > since + SECONDS_TO_EXPIRE).unique(_COPY)
        self._purged = self._purged.join(vain, _COPY, "anti")
        self.vain_purges.update(vain["cell"])

        fetches = rows.filter(status.is_in(_FETCHES))
        lives = fetches.join(self._fetched, _COPY, "left", maintain_order="left")
        lives = lives.with_columns(life=time - time.shift().over(_COPY).fill_null(since))
        self._note_early(lives.filter(status.is_in(_EXPIRIES)).drop_nulls("life"))
        self._fetched = _latest(self._fetched, fetches.select(*_COPY, since=time))

    def forget(self, contents: Ints) -> None:
        kept = ~pl.col("content").is_in(contents.tolist())
        self._purged, self._fetched = self._purged.filter(kept), self._fetched.filter(kept)

    def _note_early(self, expired: pl.DataFrame) -> None:
        """A copy lived at most from one logged fetch to the next, if we purged nothing between."""
        needed = self._lifetimes(expired["content"].to_numpy())
        for row in np.flatnonzero(expired["life"].to_numpy() < _EARLY * needed).tolist():
            self._early[cell := expired["cell"][row]] += 1
            if self._early[cell] >= _EARLY_TO_WARN:
                self.warnings[cell] = (
                    f"the log shows copies expiring before the {format_duration(needed[row])} that "
                    f"the policy counts on; {LIFETIME_HINT}"
                )


def _latest(old: pl.DataFrame, new: pl.DataFrame) -> pl.DataFrame:
    return pl.concat([old, new]).unique(_COPY, keep="last")
