"""Content names as numbers, and the size of each content."""

from enum import IntEnum

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints
from cacheplan.logs.urls import merge_spellings


class SizeSource(IntEnum):
    """What a size is known from, best first."""

    USED_ROW = 0
    SKIPPED_ROW = 1  # for its time or its client
    VIEWING = 2  # the sum of its ranges


class Contents:
    def __init__(self) -> None:
        # Polars forgets the categories once no column uses them.
        self._anchor = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._count = 0
        self.sole_host: str | None = None
        self._largest = np.zeros((len(SizeSource), 0))

    def numbers(self, names: pl.Series) -> Ints:
        numbers = names.cast(self._anchor.dtype).to_physical().to_numpy().astype(np.int32)
        self._count = max(self._count, int(numbers.max(initial=-1)) + 1)
        if self._count > self._largest.shape[1]:
            self._largest = np.pad(self._largest, ((0, 0), (0, self._count)))
        return numbers

    def note_sizes(self, content: Ints, size: Floats, evidence: SizeSource) -> None:
        np.maximum.at(self._largest[evidence], content, np.nan_to_num(size))

    def settle(self) -> tuple[pl.Series, Floats, Ints]:
        """The names in order, their sizes (0 if unknown), and each number's place among them."""
        numbers = pl.int_range(self._count, dtype=pl.UInt32, eager=True)
        names, self.sole_host = merge_spellings(numbers.cat.to(self._anchor.dtype).cast(pl.String))
        place = (names.rank("dense") - 1).to_numpy().astype(np.int32)
        number_at = np.zeros(place.max() + 1, np.int32)
        number_at[place] = np.arange(len(place))
        largest = np.zeros((len(SizeSource), len(number_at)))
        for merged, sizes in zip(largest, self._largest, strict=True):
            np.maximum.at(merged, place, sizes[: len(place)])
        best = np.take_along_axis(largest, (largest > 0).argmax(axis=0)[None], axis=0)[0]
        return names.gather(number_at), best, place
