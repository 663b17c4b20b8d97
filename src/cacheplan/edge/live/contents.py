"""Numbers for the contents of an endless log. Those long out of use are given to new ones."""

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints, no_ints

MOST_CONTENTS = 1_000_000
_FEWEST_TO_SWEEP = 1_000
_GROWTH_BETWEEN_SWEEPS = 1.25
_UNUSED = np.iinfo(np.int64).min


class Contents:
    def __init__(self) -> None:
        self.names = pl.Series("content", [], pl.String)
        self.size: Floats = np.zeros(0)  # the largest shown, or 0
        self._last_slot = np.zeros(0, np.int64)
        self._numbers: dict[str, int] = {}
        self._free: list[int] = []
        self._next_sweep = _FEWEST_TO_SWEEP

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def sweep_is_due(self) -> bool:
        return len(self) >= self._next_sweep

    def note(self, names: pl.Series, sizes: Floats, slot: int) -> Ints:
        """The number of each name. A size is NaN where it is not known."""
        if names.is_empty():
            return no_ints()
        distinct = names.unique(maintain_order=True).to_list()
        if new := [name for name in distinct if name not in self._numbers]:
            self._add(new)
        own = [self._numbers[name] for name in distinct]
        numbers: Ints = names.replace_strict(distinct, own, return_dtype=pl.Int32).to_numpy()
        self._last_slot[own] = slot
        np.fmax.at(self.size, numbers, sizes)
        return numbers

    def sweep(self, held: Ints, first_slot: int) -> Ints:
        """Free the numbers that are neither held nor asked for since `first_slot`.

        Past the limit, the least recently asked for go as well.
        """
        used = np.flatnonzero(self._last_slot != _UNUSED)
        wanted = (self._last_slot[used] >= first_slot) | np.isin(used, held)
        by_recency = used[wanted][np.argsort(-self._last_slot[used[wanted]], kind="stable")]
        freed = np.concatenate([used[~wanted], by_recency[MOST_CONTENTS:]]).astype(np.int32)
        for name in self.names.gather(freed):
            del self._numbers[name]
        self._last_slot[freed], self.size[freed] = _UNUSED, 0
        self._free += freed.tolist()
        # A column of text keeps the bytes of the names that were overwritten, until it is rebuilt.
        self.names = pl.Series("content", self.names.to_list(), pl.String)
        self._next_sweep = max(_FEWEST_TO_SWEEP, int(len(self) * _GROWTH_BETWEEN_SWEEPS))
        return freed

    def _add(self, names: list[str]) -> None:
        reused = sorted(self._free.pop() for _ in range(min(len(names), len(self._free))))
        first, added = len(self.size), names[len(reused) :]
        numbers = [*reused, *range(first, first + len(added))]
        self._numbers.update(zip(names, numbers, strict=True))
        if reused:
            self.names = self.names.clone().scatter(reused, names[: len(reused)])
        if added:
            self.names = pl.concat([self.names, pl.Series("content", added)], rechunk=True)
            self.size = np.pad(self.size, (0, len(added)))
            self._last_slot = np.pad(self._last_slot, (0, len(added)))
