"""The one interface of a policy: on a problem, in a backtest of a log, and in the live loop.

Cells, contents and areas go by their positions in `caches.site.catalog`.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import InputError, Ints


class Orders(NamedTuple):
    """What a `Policy` tells the caches to do in one slot.

    Cells and contents go by their positions in `caches.site.catalog`. Expiries come first.

    Args:
        fetch: Pairs of `(cell, content)`, each to add a copy or to replace one with a fresh one.
        expire: Pairs of `(cell, content)`, each to drop a copy.

    Example:
        The first cell drops content 7, and fetches contents 2 and 5.

        >>> cacheplan.Orders(fetch=[(0, 2), (0, 5)], expire=[(0, 7)])
        Orders(fetch=[(0, 2), (0, 5)], expire=[(0, 7)])
    """

    fetch: Any = ()
    expire: Any = ()


class Policy:
    """The base class for a caching policy of your own, which does not know the future.

    Subclass it, and give an instance to `solve` as `method`, or to `backtest` in `own`. Under
    `solve`, requests can wait, so each slot calls `observe` and then `decide`. In a backtest they
    are served as they come, so each slot calls `decide` and then `observe`. This class itself is
    a plain LRU cache.

    Attributes:
        eviction: How the cells make room for their misses: `"lru"`, or in a backtest also
            `"gdsf"` or `"s3fifo"`. With None, they store only what the policy fetches.

    Example:
        >>> class FetchWhatIsAsked(cacheplan.Policy):
        ...     eviction = None
        ...
        ...     def observe(self, requests, caches):
        ...         areas = caches.site.catalog.areas
        ...         asked = zip(requests.area, requests.content)
        ...         self.wanted = sorted({(areas[area][0], content) for area, content in asked})
        ...
        ...     def decide(self, caches):
        ...         held = caches.held()
        ...         return cacheplan.Orders(self.wanted, expire=zip(held.cell, held.content))
        >>> problem = cacheplan.generate("paper3", requests=50)
        >>> cacheplan.solve(problem, method=FetchWhatIsAsked()).evaluation.hit_ratio
        1.0
    """

    eviction: str | None = "lru"

    def decide(self, caches: Any) -> Orders:
        """Say what to fetch and what to drop in this slot.

        Args:
            caches: The state of the caches. `caches.slot` is the slot. `caches.held()` has the
                arrays `cell`, `content`, `age` and `hits`, with an entry for each copy.
                `caches.site.catalog` has `cell_names`, `content_names`, `size` and `areas`.

        Returns:
            The `Orders` for the slot. The base class orders nothing.

        Example:
            >>> class RefreshOldCopies(cacheplan.Policy):
            ...     def decide(self, caches):
            ...         held = caches.held()
            ...         return cacheplan.Orders(fetch=held.where(held.age >= 3))
            >>> problem = cacheplan.generate("paper3", requests=50)
            >>> cacheplan.solve(problem, method=RefreshOldCopies()).status
            'finished'
        """
        return Orders()

    def observe(self, requests: Any, caches: Any) -> None:
        """Learn from the requests of one slot. The base class does nothing.

        Args:
            requests: Arrays with an entry for each row of requests. `content` is what was asked
                for. `area` is a position in `caches.site.catalog.areas`, which lists the cells
                that could serve it. A problem adds `count` and `deadline`, and a log adds `time`.
            caches: The state of the caches, as in `decide`.

        Example:
            >>> class Counting(cacheplan.Policy):
            ...     seen = 0
            ...
            ...     def observe(self, requests, caches):
            ...         self.seen += int(requests.count.sum())
            >>> policy = Counting()
            >>> result = cacheplan.solve(cacheplan.generate("paper3", requests=50), method=policy)
            >>> policy.seen
            50
        """

    def forget(self, contents: Ints) -> None:
        """Drop what is remembered of some contents, whose positions will be given to others.

        Only `cacheplan run` calls this, so a policy for `solve` or `backtest` can leave it out.

        Args:
            contents: The positions of those contents.

        Example:
            >>> class Remembering(cacheplan.Policy):
            ...     def __init__(self, seen):
            ...         self.seen = set(seen)
            ...
            ...     def forget(self, contents):
            ...         self.seen.difference_update(contents)
            >>> policy = Remembering([1, 2, 3])
            >>> policy.forget([2])
            >>> policy.seen
            {1, 3}
        """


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
