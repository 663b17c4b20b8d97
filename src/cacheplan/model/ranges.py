"""Loops over ragged data, as array operations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def spread(
    start: NDArray[Any] | int, stop: NDArray[Any]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """`(k, value)` for each k, and each value in `range(start[k], stop[k])`."""
    stop = stop.astype(np.int64)
    length = np.maximum(stop - start, 0)
    owner = np.repeat(np.arange(len(length)), length)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(length))[owner]


def run_starts(*columns: NDArray[Any]) -> NDArray[np.bool_]:
    """Marks the first row, and each row that differs from the one before it."""
    starts = np.ones(len(columns[0]), np.bool_)
    starts[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return starts
