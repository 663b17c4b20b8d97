"""The forecaster. It is told one slot at a time, and so cannot know the future.

    expected[content, area, slot]
        = activity[area, slot] * exp(weights(lead) @ features[content, area])

The weights are fitted to the log so far, on the activity that really came, so that they describe
contents alone. They shade from one set for the next slot to another for the far future.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Ints, Longs, pair_keys, split_keys
from cacheplan.forecasting.activity import LEADS, Activity
from cacheplan.forecasting.history import AREA_PRIOR, CONTENT_PRIOR, Features, History, Singles
from cacheplan.replay import SlotRequests

_MOST_EXAMPLES = 60_000  # older ones are dropped, so the fit follows a changing workload
_REFIT_AFTER = 0.1  # the share of the examples that must be new
_PRIOR_STRENGTH = 10.0  # in observed events
_LONGEST_STEP = 2.0  # of any example's logarithm, in one Newton step


class Examples(NamedTuple):
    """Training data for a `Regression`."""

    features: Floats  # by example and feature
    seen: Floats
    exposure: Floats  # `exposure * exp(features @ weights)` is the expectation of `seen`


class Regression:
    """A Poisson regression with a Gaussian prior, refitted as examples arrive."""

    def __init__(self, prior: Floats) -> None:
        self.weights = prior.copy()
        self._prior = prior
        self._parts: deque[Examples] = deque()
        self._stored = 0
        self._fresh = 0

    def add(self, examples: Examples) -> None:
        self._parts.append(examples)
        self._stored += len(examples.seen)
        self._fresh += len(examples.seen)
        while self._stored > _MOST_EXAMPLES and len(self._parts) > 1:
            self._stored -= len(self._parts.popleft().seen)
        if self._fresh > _REFIT_AFTER * self._stored:
            self._fresh = 0
            self._refit(Examples(*map(np.concatenate, zip(*self._parts, strict=True))))

    def _refit(self, examples: Examples) -> None:
        features, seen, exposure = examples
        for _ in range(8):
            expected = exposure * np.exp(np.minimum(features @ self.weights, 50))
            slope = features.T @ (seen - expected) - _PRIOR_STRENGTH * (self.weights - self._prior)
            curvature = (features.T * expected) @ features + _PRIOR_STRENGTH * np.eye(len(slope))
            step = np.linalg.lstsq(curvature, slope)[0]
            length = np.abs(features @ step).max()
            self.weights += step / max(1.0, length / _LONGEST_STEP)
            if length < _LONGEST_STEP / 2:
                break


# For how many slots more a cache can serve each of these contents to each of so many areas.
RemainingLifetime = Callable[[Ints, int], Ints]

_WATCHED_PAIRS = 24_000  # of content and area, to learn from
_LEADS_A_SLOT = 3
_EXAMPLES_A_LEAD = 80  # of each of two kinds: where something came, and anywhere
_HELD_PRIOR = -3.0
_MISS_ACTIVITY_POWER = 0.6  # a rush brings many new contents, and fewer misses of known ones


class _Snapshot(NamedTuple):
    """What was known of some contents at the end of a slot, to learn from in later slots."""

    contents: Ints
    features: Features
    remaining: Ints


def nothing_held(contents: Ints, areas: int) -> Ints:
    """The `RemainingLifetime` of caches that are empty."""
    return np.zeros((len(contents), areas), np.int32)


class Forecaster:
    """Forecasts requests or, with `of_misses`, the misses of a cache that it watches.

    A cache absorbs repeats, so for misses a content counts once an area and slot, however often
    it is asked for.
    """

    def __init__(self, contents: int, slot_seconds: float, *, of_misses: bool = False) -> None:
        self.size = np.full(contents, np.nan)  # the largest shown so far
        self.history = History(slot_seconds)
        self.activity = Activity(slot_seconds)
        self._of_misses = of_misses
        # After the features come "a copy is held" and the constant; then all again, for nearness.
        far = np.array([*CONTENT_PRIOR, *AREA_PRIOR, _HELD_PRIOR, -1.0 if of_misses else 0.0])
        self._regression = Regression(np.concatenate([far, np.zeros_like(far)]))
        self._snapshots: deque[_Snapshot] = deque(maxlen=LEADS)  # latest first
        self._random = np.random.default_rng(0)
        self.ranking: Ints = np.zeros(0, np.int32)

    def observe(
        self,
        batch: SlotRequests,
        missed: Flags | None = None,
        remaining: RemainingLifetime = nothing_held,
    ) -> Floats:
        """Add a slot, and return its activity by area. `remaining` is as the next slot starts."""
        if (lacking := int(batch.content.max(initial=-1)) + 1 - len(self.size)) > 0:
            self.size = np.append(self.size, np.full(lacking + len(self.size) // 8, np.nan))
        np.fmax.at(self.size, batch.content, batch.shown_size)
        # A row without a size is in the trace only because a later row has one.
        known = ~np.isnan(self.size[batch.content])
        keys = pair_keys(batch.content[known], batch.area[known])
        pairs, row_pair, count = np.unique(keys, return_inverse=True, return_counts=True)
        area = split_keys(pairs)[1]
        amount = np.ones(len(pairs)) if self._of_misses else count.astype(np.float64)
        activity = np.bincount(area, amount, self.history.areas).astype(np.float64)
        activity **= _MISS_ACTIVITY_POWER if self._of_misses else 1
        seen = amount if missed is None else np.bincount(row_pair, missed[known], len(pairs))
        self._learn(pairs, seen.astype(np.float64), activity)
        self.history.observe(pairs, amount, activity)
        self.activity.observe(activity)
        self.ranking = self.history.ranking()
        if len(self.ranking) or self._snapshots:
            watched = _sample_of_ranking(
                self.ranking, max(16, _WATCHED_PAIRS // self.history.areas)
            )
            features = self.history.features(watched)
            self._snapshots.appendleft(
                _Snapshot(watched, features, remaining(watched, len(activity)))
            )
        return activity

    def forget(self, contents: Ints) -> None:
        """Drop all that is known of `contents`, so that their numbers can be used again."""
        self.size[contents[contents < len(self.size)]] = np.nan
        self.history.forget(contents)
        self.ranking = self.history.ranking()

    def expect(
        self,
        contents: Ints,
        leads: Longs,
        activity: Floats,
        remaining: RemainingLifetime = nothing_held,
    ) -> Singles:
        """The expected demand by step, content and area.

        Step i starts `leads[i]` slots from now, and has `activity[i]`.
        """
        features = self.history.features(contents)
        covered = remaining(contents, self.history.areas)
        far, near = self._regression.weights.astype(np.float32).reshape(2, -1)
        of_far, of_near = _weighted_sum(features, far), _weighted_sum(features, near)
        ceiling = self.history.ceiling(contents).astype(np.float32)[:, None]
        nearness = _nearness(leads).astype(np.float32)
        slots = np.diff(leads, append=np.inf).astype(np.float32)
        expected = np.empty((len(leads), *covered.shape), np.float32)
        # A step at a time and in place, so that the work stays in the processor's cache.
        for step, part in enumerate(expected):
            np.add(of_far, nearness[step] * of_near, out=part)
            if (held := covered > int(leads[step])).any():
                part += held * (far[-2] + nearness[step] * near[-2])
            np.exp(np.minimum(part, 30, out=part), out=part)
            part *= activity[step].astype(np.float32)
            np.minimum(part, slots[step] * ceiling, out=part)
        return expected

    def _learn(self, pairs: Longs, seen: Floats, activity: Floats) -> None:
        if not activity.any():
            return
        for lead in self._random.permutation(len(self._snapshots))[:_LEADS_A_SLOT].tolist():
            snapshot = self._snapshots[lead]
            if len(snapshot.contents):
                came = _as_table(snapshot, pairs, seen)
                self._regression.add(self._sample(snapshot, lead, came, activity[: came.shape[1]]))

    def _sample(self, snapshot: _Snapshot, lead: int, came: Floats, activity: Floats) -> Examples:
        """Draw a few examples, weighted to stand for all, as most pairs are never asked for."""
        far, near = self._regression.weights.reshape(2, -1)
        nearness = float(_nearness(np.array(lead)))
        weights = (far + nearness * near).astype(np.float32)
        held = snapshot.remaining > lead
        exponent = _weighted_sum(snapshot.features, weights) + held * weights[-2]
        expected = np.exp(np.minimum(exponent, 30)) * activity
        # Bursts make large counts erratic, and they would drown the contents on the margin.
        trust = 1 / (1 + expected)
        chance = sum(
            _EXAMPLES_A_LEAD * part / (part.sum() + 1e-300)
            for part in (np.sqrt(expected), came * trust)
        )
        content, area = np.nonzero(self._random.random(came.shape) < chance)
        weight = (trust / np.clip(chance, 1e-300, 1))[content, area]
        of_content, of_area = snapshot.features
        own = of_area[:, content, area].T, held[content, area], np.ones(len(area))
        features = np.column_stack([of_content[content], *own])
        return Examples(
            np.hstack([features, nearness * features]),
            weight * came[content, area],
            weight * activity[area],
        )


def _nearness(leads: Longs) -> Floats:
    return 1 / (1 + leads / 2)


def _weighted_sum(features: Features, weights: Singles) -> Singles:
    """The weighted sum of the features by content and area, without that of a held copy."""
    split = len(CONTENT_PRIOR)
    of_content = features.of_content @ weights[:split] + weights[-1]
    return np.asarray(of_content[:, None] + np.tensordot(weights[split:-2], features.of_area, 1))


def _sample_of_ranking(ranking: Ints, most: int) -> Ints:
    """A sample of `ranking`, sorted: all of its first contents, and ever fewer of the rest."""
    if len(ranking) > most:
        tail = np.geomspace(most // 2, len(ranking) - 1, most // 2).astype(np.int64)
        ranking = ranking[np.union1d(np.arange(most // 2), tail)]
    return np.sort(ranking)


def _as_table(snapshot: _Snapshot, pairs: Longs, seen: Floats) -> Floats:
    """Arrange the values `seen` for each pair as a table by the snapshot's contents and areas."""
    content, area = split_keys(pairs)
    table: Floats = np.zeros(snapshot.remaining.shape)
    row = np.searchsorted(snapshot.contents, content).clip(max=len(table) - 1)
    watched = (snapshot.contents[row] == content) & (area < table.shape[1])
    table[row[watched], area[watched]] = seen[watched]
    return table
