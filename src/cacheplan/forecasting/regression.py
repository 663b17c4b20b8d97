"""A Poisson regression that is refitted as examples arrive."""

from collections import deque
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats

_MOST_EXAMPLES = 60_000  # older ones are dropped, so the fit follows a changing workload
_REFIT_AFTER = 0.1  # the share of the examples that must be new
_PRIOR_STRENGTH = 10.0  # in observed events
_LONGEST_STEP = 2.0  # of any example's logarithm, in one Newton step


class Examples(NamedTuple):
    signs: Floats  # by example and sign
    seen: Floats
    exposure: Floats  # `exposure * exp(signs @ weights)` is the expectation of `seen`


class Regression:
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
        signs, seen, exposure = examples
        for _ in range(8):
            expected = exposure * np.exp(np.minimum(signs @ self.weights, 50))
            slope = signs.T @ (seen - expected) - _PRIOR_STRENGTH * (self.weights - self._prior)
            curvature = (signs.T * expected) @ signs + _PRIOR_STRENGTH * np.eye(len(slope))
            step = np.linalg.lstsq(curvature, slope)[0]
            length = np.abs(signs @ step).max()
            self.weights += step / max(1.0, length / _LONGEST_STEP)
            if length < _LONGEST_STEP / 2:
                break
