"""Requests counted by slot, content and area as they stream past."""

from itertools import pairwise

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, Longs, SlotClock, pair_keys, split_keys

_LEAST_TO_MERGE = 1 << 10


class _Tally:
    """Counts by key. New keys wait until they outnumber the old, so merging is cheap overall."""

    def __init__(self) -> None:
        self._keys, self._counts = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._waiting: list[Longs] = []
        self._weighted: list[tuple[Longs, Longs]] = []
        self._waiting_keys = 0

    def add(self, keys: Longs, counts: Longs | None) -> None:
        if counts is None:
            self._waiting.append(keys)
        else:
            self._weighted.append((keys, counts))
        self._waiting_keys += len(keys)
        if self._waiting_keys > max(_LEAST_TO_MERGE, len(self._keys)):
            self.counted()

    def counted(self) -> tuple[Longs, Longs]:
        if self._waiting:
            self.merge(*np.unique(np.concatenate(self._waiting), return_counts=True))
        if self._weighted:
            self.merge(*map(np.concatenate, zip(*self._weighted, strict=True)))
        self._waiting, self._weighted, self._waiting_keys = [], [], 0
        return self._keys, self._counts

    def merge(self, keys: Longs, counts: Longs) -> None:
        keys, counts = np.append(self._keys, keys), np.append(self._counts, counts)
        order = np.argsort(keys, kind="stable")  # linear on two sorted runs
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        self._keys, self._counts = keys[starts], np.add.reduceat(counts[order], starts)


class Groups:
    """Slots are numbered from `origin`, and can be made longer by a whole factor at any time."""

    def __init__(self, slot_seconds: float, origin: float) -> None:
        self.clock = SlotClock(origin, slot_seconds)
        self._tallies: dict[int, _Tally] = {}

    def slots_in_use_with(self, time: Floats) -> int:
        return len(
            self._tallies.keys() | set(pl.Series(self.clock.slots_at(time)).unique().to_list())
        )

    def add(self, time: Floats, content: Ints, area: Ints, weight: Longs | None) -> None:
        """`weight` is how many requests each item stands for; None if all are 1."""
        slots = self.clock.slots_at(time)
        order = np.argsort(slots, kind="stable")
        slots, keys = slots[order], pair_keys(content, area)[order]
        starts = np.flatnonzero(np.diff(slots, prepend=slots[:1] - 1))
        for start, stop in pairwise([*starts.tolist(), len(keys)]):
            tally = self._tallies.setdefault(int(slots[start]), _Tally())
            # A view would keep the whole batch in memory.
            tally.add(
                keys[start:stop].copy(), None if weight is None else weight[order[start:stop]]
            )

    def lengthen(self, slot_seconds: float) -> None:
        factor = round(slot_seconds / self.clock.slot_seconds)
        self.clock = self.clock._replace(slot_seconds=slot_seconds)
        shorter, self._tallies = self._tallies, {}
        while shorter:
            slot, tally = shorter.popitem()
            if (longer := self._tallies.setdefault(slot // factor, tally)) is not tally:
                longer.merge(*tally.counted())

    def drain(self, first: int, last: int) -> tuple[Ints, Ints, Ints, Floats]:
        """The slot (from `first`; -1 outside `first` to `last`), content, area and count."""
        total = sum(len(tally.counted()[0]) for tally in self._tallies.values())
        slots, content, area = (np.empty(total, np.int32) for _ in range(3))
        count, end = np.empty(total), 0
        for slot in sorted(self._tallies):
            keys, counts = self._tallies.pop(slot).counted()
            rows = slice(end, end := end + len(keys))
            slots[rows] = slot - first if first <= slot <= last else -1
            (content[rows], area[rows]), count[rows] = split_keys(keys), counts
        return slots, content, area, count
