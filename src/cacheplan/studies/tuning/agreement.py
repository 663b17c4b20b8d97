"""How well a rule for expiry agrees with a log, and the likely cause where it does not."""

from functools import cached_property

import numpy as np

from cacheplan.base import Flags, Records
from cacheplan.replay import CacheHistory, ExpiryRule, Sample
from cacheplan.studies.tuning.fitting import sample_of

GOOD_AGREEMENT = 0.9
STRAY_FAULTS = 3  # a content may have fewer by chance
_CLOSE_AGREEMENT = 0.96
_SOME_FETCHES = 20
_CROWDED = 0.07  # fetches for each refresh, from which a policy's extra ones spoil its promise
_MANY_HEADS = 0.05
_SOON = 0.15  # of a copy's usual time between fetches
_OPENING, _CLOSING = 0.25, 0.1  # the shares of the log that are held against each other


def agreement_of(matched: int, faults: int) -> float | None:
    """The share of the logged fetches and the rule's that coincide; None if there are none."""
    return 2 * matched / (2 * matched + faults) if matched + faults else None


def is_poor(matched: int, faults: int) -> bool:
    return faults >= STRAY_FAULTS and (agreement_of(matched, faults) or 0) < GOOD_AGREEMENT


def counts_of(tally: Records) -> tuple[int, int]:
    """The fetches on which the log and the rule agree, and their disagreements."""
    faults = sum(int(tally[name].sum()) for name in ("early", "late", "misjudged"))
    return int(tally["matched"].sum()), faults


class Diagnosis:
    """Finds why a promise for some contents would not hold. `tally` is by content."""

    def __init__(self, history: CacheHistory, tally: Records) -> None:
        self._history, self._tally = history, tally

    def cause(self, rule: ExpiryRule, contents: Flags, judged: Flags) -> str | None:
        """None if the log follows the `rule` of these contents. `judged` adds their neighbours."""
        tally = self._tally[judged]
        matched, faults = counts_of(tally)
        if tally["crowded"].sum() > max(_CROWDED * matched, 0.6 * faults, _SOME_FETCHES):
            return (
                "requests that arrive during a fetch go to the origin too; have them wait for it, "
                "as nginx's proxy_cache_lock and proxy_cache_use_stale updating do"
            )
        if 0 < rule.ttl < np.inf and faults >= _SOME_FETCHES and self._changed(rule, contents):
            return "the lifetime changed while the log was written; start after that with --since"
        return self._of_poor_fit(judged) if is_poor(matched, faults) else None

    @cached_property
    def _beginnings(self) -> tuple[Sample, Sample]:
        return self._history.beginning(_OPENING), self._history.beginning(1 - _CLOSING)

    def _changed(self, rule: ExpiryRule, contents: Flags) -> bool:
        """Whether the rule fits one end of the log, and plainly not the other."""
        history = self._history
        opening, before = (
            history.tally(rule, history.of_contents(contents, part))[contents]
            for part in self._beginnings
        )
        closing = self._tally[contents]
        for name in ("matched", "early", "late", "misjudged"):
            closing[name] -= before[name]
        for good, bad in ((opening, closing), (closing, opening)):
            matched, faults = counts_of(good)
            fits = (
                matched >= _SOME_FETCHES and (agreement_of(matched, faults) or 0) > _CLOSE_AGREEMENT
            )
            # A restart or a ban makes each copy go early once, and none stay late.
            lasting = bad["late"].sum() + (bad["early"] - 2).clip(0).sum()
            if fits and is_poor(*counts_of(bad)) and lasting >= _SOME_FETCHES:
                return True
        return False

    def _of_poor_fit(self, contents: Flags) -> str:
        history, tally = self._history, self._tally[contents]
        if tally["silent"].sum() > tally["requests"].sum() / 10:
            return "many rows have no cache status that is known"
        if history.arrives_aged:
            return "copies arrive with an Age, from another cache that is nearer to the origin"
        soon = intervals = 0
        for copy, end in zip(*sample_of(history, contents), strict=True):
            if len(between := history.refresh_intervals(copy, end)) > STRAY_FAULTS:
                soon += int(np.count_nonzero(between < _SOON * np.median(between)))
                intervals += len(between)
        # Missing lines make the times between fetches longer, and never shorter.
        if soon > intervals / 25:
            return (
                "one URL has several copies, as with Vary or with several servers in one log "
                "(--column cell=NAME), or purges and passes are not logged as such"
            )
        if history.head_share > _MANY_HEADS:
            return "HEAD requests refresh many of the copies, and only GETs are replayed"
        if not intervals:
            return "copies are lost now and then, as at a restart, a ban or an eviction"
        hidden = ", or it shows refreshes under grace as hits (log the Age)" * history.hides_grace
        return f"the log is sampled or has lost lines{hidden}"
