"""What a real cache did with each copy, by its log, to be compared with rules for expiry."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplan.base import Flags, Floats, Ints, Longs, Records, occurrences, pair_keys, pieces
from cacheplan.logs import CacheLog, CacheStatus, Purges
from cacheplan.replay.continuous import NO_CHANGES
from cacheplan.replay.kernels import logged as kernels
from cacheplan.replay.kernels.continuous import GONE, Changes, Codes
from cacheplan.replay.workload import Workload, sorted_rows

_CODES = {
    CacheStatus.HIT: kernels.HIT,
    CacheStatus.STALE: kernels.STALE,
    CacheStatus.MISS: kernels.MISSED,
    CacheStatus.EXPIRED: kernels.FETCHED,
    CacheStatus.REVALIDATED: kernels.REVALIDATED,
}
_NO_MARKS = np.zeros(0, np.uint8)
_JITTER = 0.005  # seconds between a logged time and the cache's decision
_SIZES_SAMPLED = 32
_FEW_HITS = _FEW_FETCHES = 20
_ROWS_GLANCED_AT, _SOME = 100_000, 0.05
_RESIZED_BY_CHANCE = 0.005  # of the hits, such as by broken connections


@dataclass(frozen=True, eq=False)
class ExpiryRule:
    """A guess at when a cache refreshes some contents. Times are in seconds."""

    ttl: float  # 0 if they are never cached, and infinite if they never expire
    grace: float = 0.0
    lag: float = 0.0  # half a second for a server that counts in whole seconds, as nginx does
    slack: float = 0.0  # more leeway, for a controller that acts once a slot
    # By content, where a policy has replaced the TTL:
    longest_age: Floats | None = field(default=None, repr=False)
    budget: Floats | None = field(default=None, repr=False)  # price * cost / weight


class Sample(NamedTuple):
    """Some copies, each up to a place in the rows that are sorted by copy."""

    copies: Ints
    ends: Longs


class CacheHistory:
    """The cache statuses of a workload's requests, by copy. Its cells must not overlap.

    It corrects the workload: contents get their stored sizes, and purges are marked. It also
    takes over the arrays of `log`, and changes them.
    """

    def __init__(self, workload: Workload, log: CacheLog, resumes: Floats) -> None:
        """`resumes` are the times at which the log goes on after a gap."""
        demand = workload.demand
        words = np.zeros(len(CacheStatus), np.int64)
        codes = np.array([_CODES.get(status, kernels.SILENT) for status in CacheStatus], np.uint8)
        for piece in pieces(len(log.status)):
            words += np.bincount(log.status[piece], minlength=len(words))
            log.status[piece] = codes[log.status[piece]]
        rows, stops = sorted_rows(demand.pair)
        self.finds = np.zeros(len(rows), np.uint8)
        self.copy_content, self.resolution = workload.copy_content, log.time_resolution
        self._starts = np.append(0, stops)
        by_copy = rows, self._starts, self.copy_content, np.append(resumes, np.inf)
        self._log = kernels.LoggedRequests(demand.time, log.status, self.finds, log.size, *by_copy)
        self._workload, self.contents = workload, len(workload.size)
        self.everything = Sample(np.arange(len(stops), dtype=np.int32), stops)

        pauses = np.zeros((kernels.MISSED + 1, kernels.PAUSE_STEPS), np.int64)
        kernels.count_pauses(self._log, pauses)
        self.longest_pause = _longest_pause(pauses)  # after which an unused copy is dropped
        is_head = (log.others["reason"] == "method") & (log.others["status"] == CacheStatus.HIT)
        self.head_share = int(is_head.sum()) / len(rows)  # as a share of the GETs

        self._slack = log.time_resolution + _JITTER
        self.arrives_aged = log.age is not None and _arrives_aged(log.age, log.status)
        expiries = [CacheStatus.STALE, CacheStatus.EXPIRED, CacheStatus.REVALIDATED]
        self.names_expiries = bool(words[expiries].any())
        self._hidden_until = math.inf
        if words[CacheStatus.STALE] or words[CacheStatus.EXPIRED]:
            self._hidden_until = 0.0
        if log.age is not None and _shows_ages(log.age):
            kernels.mark_refreshes(self._log, log.age, self._slack)
            self._hidden_until = min(self._hidden_until, 1 + self._slack)
        self.hides_grace = self._hidden_until == math.inf
        kernels.mark_found(self._log)
        self._purges = self._purged_copies(log.purges)
        self.purged = self._mark_removed()
        self.has_encodings = self._find_stored_sizes()
        workload.demand = demand._replace(finds=self.finds)

    def faults(self, rule: ExpiryRule, sample: Sample) -> Ints:
        """For each copy of the sample, how often the log disagrees with the rule."""
        return self._follow(rule, sample, np.zeros(1, kernels.TALLY))

    def tally(
        self,
        rule: ExpiryRule,
        sample: Sample,
        start: float = -math.inf,
        changes: Changes = NO_CHANGES,
    ) -> Records:
        """By content, the counts of `kernels.logged.TALLY`. Rows are scored from `start`."""
        tallies = np.zeros(self.contents, kernels.TALLY)
        self._follow(rule, sample, tallies, start, changes)
        return tallies

    def mark_early_fetches(self, rule: ExpiryRule, sample: Sample) -> None:
        """Make every replay repeat the fetches that the rule cannot explain."""
        self._follow(rule, sample, np.zeros(1, kernels.TALLY), early=self.finds)

    def add_evictions(self, evictions: Codes) -> None:
        """Mark as GONE the logged fetches whose copies these evictions removed."""
        for piece in pieces(len(evictions)):
            is_fetch = self._log.status[piece] >= kernels.FETCHED
            self.finds[piece][is_fetch & (evictions[piece] == GONE)] = GONE

    def forget_evictions(self) -> None:
        """Undo `add_evictions`."""
        self._mark_removed()

    def forget_purges(self) -> None:
        """Treat the logged purges as the work of a policy, which no other would repeat."""
        self._purges = np.zeros(0, np.int32), np.zeros(0)
        self.purged = self._mark_removed()

    def of_contents(self, contents: Flags, within: Sample | None = None) -> Sample:
        """The copies of the contents that are flagged, in the whole log or `within` a part."""
        copies, ends = within or self.everything
        chosen = contents[self.copy_content[copies]]
        return Sample(copies[chosen], ends[chosen])

    def first_rows(self, copies: Ints, share: Floats) -> Sample:
        """That share of the rows of each of `copies`."""
        rows = np.ceil(self.lengths(copies) * np.minimum(share, 1)).astype(np.int64)
        return Sample(copies, self._starts[copies] + rows)

    def beginning(self, share: float) -> Sample:
        """Every copy, with its rows among that first share of the log's."""
        rows = occurrences(self._workload.demand.pair[: int(share * len(self.finds))])
        copies = self.everything.copies
        return Sample(copies, self._starts[:-1] + np.pad(rows, (0, len(copies) - len(rows))))

    def lengths(self, copies: Ints) -> Longs:
        lengths: Longs = self._starts[copies + 1] - self._starts[copies]
        return lengths

    def refresh_intervals(self, copy: int, end: int) -> Floats:
        """The times between the refreshes of one copy that the log shows."""
        rows = self._log.rows[self._starts[copy] : end]
        return np.diff(self._log.time[rows[self._log.status[rows] > kernels.HIT]])

    def contradicted_share(self, evictions: Codes) -> float:
        """The share of the logged hits that these evictions would have made misses."""
        hits = wrong = 0
        for piece in pieces(len(evictions)):
            is_hit = self._log.status[piece] == kernels.HIT
            hits += int(np.count_nonzero(is_hit))
            wrong += int(np.count_nonzero(is_hit & (evictions[piece] == GONE)))
        return wrong / max(hits, 1)

    def _follow(
        self,
        rule: ExpiryRule,
        sample: Sample,
        tallies: Records,
        start: float = -math.inf,
        changes: Changes = NO_CHANGES,
        early: Codes = _NO_MARKS,
    ) -> Ints:
        expiry = kernels.Expiry(
            np.array([rule.ttl], np.float64) if rule.longest_age is None else rule.longest_age,
            np.array([np.inf]) if rule.budget is None else rule.budget,
            float(rule.grace),
            float(rule.lag),
            self._slack + rule.slack,
            self._hidden_until,
        )
        faults = np.empty(len(sample.copies), np.int32)
        kernels.follow_copies(self._log, *sample, expiry, changes, start, tallies, faults, early)
        return faults

    def _mark_removed(self) -> int:
        """Mark as GONE only the copies that were purged, or unused. Return the number purged."""
        for piece in pieces(len(self.finds)):
            self.finds[piece][self.finds[piece] == GONE] = 0
        purged = kernels.mark_purges(self._log, *self._purges, self._slack)
        if self.longest_pause < math.inf:
            kernels.mark_unused(self._log, self.longest_pause)
        return purged

    def _purged_copies(self, purges: Purges) -> tuple[Ints, Floats]:
        keys = pair_keys(self.copy_content, self._workload.pair_area)
        order, wanted = np.argsort(keys), pair_keys(purges.content, purges.area)
        copies = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        exists = keys[copies] == wanted
        return copies[exists].astype(np.int32), purges.time[exists]

    def _find_stored_sizes(self) -> bool:
        """Give the workload its stored sizes. Return whether the log has several encodings."""
        hits, resized = np.zeros((2, self.contents), np.int32)
        kernels.count_hits(self._log, hits, resized)
        is_common = bool(resized.sum() > _RESIZED_BY_CHANCE * hits.sum())
        # A content with few hits may not show its other encoding within the life of one copy.
        varies = (resized > _RESIZED_BY_CHANCE * hits) | (is_common & (hits < _FEW_HITS))
        starts = self._starts[np.searchsorted(self.copy_content, np.arange(self.contents + 1))]
        stored, scratch = self._workload.size.copy(), np.empty(_SIZES_SAMPLED)
        kernels.find_stored_sizes(self._log, starts, varies.view(np.uint8), scratch, stored)
        self._workload.resize(stored.round())
        return is_common


def _longest_pause(pauses: Longs) -> float:
    """How long the cache keeps a copy that nobody asks for, as under nginx's `inactive`.

    Only a log that tells an expiry from a miss shows this: its fetches find an old copy after
    shorter pauses, and none after longer ones. `pauses` is from `count_pauses`.
    """
    shorter = pauses.cumsum(axis=1)
    longer = shorter[:, -1:] - shorter
    found_late = longer[kernels.HIT : kernels.MISSED].sum(axis=0)
    step = int(np.argmin(found_late + shorter[kernels.MISSED]))
    expired = shorter[kernels.STALE : kernels.MISSED, step].sum()
    missed_soon, missed_late = shorter[kernels.MISSED, step], longer[kernels.MISSED, step]
    is_clear = expired >= _FEW_FETCHES + 2 * missed_soon
    is_clear &= missed_late >= _FEW_FETCHES + 4 * found_late[step]
    return kernels.PAUSE_STEP**step if is_clear else math.inf


def _shows_ages(age: NDArray[np.float32]) -> bool:
    return bool(np.mean(age[:: len(age) // _ROWS_GLANCED_AT + 1] > 0) > _SOME)


def _arrives_aged(age: NDArray[np.float32], status: Codes) -> bool:
    """Whether copies are already old when they are fetched."""
    step = len(age) // _ROWS_GLANCED_AT + 1
    fetched = age[::step][status[::step] == kernels.FETCHED]
    return bool(np.count_nonzero(fetched > 1) > _SOME * len(fetched))
