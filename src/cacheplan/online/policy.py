"""The one interface of a policy: on a problem, in a backtest of a log, and in the live loop.

Cells, contents and areas go by their positions in `caches.site.catalog`.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import InputError, Ints


class Orders(NamedTuple):
    """What a policy does in one slot, each as rows of `(cell, content)`. Expiries come first."""

    fetch: Any = ()  # to add a copy, or to replace one with a fresh one
    expire: Any = ()


class Policy:
    """What caches do without knowing the future. This base class is a plain LRU cache.

    Subclass it, and give an instance to `solve(problem, method=...)` or `backtest(own=...)`.
    Under `solve`, requests can wait, so a slot is `observe` and then `decide`. In a backtest they
    are served as they come, so a slot is `decide` and then `observe`.
    """

    # How the cells treat misses: "lru", "gdsf", "s3fifo", or None to store only what is fetched.
    eviction: str | None = "lru"

    def decide(self, caches: Any) -> Orders:
        """Say what to fetch and what to drop in the slot `caches.slot`."""
        return Orders()

    def observe(self, requests: Any, caches: Any) -> None:
        """Learn from one slot's requests."""

    def forget(self, contents: Ints) -> None:
        """Forget these contents, whose numbers will be reused. Only the live loop calls this."""


def checked_pairs(rows: Any, cells: int, contents: int) -> Ints:
    """One half of a policy's `Orders` as an array of `(cell, content)`, all within range."""
    if isinstance(rows, Iterable) and not hasattr(rows, "shape"):
        rows = list(rows)
    try:
        table = np.asarray(rows)
    except ValueError:  # The rows differ in length.
        table = np.array([None])
    if not table.size:
        return np.zeros((0, 2), np.int32)
    if table.shape[1:] != (2,) or table.dtype.kind not in "iu":
        raise InputError("orders must be rows of (cell, content), both as positions")
    if np.count_nonzero(outside := (table < 0) | (table >= (cells, contents))):
        raise InputError(
            f"the order {tuple(table[outside.any(axis=1)][0].tolist())} is outside the "
            f"{cells:,} cells and {contents:,} contents; give (cell, content)"
        )
    return np.ascontiguousarray(table, np.int32)
