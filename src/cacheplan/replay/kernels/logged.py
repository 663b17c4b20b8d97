"""Follow each copy through a log's cache statuses, and compare them with a rule for expiry.

The log has the last word on when a copy was fetched, so one wrong guess does not spoil the next.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplan.base import Floats, Ints, Longs, Records, kernel, kernel_step
from cacheplan.replay.kernels.continuous import FOUND, GONE, Changes, Codes, has_changed

# What a row says. REFRESHING is a hit whose successor's Age shows that it set off a refresh.
# MISSED is a fetch that does not say that it found an old copy; `count_pauses` makes it FETCHED.
SILENT, HIT, STALE, REFRESHING, FETCHED, REVALIDATED, MISSED = range(7)
# Why a copy is taken to be new, until a fetch that is logged just afterwards confirms it.
_CERTAIN, _AFTER_STALE, _AFTER_LATE_HIT, _AFTER_HIDDEN = range(4)

TALLY = np.dtype(
    [
        # Over the whole log, without the fetches of copies whose age is unknown:
        ("matched", "i4"),  # fetches that the log and the rule agree on
        ("early", "i4"),  # logged fetches of copies that the rule would have kept
        ("late", "i4"),  # hits on copies that the rule would have fetched again
        ("misjudged", "i4"),  # fetches that waited, or did not, against the rule's grace
        ("crowded", "i4"),  # early fetches that closely follow another, as if it were under way
        # Over the scored rows:
        ("requests", "i4"),
        ("silent", "i4"),
        ("fetched", "i4"),
        ("refetched", "i4"),  # of those, the ones that replaced a copy
        ("revalidated", "i4"),
        ("background", "i4"),  # refreshes that the log shows behind a hit
        ("hidden", "i4"),  # refreshes behind a hit that only the rule implies
        ("outdated", "i4"),
        ("fetched_size", "f8"),
        ("age", "f8"),
    ]
)
PAUSE_STEP, PAUSE_STEPS = 1.02, 900
_LONGEST_FETCH = 30.0  # seconds between the rows of one fetch and of the crowd that met it
_OTHER_ENCODING = 1.25  # sizes that differ by more than this factor


class LoggedRequests(NamedTuple):
    """Requests in time order. Copy c has `rows[starts[c] : starts[c + 1]]`, sorted by content."""

    time: Floats
    status: Codes
    finds: Codes
    size: NDArray[np.float32]
    rows: Ints
    starts: Longs
    content: Ints  # by copy
    resumes: Floats  # the times at which the log goes on after a gap, and then infinity


class Expiry(NamedTuple):
    """When a copy falls due: at `min(longest_age, budget / (1 + hits / 2))`, plus `lag`."""

    longest_age: Floats  # by content, or one for all
    budget: Floats  # the same
    grace: float
    lag: float
    slack: float  # how far the log's times may be off
    hidden_until: float  # up to this age, the log shows a refresh under grace as a plain hit


def latency(lifetime: Any) -> Any:
    """How far a fetch's own duration may shift the expiry of a copy; also for arrays."""
    return np.minimum(lifetime / 200, 2.0)


_latency = kernel_step(latency)


@kernel_step
def _of_content(values: Floats, content: int) -> float:
    return float(values[content if len(values) > 1 else 0])


@kernel_step
def _has_next_hit(log: LoggedRequests, copy: int, place: int) -> bool:
    """Whether the copy's next row is a hit, whose Age would show a refresh."""
    return bool(place + 1 < log.starts[copy + 1] and log.status[log.rows[place + 1]] < FETCHED)


@kernel_step
def _follow(
    log: LoggedRequests,
    copy: int,
    end: int,
    rule: Expiry,
    changes: Changes,
    start: float,
    tally: Records,
    early: Codes,
) -> None:
    """Add one copy's rows to `tally`, up to the place `end` in `log.rows`."""
    content, grace = log.content[copy], rule.grace
    longest_age, budget = _of_content(rule.longest_age, content), _of_content(rule.budget, content)
    fetched = previous = resume = -np.inf
    is_known, doubt, hits, drift, was_refreshed, gap = False, _CERTAIN, 0, 0.0, False, 0
    was_scored = was_misjudged = False  # of the refresh that is in doubt
    for place in range(log.starts[copy], end):
        row = log.rows[place]
        now, status = log.time[row], log.status[row]
        if now >= resume:  # The copy is at least as old as its first row.
            while log.resumes[gap] <= now:
                gap += 1
            resume, fetched, is_known, doubt, hits = log.resumes[gap], now, False, _CERTAIN, 0
        age, is_scored = now - fetched, now >= start
        due = min(longest_age, budget / (1 + hits / 2)) + rule.lag
        leeway = rule.slack + rule.lag + _latency(due) + drift
        is_due, is_past_grace = age >= due - leeway, age >= due + grace + leeway
        refreshes = True
        if status >= FETCHED:
            is_refetch = is_known and log.finds[row] != GONE
            is_soon = age <= min(due / 10, _LONGEST_FETCH) + rule.slack
            if doubt != _CERTAIN and is_soon:
                tally.matched += doubt != _AFTER_STALE
                tally.late -= doubt == _AFTER_LATE_HIT
                tally.misjudged -= was_misjudged
                tally.background -= was_scored and doubt == _AFTER_STALE
                tally.hidden -= was_scored and doubt == _AFTER_HIDDEN
            elif is_refetch and not is_due:
                tally.early += 1
                tally.crowded += is_soon and was_refreshed and due < np.inf
                if len(early):
                    early[row] = GONE
            elif is_refetch and age < due + grace - leeway:
                tally.misjudged += 1
            else:
                tally.matched += is_known
            if is_scored and status == REVALIDATED:
                tally.revalidated += 1
            elif is_scored:
                tally.fetched += 1
                tally.refetched += is_refetch
                tally.fetched_size += log.size[row]
            is_known, doubt, drift, fetched, age = True, _CERTAIN, 0.0, now, 0.0
        elif status == STALE and was_refreshed and not is_due and age < _LONGEST_FETCH:
            refreshes = False  # one of a crowd, while the refresh is under way
        elif status >= STALE:
            was_misjudged = is_known and is_past_grace
            tally.misjudged += was_misjudged
            tally.matched += is_known and is_due and not is_past_grace
            tally.early += is_known and not is_due
            # Variants and several servers make an Age fall too.
            was_scored = is_scored and (status == STALE or is_due or not is_known)
            tally.background += was_scored
            is_known, doubt, drift = True, _AFTER_STALE, 0.0
        elif (
            grace > 0
            and age >= due
            and not (is_past_grace and (is_known or now - previous >= due + grace + leeway))
            and (age < rule.hidden_until or not _has_next_hit(log, copy, place))
        ):
            tally.hidden += is_scored
            doubt, was_scored, was_misjudged = _AFTER_HIDDEN, is_scored, False
            drift = min(drift + rule.slack / 2, due / 2)
        elif age >= due + leeway or (log.finds[row] == GONE and status == HIT):
            tally.late += 1
            doubt, was_misjudged = _AFTER_LATE_HIT, False
        else:
            refreshes = False
        if is_scored:
            tally.requests += 1
            tally.silent += status == SILENT
            tally.age += age
            if len(changes.first) and age > 0:
                tally.outdated += has_changed(changes, content, fetched, now)
        if refreshes:
            fetched, hits = now, 0
        else:
            hits += 1
        previous, was_refreshed = now, status == STALE or status >= FETCHED


@kernel
def follow_copies(
    log: LoggedRequests,
    copies: Ints,
    ends: Longs,
    rule: Expiry,
    changes: Changes,
    start: float,
    tallies: Records,
    faults: Ints,
    early: Codes,
) -> None:
    """Compare `copies`, each up to its place in `ends`, with the rule. Rows count from `start`.

    `tallies` is by content, or one for all. `faults` gets each copy's disagreements. If `early`
    is not empty, it marks the fetches that came early as GONE.
    """
    for number in range(len(copies)):
        copy = copies[number]
        tally = tallies[log.content[copy] if len(tallies) > 1 else 0]
        before = tally.early + tally.late + tally.misjudged
        _follow(log, copy, ends[number], rule, changes, start, tally, early)
        faults[number] = tally.early + tally.late + tally.misjudged - before


@kernel
def mark_refreshes(log: LoggedRequests, age: NDArray[np.float32], slack: float) -> None:
    """Mark as REFRESHING each hit whose next hit has the logged Age of a newer copy."""
    for copy in range(len(log.content)):
        born_by = np.inf
        for place in range(log.starts[copy], log.starts[copy + 1]):
            row = log.rows[place]
            born = log.time[row] - age[row]  # An Age is rounded down to whole seconds.
            if log.status[row] != HIT or np.isnan(born):
                born_by = np.inf
                continue
            if born_by < np.inf:
                earlier = log.rows[place - 1]
                if age[row] < age[earlier] - (slack >= 1) or born - 1.1 - slack > born_by:
                    log.status[earlier], born_by = REFRESHING, np.inf
            born_by = min(born_by, born)


@kernel
def mark_found(log: LoggedRequests) -> None:
    """Mark as FOUND each hit that is its copy's first row, in the log or after a gap."""
    for copy in range(len(log.content)):
        resume, gap = -np.inf, 0
        for row in log.rows[log.starts[copy] : log.starts[copy + 1]]:
            if log.time[row] >= resume:
                while log.resumes[gap] <= log.time[row]:
                    gap += 1
                resume = log.resumes[gap]
                if log.status[row] == HIT:
                    log.finds[row] = FOUND


@kernel
def count_pauses(log: LoggedRequests, counts: Longs) -> None:
    """Count in `counts[status, n]` the rows whose copy had gone unused for PAUSE_STEP ** n seconds.

    Left out are pauses across a gap, and copies that have not yet been found in the cache.
    """
    for copy in range(len(log.content)):
        previous, gap, was_found = -np.inf, 0, False
        for row in log.rows[log.starts[copy] : log.starts[copy + 1]]:
            now, status = log.time[row], log.status[row]
            while log.resumes[gap] <= now:
                previous, gap = -np.inf, gap + 1
            was_found |= SILENT < status < MISSED
            if was_found and previous > -np.inf:
                steps = math.ceil(math.log(max(now - previous, 1.0)) / math.log(PAUSE_STEP))
                counts[status, min(steps, counts.shape[1] - 1)] += 1
            if status == MISSED:
                log.status[row] = FETCHED
            previous = now


@kernel
def mark_unused(log: LoggedRequests, longest_pause: float) -> None:
    """Mark as GONE each fetch of a copy that had gone unused for longer than `longest_pause`."""
    for copy in range(len(log.content)):
        previous = np.inf
        for row in log.rows[log.starts[copy] : log.starts[copy + 1]]:
            if log.status[row] == FETCHED and log.time[row] - previous > longest_pause:
                log.finds[row] = GONE
            previous = log.time[row]


@kernel
def mark_purges(log: LoggedRequests, copies: Ints, times: Floats, slack: float) -> int:
    """Mark as GONE the fetch that follows each purge of a copy. Return how many there are."""
    marked = 0
    for number in range(len(copies)):
        low, end = log.starts[copies[number]], log.starts[copies[number] + 1]
        high = end
        while low < high:
            middle = (low + high) // 2
            if log.time[log.rows[middle]] < times[number]:
                low = middle + 1
            else:
                high = middle
        for row in log.rows[low:end]:
            if log.status[row] == FETCHED:
                marked += log.finds[row] != GONE
                log.finds[row] = GONE
            if log.status[row] == FETCHED or log.time[row] >= times[number] + slack:
                break
    return marked


@kernel
def count_hits(log: LoggedRequests, hits: Ints, resized: Ints) -> None:
    """Count by content the hits of known size, and those far from the size of the row before."""
    for copy in range(len(log.content)):
        before = np.nan
        for row in log.rows[log.starts[copy] : log.starts[copy + 1]]:
            size = log.size[row]
            if log.status[row] == HIT and size > 0 and before > 0:
                hits[log.content[copy]] += 1
                resized[log.content[copy]] += max(size / before, before / size) > _OTHER_ENCODING
            before = size


@kernel
def find_stored_sizes(
    log: LoggedRequests, starts: Longs, has_encodings: Codes, sample: Floats, stored: Floats
) -> None:
    """Set each content's `stored` size, and each row's size to what a fetch there would move.

    Content c has the rows from `starts[c]`. If it was sent in several encodings, the cache is
    taken to store the smallest that a fifth of its requests got. `sample` is scratch space.
    """
    for content in range(len(stored)):
        rows = log.rows[starts[content] : starts[content + 1]]
        count, total, sized = 0, 0.0, 0
        for row in rows:
            if log.size[row] > 0:
                total += log.size[row]
                sized += 1
        if sized:
            stored[content] = total / sized
        if sized and has_encodings[content]:
            seen, step = 0, -(-sized // len(sample))
            for row in rows:
                if log.size[row] > 0:
                    if seen % step == 0:
                        place = count
                        while place and sample[place - 1] > log.size[row]:
                            sample[place] = sample[place - 1]
                            place -= 1
                        sample[place] = log.size[row]
                        count += 1
                    seen += 1
            low, total, sized = sample[count // 5], 0.0, 0
            for size in sample[:count]:
                if low / _OTHER_ENCODING <= size <= low * _OTHER_ENCODING:
                    total += size
                    sized += 1
            stored[content] = total / sized
        for row in rows:
            if has_encodings[content] or not log.size[row] > 0:
                log.size[row] = stored[content]
