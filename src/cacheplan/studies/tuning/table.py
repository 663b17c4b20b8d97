"""Make a table of lifetimes from past demand, and score it on the demand that follows.

With requests at a steady rate r, and a fetch that is worth p seconds of age, a lifetime T costs

    r * (p + r * T**2 / 2) / (1 + r * T)

each second. That is least at T = (sqrt(1 + 2 * p * r) - 1) / r.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import DAY, Flags, Floats, Ints, Longs
from cacheplan.policies import Lifetime, can_be_pattern
from cacheplan.replay import Totals, added
from cacheplan.studies.tuning.sections import Sections, dense_numbers
from cacheplan.studies.tuning.trials import Detail, Halves, Trials

MOST_ROWS = 10_000
LONGEST_RENEWAL = DAY
_HALF_LIFE = 3 * DAY  # of the weight of past demand
_MOST_RENEWALS = 400
_MOST_CONSIDERED = 20 * MOST_ROWS  # contents, at each renewal
_FEWEST_FOR_A_PATTERN = 50  # rows that it must replace
_AS_GOOD = 0.9  # the share of their gain that it must keep
_MOST_PATTERNS = 100
_ENDLESS_PRICE = 1e100


class Renewals(NamedTuple):
    """When a new table replaces the last."""

    seconds: float  # between two
    times: Floats


def renewals_of(first: float, start: float, last: float) -> Renewals:
    """Daily, or once if less than a day is scored. One renewal is at `start`."""
    seconds = min(LONGEST_RENEWAL, last - start) or 1.0
    seconds *= math.ceil((last - first) / seconds / _MOST_RENEWALS) or 1
    steps = np.arange(-int((start - first) // seconds), math.ceil((last - start) / seconds) or 1)
    return Renewals(seconds, start + seconds * steps)


class Urls(NamedTuple):
    """What a table can say about each content of one class."""

    names: pl.Series
    can_have_row: Flags
    path_row: Longs  # the content that is its path without the query, whose row it matches
    pattern: Ints  # position in `patterns` of the pattern for its section, or -1
    patterns: pl.Series


def urls_of(sections: Sections, members: Flags, is_large: bool) -> Urls:
    """Find the rows that would match only `members`. Patterns are for a class that `is_large`."""
    names, paths = sections.names, sections.paths
    path_row = np.arange(len(names))
    if (has_query := (names != paths).to_numpy()).any():
        wanted = paths.filter(has_query)
        found = names.search_sorted(wanted).to_numpy().clip(max=len(names) - 1)
        path_row[has_query] = np.where(names.gather(found) == wanted, found, path_row[has_query])
    can_have_row = members & can_be_pattern(names).to_numpy()
    can_have_row[path_row[~members]] = False
    pattern, patterns = np.full(len(names), -1, np.int32), names.clear()
    if is_large:
        wide = sections.patterns(members, ~members)
        has_pattern = wide.str.contains("*", literal=True).fill_null(False).to_numpy()
        pattern[has_pattern] = dense_numbers(wide := wide.filter(has_pattern))
        patterns = wide.gather(np.unique(pattern[has_pattern], return_index=True)[1])
    return Urls(names, can_have_row, path_row, pattern, patterns)


class _Demand(NamedTuple):
    """The contents that have been asked for, and what their age and their fetches cost."""

    content: Longs
    rate: Floats  # requests a second, as one copy sees them
    cells: Floats  # how many such copies make up the demand
    weight: Floats
    traffic: Floats  # of one fetch

    def cost(self, lifetime: Floats, price: float) -> Floats:
        """By content, the cost each second."""
        each_copy = price * self.traffic + self.weight * self.rate * lifetime**2 / 2
        cost: Floats = self.cells * self.rate * each_copy / (1 + self.rate * lifetime)
        return cost

    def best_lifetime(self, price: float) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            worth = price * self.traffic / self.weight
            best: Floats = (np.sqrt(1 + 2 * self.rate * worth) - 1) / self.rate
        return np.nan_to_num(best, nan=np.inf)


class _Table(NamedTuple):
    content: Longs  # of the rows that name one
    lifetime: Floats
    pattern_lifetime: Floats  # by pattern; NaN for those that are left out


class TableTrials:
    """Replays of one class under tables of lifetimes. `priced` remembers its results."""

    def __init__(self, trials: Trials, urls: Urls, rows: Longs, seconds: Floats) -> None:
        """Tables are renewed at `rows`. The log has run for `seconds` at each, and at its end."""
        self._trials, self._urls, self._rows = trials, urls, rows.tolist()
        workload = trials.workload
        self._today, self._weight, longest_age = (
            values[workload.url_rule]
            for values in (trials.today_ttl, trials.weight, trials.longest_age)
        )
        self._longest = np.floor(longest_age)
        self._can_have_row = urls.can_have_row & (self._today >= 1)
        self._traffic = workload.size if trials.by_size else np.ones(len(workload.size))
        self._demand = self._learned([*self._rows, trials.ends[1]], seconds)
        self.priced = cache(lambda price: self._replayed(price, MOST_ROWS)[0])

    def without_limit(self, price: float) -> Halves:
        """The totals if a table could have any number of rows."""
        if all(len(demand.content) <= MOST_ROWS for demand in self._demand):
            return self.priced(price)
        return self._replayed(price, _MOST_CONSIDERED)[0]

    def detail(self, price: float) -> Detail:
        return self._replayed(price, MOST_ROWS, is_watched=True)[1]

    def lifetimes(self, price: float) -> list[Lifetime]:
        """The table for the time after the log. Rows with a query come before their path's."""
        table, urls = self._table(self._demand[-1], price, MOST_ROWS), self._urls
        named = urls.names.gather(table.content), table.lifetime, self._today[table.content]
        rows = [Lifetime(name, int(ttl), float(old)) for name, ttl, old in zip(*named, strict=True)]
        rows.sort(key=lambda row: ("?" not in row.pattern, row.pattern))
        for number in np.flatnonzero(table.pattern_lifetime > 0).tolist():
            old, ttl = self._trials.today_ttl[-1], table.pattern_lifetime[number]
            rows.append(Lifetime(urls.patterns[number], int(ttl), float(old)))
        return rows

    def _learned(self, rows: list[int], seconds: Floats) -> list[_Demand]:
        """The demand before each of `rows`, with older requests counting less.

        A plain count would overrate a burst, whose requests all see a new copy. So the rate is
        the steady one that would have served as much age under today's TTL: r * T**2 / 2 a copy.
        """
        replay, learned = self._trials.replay_without_grace(), []
        before, recent, exposure = (
            np.zeros((2, len(self._today))),
            np.zeros((2, len(self._today))),
            0.0,
        )
        for row, length in zip(rows, np.diff(seconds, prepend=0), strict=True):
            replay.serve_until(row)
            kept = 0.5 ** (length / _HALF_LIFE)
            so_far = np.array([replay.fetches_by_content(), replay.age_by_content()])
            recent, exposure = kept * recent + so_far - before, kept * exposure + length
            before, (fetches, age) = so_far, recent
            asked = np.flatnonzero(self._can_have_row & (fetches > 0) & (exposure > 0))
            asked = asked[_largest((fetches * self._traffic)[asked], _MOST_CONSIDERED)]
            ttl, fetches = self._today[asked], fetches[asked]
            # With no hit so far, the next is taken to come within the time that has been seen.
            rate = np.maximum(2 * age[asked] / ttl**2 / fetches, 1 / (exposure + ttl))
            cells = fetches / (exposure or 1) * (ttl + 1 / rate)
            learned.append(_Demand(asked, rate, cells, self._weight[asked], self._traffic[asked]))
        return learned

    def _table(self, demand: _Demand, price: float, most_rows: int) -> _Table:
        """The rows that gain the most, and patterns for the sections whose rows do not fit."""
        price, content = min(price, _ENDLESS_PRICE), demand.content
        best = demand.best_lifetime(price).round().clip(1, self._longest[content])
        least = demand.cost(best, price)
        gain = (demand.cost(self._today[content], price) - least).clip(0)
        by_pattern = np.full(len(self._urls.patterns), np.nan)
        if len(by_pattern) and np.count_nonzero(gain) > most_rows:
            by_pattern = self._patterns(demand, price, best, gain, most_rows)
            shared = np.append(by_pattern, np.nan)[self._urls.pattern[content]]
            beyond = demand.cost(shared, price) - least
            gain = np.where(np.isnan(shared), gain, beyond * (beyond > (1 - _AS_GOOD) * gain))
        rows = np.flatnonzero(gain)
        rows = rows[_largest(gain[rows], most_rows - int(np.count_nonzero(by_pattern > 0)))]
        return _Table(content[rows], best[rows], by_pattern)

    def _patterns(
        self, demand: _Demand, price: float, best: Floats, gain: Floats, most_rows: int
    ) -> Floats:
        """Each pattern's lifetime, if one lifetime serves its section nearly as well as rows.

        A pattern also matches new URLs, so it is only for a section with many rows that are cut.
        """
        content, patterns = demand.content, len(self._urls.patterns)
        pattern, today = self._urls.pattern[content], self._today[content]
        is_cut = gain > 0
        is_cut[_largest(gain, most_rows)] = False

        def added_up(values: Floats | Flags) -> Floats:
            return np.bincount(pattern + 1, values, patterns + 1)[1:].astype(np.float64)

        cut_gain = added_up(gain * is_cut)
        common = np.exp(added_up(gain * is_cut * np.log(best)) / cut_gain.clip(1e-300)).round()
        shared = np.append(common, 1)[pattern]
        kept = added_up((demand.cost(today, price) - demand.cost(shared, price)) * is_cut)
        has_rule = self._trials.workload.url_rule < len(self._trials.weight) - 1
        serves = (added_up(is_cut) >= _FEWEST_FOR_A_PATTERN) & (kept >= _AS_GOOD * cut_gain)
        serves &= ~np.isin(np.arange(patterns), self._urls.pattern[has_rule])
        serves[np.flatnonzero(serves)[_MOST_PATTERNS:]] = False
        return np.where(serves, common, np.nan)

    def _by_content(self, table: _Table) -> Floats:
        """The lifetime of each content: by its row, its path's row, a pattern, or as today."""
        own = np.full(len(self._today), np.nan)
        own[table.content] = table.lifetime
        for other in (
            own[self._urls.path_row],
            np.append(table.pattern_lifetime, np.nan)[self._urls.pattern],
            self._today,
        ):
            own = np.where(np.isnan(own), other, own)
        return own

    def _replayed(
        self, price: float, most_rows: int, is_watched: bool = False
    ) -> tuple[Halves, Detail]:
        trials = self._trials
        replay, demand_at = (
            trials.replay(trials.today_ttl),
            dict(zip(self._rows, self._demand, strict=False)),
        )
        parts: tuple[list[Totals], list[Totals]] = [], []
        for row in sorted({*demand_at, trials.first_row, *trials.ends}):
            totals = replay.serve_until(row)
            if row > trials.first_row:
                parts[row > trials.ends[0]].append(totals)
            elif row == trials.first_row and is_watched:
                replay.start_watching()
            if row in demand_at:
                replay.set_lifetimes(
                    self._by_content(self._table(demand_at[row], price, most_rows))
                )
        halves = Halves(*map(added, parts))
        fetches = replay.fetches_by_content() if is_watched else np.zeros(0)
        return halves, Detail(halves.whole, replay.ages, fetches)


def _largest(values: Floats, count: int) -> Longs:
    """The positions of the `count` largest values, in order of position."""
    if len(values) <= count:
        return np.arange(len(values))
    return np.sort(np.argpartition(-values, count)[:count])
