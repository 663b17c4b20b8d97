"""Fading counts of what each content has been asked, and the features of demand drawn from them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cacheplan.base import Flags, Floats, Ints, Longs, no_ints, pair_keys, split_keys, spread
from cacheplan.forecasting.activity import half_lives

Singles = NDArray[np.float32]

# What each feature counts for until the log says otherwise, in the order of `History.features`.
CONTENT_PRIOR = (1.0, 0.15, 0.15, 0.4, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
AREA_PRIOR = (0.8, 0.0, 0.1, 0.0, 0.0)
_FORGOTTEN = 0.02
_VISIT_GAP = 6  # slots of silence that end a visit
MOST_CONTENTS, MOST_PAIRS = 250_000, 1_000_000  # past either, the least wanted are forgotten
_SHARE_KEPT = 0.8

# The columns of a content's counts. Exposure is all activity since the content appeared.
_AMOUNT, _SLOTS_ASKED, _EXPOSURE = slice(0, 4), slice(4, 8), slice(8, 12)
_VISITS, _SILENCE, _COLUMNS = 12, 13, 14


class Features(NamedTuple):
    """The inputs of the regression. They are logarithms, so its sum is a product of factors."""

    of_content: Singles  # by content and feature
    of_area: Singles  # by feature, content and area: NumPy is slow along a short last axis


class History:
    """Fading counts of past demand, by content and by area.

    Each count has a column for each of the four `half_lives`, shortest first.
    """

    def __init__(self, slot_seconds: float) -> None:
        self._fade = 0.5 ** (1 / half_lives(slot_seconds))
        self._slot = 0
        self._contents = no_ints()  # those remembered, ascending
        self._counts = np.zeros((0, _COLUMNS))  # by remembered content
        self._area_activity = np.zeros((0, 4))
        self._slots = 0.0
        self._pairs: Longs = np.zeros(0, np.int64)  # of content and area, ascending
        self._pair_amount = np.zeros((0, 4), np.float32)

    @property
    def areas(self) -> int:
        return len(self._area_activity)

    def observe(self, pairs: Longs, amount: Floats, activity: Floats) -> None:
        """Add a slot: its distinct `pairs`, ascending, with an `amount` each."""
        content = split_keys(pairs)[0]
        starts = np.flatnonzero(np.diff(content, prepend=-1))
        asked = self._rows_adding(content[starts])
        counts = self._counts
        counts *= [*self._fade, *self._fade, *self._fade, self._fade[-1], 1]
        counts[asked, _AMOUNT] += np.add.reduceat(amount, starts)[:, None]
        counts[asked, _SLOTS_ASKED] += 1
        counts[:, _EXPOSURE] += activity.sum()
        counts[asked, _VISITS] += counts[asked, _SILENCE] > _VISIT_GAP
        counts[:, _SILENCE] += 1
        counts[asked, _SILENCE] = 1
        earlier = np.pad(self._area_activity, ((0, len(activity) - self.areas), (0, 0)))
        self._area_activity = earlier * self._fade + activity[:, None]
        self._add_pairs(pairs, amount)
        self._slots = self._slots * self._fade[-1] + 1
        self._slot += 1
        if len(self._contents) > MOST_CONTENTS or len(self._pairs) > MOST_PAIRS:
            self._forget_least_popular()

    def forget(self, contents: Ints) -> None:
        self._keep(~np.isin(self._contents, contents))

    def _rows_adding(self, contents: Ints) -> Longs:
        place = np.searchsorted(self._contents, contents)
        new = np.searchsorted(self._contents, contents, side="right") == place
        blank = np.zeros(_COLUMNS)
        blank[_SILENCE] = np.inf
        self._contents = np.insert(self._contents, place[new], contents[new])
        self._counts = np.insert(self._counts, place[new], blank, axis=0)
        return np.searchsorted(self._contents, contents)

    def _forget_least_popular(self) -> None:
        order = np.argsort(-self._popularity(), kind="stable")[: int(_SHARE_KEPT * MOST_CONTENTS)]
        first, stop = self._pair_runs(self._contents)
        kept = np.zeros(len(self._contents), np.bool_)
        kept[order] = np.cumsum((stop - first)[order]) <= _SHARE_KEPT * MOST_PAIRS
        self._keep(kept)

    def _keep(self, kept: Flags) -> None:
        first, stop = self._pair_runs(self._contents)
        pairs = np.repeat(kept, stop - first)
        self._pairs, self._pair_amount = self._pairs[pairs], self._pair_amount[pairs]
        self._contents, self._counts = self._contents[kept], self._counts[kept]

    def _add_pairs(self, pairs: Longs, amount: Floats) -> None:
        self._pair_amount *= self._fade.astype(np.float32)
        if self._slot % 32 == 0:
            alive = self._pair_amount[:, -1] > _FORGOTTEN
            self._pairs, self._pair_amount = self._pairs[alive], self._pair_amount[alive]
        place = np.searchsorted(self._pairs, pairs)
        new = np.searchsorted(self._pairs, pairs, side="right") == place
        self._pair_amount[place[~new]] += amount[~new, None]
        self._pairs = np.insert(self._pairs, place[new], pairs[new])
        self._pair_amount = np.insert(self._pair_amount, place[new], amount[new, None], axis=0)

    def ranking(self) -> Ints:
        """The contents still remembered, roughly from the most wanted to the least."""
        weight = self._popularity()
        alive = np.flatnonzero(weight > _FORGOTTEN)
        return self._contents[alive[np.argsort(-weight[alive], kind="stable")]]

    def _popularity(self) -> Floats:
        lasting = np.sqrt(self._counts[:, _AMOUNT] * self._counts[:, _SLOTS_ASKED])
        return np.asarray(lasting @ [0.0, 1.5, 0.0, 1.0])

    def ceiling(self, contents: Ints) -> Floats:
        """The most that each content is expected to bring in a slot: all that is remembered."""
        return self._counts[np.searchsorted(self._contents, contents), _AMOUNT][:, -1]

    def features(self, contents: Ints) -> Features:
        """The features of `contents`: mostly ratios of recent to usual demand, shrunk towards 1."""
        counts = self._counts[np.searchsorted(self._contents, contents)]
        amount, slots, exposure = (counts[:, part] for part in (_AMOUNT, _SLOTS_ASKED, _EXPOSURE))
        own = self._by_area(contents)
        usual_slot = self._area_activity[:, -1].sum() / self._slots
        long_amount, long_slots = amount[:, -1:], slots[:, -1:]
        grace = min(24.0, self._slots / 4) * usual_slot  # a newcomer's first burst is not its rate
        rate = long_amount * (long_slots / (long_slots + 0.5)) / (exposure[:, -1:] + grace)
        intensity = long_amount / long_slots
        of_content = np.column_stack(
            [
                rate,
                (amount[:, :3] / intensity + 0.5) / (exposure[:, :3] * rate / intensity + 0.5),
                intensity,
                (amount[:, 0] / intensity[:, 0] + 0.5) / (slots[:, 0] + 0.5),
                long_slots,
                counts[:, _VISITS] + 0.3,
                np.count_nonzero(own[-1] > 0.1, axis=1).clip(1),
                counts[:, _SILENCE],
            ]
        )
        return Features(np.log(of_content).astype(np.float32), self._area_features(own, amount))

    def _area_features(self, own: Singles, amount: Floats) -> Singles:
        """How far each area's amounts pass its usual share of the content's."""
        share = self._area_activity / (self._area_activity.sum(0) + 1e-300)
        by_content, by_area = (np.ascontiguousarray(x.T, np.float32) for x in (amount, share))
        expected = by_content[:, :, None] * by_area[:, None]
        lift = (own[-1] + 1) / (expected[-1] + 1)
        features = np.empty((len(AREA_PRIOR), *lift.shape), np.float32)
        features[0] = lift
        features[1] = (own[-1] + 0.2) / (expected[-1] + 0.2)
        for memory in range(3):
            features[2 + memory] = (own[memory] + 0.3) / (expected[memory] * lift + 0.3)
        np.log(features, out=features)
        return features

    def _by_area(self, contents: Ints) -> Singles:
        """The fading amounts by memory, content and area."""
        owner, rows = spread(*self._pair_runs(contents))
        own = np.zeros((4, len(contents) * self.areas), np.float32)
        place = owner * self.areas + split_keys(self._pairs[rows])[1]
        own[:, place] = self._pair_amount.take(rows, axis=0).T
        return own.reshape(4, len(contents), self.areas)

    def _pair_runs(self, contents: Ints) -> tuple[Longs, Longs]:
        """Where each content's pairs start and stop."""
        keys = pair_keys(contents, np.zeros_like(contents))
        return np.searchsorted(self._pairs, keys), np.searchsorted(self._pairs, keys + (1 << 32))
