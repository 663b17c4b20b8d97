"""From what the simulated caches did, by number, to what the real servers must do, by URL."""

import secrets
from collections.abc import Iterator

import numpy as np

from cacheplan.base import Ints
from cacheplan.edge.keys import Key
from cacheplan.edge.live.worker import Work
from cacheplan.edge.target import Copy, Target, by_key
from cacheplan.replay import Caches, Copies, Orders


class OrdinaryCopies:
    """For a policy whose cells store their own misses: each slot's fetches and expiries."""

    def __init__(self, caches: Caches, site: Key) -> None:
        self._caches, self._site = caches, site
        self._lapsed: list[list[Copy]] = [[] for _ in range(caches.site.cells)]

    def note_copies(self) -> None:
        """Before each slot. A real server keeps a copy past its last slot, unless told not to."""
        expiring = _of_copies(self._caches, self._caches.expiring())
        for lapsed, more in zip(self._lapsed, expiring, strict=True):
            lapsed += more

    def work(self, orders: Orders) -> Iterator[Work]:
        expire, fetch = (_by_cell(self._caches, *rows.T) for rows in (orders.expire, orders.fetch))
        for lapsed, expired, fetched in zip(self._lapsed, expire, fetch, strict=True):
            fetches = dict.fromkeys(by_key(fetched, self._site)[0], True)
            expiries = by_key(expired + lapsed, self._site)[0]
            lapsed.clear()
            yield fetches | {key: False for key in expiries if key not in fetches}


class PlannedCopies:
    """For a policy whose cells hold nothing else: each slot's whole state, as for a fixed plan."""

    def __init__(self, caches: Caches, site: Key) -> None:
        self._caches, self._site = caches, site
        self._run = secrets.token_hex(8)
        self._before: list[list[Copy]] | None = None

    def note_copies(self) -> None:
        """Before each slot. The first after the last decision shows what that left behind."""
        if self._before is None:
            kinds = self._caches.expiring(), self._caches.held()
            expiring, held = (_of_copies(self._caches, copies) for copies in kinds)
            self._before = [old + young for old, young in zip(expiring, held, strict=True)]

    def work(self, orders: Orders) -> Iterator[Work]:
        before, self._before = self._before, None
        assert before is not None
        for cell, held in enumerate(_of_copies(self._caches, self._caches.held())):
            yield self._target(cell, held, before[cell])

    def _target(self, cell: int, held: list[Copy], before: list[Copy]) -> Target:
        slot, config = self._caches.slot, self._caches.site.config
        return Target(
            self._caches.site.catalog.cell_names[cell],
            slot,
            *by_key(held, self._site),
            backhaul_capacity=float(config.terms(slot).backhaul_capacity[cell]),
            plan=self._run,
            live=config.clock,
            before=lambda: by_key(before, self._site)[0],
        )


def _of_copies(caches: Caches, copies: Copies) -> list[list[Copy]]:
    return _by_cell(caches, copies.cell, copies.content, copies.age)


def _by_cell(caches: Caches, cell: Ints, content: Ints, age: Ints | int = 0) -> list[list[Copy]]:
    catalog = caches.site.catalog
    by_cell: list[list[Copy]] = [[] for _ in catalog.cell_names]
    names, sizes = catalog.content_names.gather(content), catalog.size[content].tolist()
    slots = np.broadcast_to(caches.slot - age, cell.shape).tolist()
    for number, copy in zip(cell.tolist(), map(Copy, names, sizes, slots), strict=True):
        by_cell[number].append(copy)
    return by_cell
