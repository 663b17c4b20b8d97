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


class NameTable:
    """Numbers names in the order in which they turn up."""

    def __init__(self) -> None:
        # Polars forgets the categories once no column uses them.
        self._anchor = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def numbers(self, names: pl.Series) -> Ints:
        numbers = names.cast(self._anchor.dtype).to_physical().to_numpy().astype(np.int32)
        self._count = max(self._count, int(numbers.max(initial=-1)) + 1)
        return numbers

    def names(self, numbers: Ints | None = None) -> pl.Series:
        """The names of `numbers`, or else all of them."""
        wanted = pl.Series(np.arange(self._count) if numbers is None else numbers).cast(pl.UInt32)
        return wanted.cat.to(self._anchor.dtype).cast(pl.String)


class Contents(NameTable):
    """The contents as they are met, with the largest size that each source gives them."""

    def __init__(self) -> None:
        super().__init__()
        self.sole_host: str | None = None
        self._largest = np.zeros((len(SizeSource), 0))

    def note_sizes(self, content: Ints, size: Floats, evidence: SizeSource) -> None:
        if len(self) > self._largest.shape[1]:
            self._largest = np.pad(self._largest, ((0, 0), (0, len(self))))
        np.maximum.at(self._largest[evidence], content, np.nan_to_num(size))

    def settle(self) -> tuple[pl.Series, Floats, Ints]:
        """The names in order, their sizes (0 if unknown), and each number's place among them."""
        names, self.sole_host = merge_spellings(self.names())
        place = (names.rank("dense") - 1).to_numpy().astype(np.int32)
        number_at = np.zeros(place.max() + 1, np.int32)
        number_at[place] = np.arange(len(place))
        largest = np.zeros((len(SizeSource), len(number_at)))
        for merged, sizes in zip(largest, self._largest, strict=True):
            np.maximum.at(merged, place, sizes[: len(place)])
        best = np.take_along_axis(largest, (largest > 0).argmax(axis=0)[None], axis=0)[0]
        return names.gather(number_at), best, place
