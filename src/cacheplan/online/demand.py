"""Learn demand from the requests so far, and draw likely futures from it."""

from collections import deque
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats, Ints, Longs, pair_keys
from cacheplan.online.view import Requests, joined

_MOST_SLOTS, _MOST_ROWS = 200, 100_000  # of the past requests that are kept
_ERROR_DECAY = 0.95
_DECAYS = np.array([1.0, 0.85, 0.6, 0.3])  # of a slot's weight, with each slot of its age
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class SampledRequests(NamedTuple):
    """Requests of sampled futures."""

    content: Ints
    area: Ints
    slack: Ints  # the slots from arrival to deadline
    count: Floats  # type: ignore[assignment]


class DemandModel:
    """Future requests are past ones drawn again, the recent ones more often if demand drifts.

    A content with few requests says little about where it is wanted, so a drawn request may take
    the area of any other. How often depends on how local demand has been.
    """

    def __init__(self, release_slot: Ints) -> None:
        self._release_slot = release_slot.copy()
        self._history: deque[Requests] = deque(maxlen=_MOST_SLOTS)
        # By decay: each content's weighted requests and slots, and the error of its predictions.
        self._counts = np.zeros((len(_DECAYS), len(release_slot)))
        self._slots = np.zeros_like(self._counts)
        self._errors = np.zeros(len(_DECAYS))

    def learn(self, requests: Requests, slot: int) -> None:
        """Take in the requests of `slot`. Call it for every slot, in order."""
        counts = np.bincount(requests.content, requests.count, len(self._release_slot))
        predicted = self._counts / np.maximum(self._slots, 1)
        self._errors = self._errors * _ERROR_DECAY + ((predicted - counts) ** 2).sum(axis=1)
        self._counts = self._counts * _DECAYS[:, None] + counts
        # Slots before a content's release say nothing of its popularity, unless it was asked for.
        self._release_slot[requests.content] = self._release_slot[requests.content].clip(max=slot)
        self._slots = self._slots * _DECAYS[:, None] + (self._release_slot <= slot)
        self._history.append(requests)
        while sum(len(kept.slot) for kept in self._history) > max(_MOST_ROWS, len(requests.slot)):
            self._history.popleft()

        past = joined(*self._history)
        self._past = past = past.take(np.argsort(pair_keys(past.content, past.area), kind="stable"))
        decay = _DECAYS[self._errors.argmin()]
        weight = decay ** np.arange(len(self._history))
        known = (slot + 1 - self._release_slot[past.content]).clip(1, len(weight))
        self._rate = weight[slot - past.slot] / weight.cumsum()[known - 1]  # of each row, a slot
        self._own_area = _own_area_share(past, self._rate * past.count)

    @property
    def rows_per_slot(self) -> float:
        """How many request rows a future slot is expected to have."""
        return float(self._rate.sum())

    def draw(self, slots: int, rng: np.random.Generator) -> SampledRequests:
        """The requests of so many slots together, in order of content.

        The draw is systematic: each content and area gets very nearly its expected number.
        """
        past, number = self._past, int(self.rows_per_slot * slots + rng.random())
        row = _quantiles(self._rate, (np.arange(number) + rng.random()) / max(number, 1))
        by_area = np.argsort(past.area, kind="stable")
        spread_out = (rng.random() + _GOLDEN_RATIO * np.arange(number)) % 1
        other = by_area[_quantiles((self._rate * past.count)[by_area], spread_out)]
        area = past.area[np.where(rng.random(number) < self._own_area[row], row, other)]
        return SampledRequests(
            past.content[row], area, (past.deadline - past.slot)[row], past.count[row]
        )


def _quantiles(weight: Floats, shares: Floats) -> Longs:
    """The item at each of these shares of the total weight."""
    ends = weight.cumsum()
    item: Longs = ends.searchsorted(shares * ends[-1:], side="right")
    return np.minimum(item, len(ends) - 1)


def _own_area_share(past: Requests, weight: Floats) -> Floats:
    """By row: how far its content's own areas are to be trusted, against those of all contents.

    This is the posterior weight of a Dirichlet-multinomial model. Its correlation comes from how
    much more often two requests share an area if they share a content.
    """
    if not weight.any():
        return np.zeros(len(weight))
    weight = weight / weight.sum()
    pair = np.unique(pair_keys(past.content, past.area), return_inverse=True)[1]
    same_area, same_content, same_both = (
        float((np.bincount(group, weight) ** 2).sum() - (weight**2).sum())
        for group in (past.area, past.content, pair)
    )
    if same_content < 1e-12 or same_area > 1 - 1e-12:
        return np.zeros(len(weight))
    correlation = np.clip((same_both / same_content - same_area) / (1 - same_area), 0, 1)
    rows = np.bincount(past.content)[past.content]
    share: Floats = rows * correlation / (1 + (rows - 1) * correlation)
    return share
