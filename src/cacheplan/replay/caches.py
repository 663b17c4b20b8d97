"""All cells of a site, simulated. Every policy is served, aged and charged by this same code."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, InputError, Ints, no_ints
from cacheplan.logs import Catalog
from cacheplan.model import CAPACITY_TOLERANCE, pack_areas
from cacheplan.online import Orders, Policy, checked_pairs
from cacheplan.replay.kernels import slotted
from cacheplan.replay.kernels.eviction import RULES
from cacheplan.replay.kernels.homes import cell_salts
from cacheplan.replay.kernels.store import CELL, COPY, FREE, NONE, QUEUE, SHARED, Store, rehash
from cacheplan.replay.ledger import SlotTotals
from cacheplan.replay.slotted_trace import SlotRequests
from cacheplan.scenario import SiteConfig

MOST_GHOSTS = 500_000  # in all cells together
_FIRST_RECORDS = 256
_LONG_AGO = -(2**31)


@dataclass(eq=False)
class Site:
    """The caches' configuration, and the contents and areas that are known so far.

    A live loop replaces `catalog` as contents and areas appear. The cells stay the same.
    """

    config: SiteConfig
    catalog: Catalog

    @property
    def cells(self) -> int:
        return len(self.catalog.cell_names)


class Copies(NamedTuple):
    """Copies in the caches, as arrays with one item for each copy, the oldest first."""

    cell: Ints
    content: Ints
    age: Ints  # in slots
    fetched: Floats  # epoch seconds
    hits: Ints
    last_hit: Ints  # a slot, or -1

    def where(self, chosen: Any) -> Ints:
        """The chosen copies as rows of `(cell, content)`."""
        return np.column_stack([self.cell[chosen], self.content[chosen]])


NO_COPIES = Copies(no_ints(), no_ints(), no_ints(), np.zeros(0), no_ints(), no_ints())


class Caches:
    """The simulated caches of a site, which advance one slot at a time.

    In each slot, call `obey` with a policy's orders if there are any, and then `serve`.
    """

    def __init__(self, site: Site, eviction: str | None, share_of_room: float = 1.0) -> None:
        self.site = site
        self.slot = 0  # the coming one
        self.latest = SlotTotals()  # what the last slot served and cost
        self._share_of_room = share_of_room
        self._areas = pack_areas([])
        self._fetches: tuple[float, float] | None = None  # size and cost, once the slot is open
        self._reset(eviction)

    @property
    def time(self) -> float:
        """When the coming slot starts, in epoch seconds."""
        return self.site.config.start + self.slot * self.site.config.slot_seconds

    def held(self) -> Copies:
        """The copies that can serve in the coming slot."""
        return self._copies(live=True)

    def expiring(self) -> Copies:
        """The copies whose last slot has just ended."""
        return self._copies(live=False)

    def obey(self, orders: Orders) -> Orders:
        """Carry out orders at the start of a slot, and return those that were carried out.

        A fetch that does not fit the backhaul or the room is left out.
        """
        fetch, expire = map(self._checked, orders)
        self._set_limits()
        fetched, expired = np.zeros(len(fetch), np.bool_), np.zeros(len(expire), np.bool_)
        slotted.clear(self._store, self._first_live_slot(), expire, expired)
        cells = self._store.cells
        cells["drawn"] = 0
        if len(fetch):
            self._reserve(len(fetch))
            size = self.site.catalog.size
            slotted.fetch(self._store, fetch, _plain(size), self.slot, self.time, fetched)
        self._fetches = float(cells["drawn"].sum()), float(cells["drawn"] @ cells["update_price"])
        return Orders(fetch[fetched], expire[expired])

    def serve(self, batch: SlotRequests) -> Flags:
        """Serve a slot's requests, mark the misses, and move on to the next slot."""
        if self._fetches is None:
            self.obey(Orders())
        assert self._fetches
        catalog = self.site.catalog
        if len(self._areas[0]) != len(catalog.areas) + 1:
            self._areas = pack_areas(catalog.areas)
        time, content, area = map(_plain, (batch.time, batch.content, batch.area))
        requests = slotted.Requests(time, content, area, _plain(catalog.size), *self._areas)
        missed, tally = np.zeros(len(batch.content), np.bool_), np.zeros(1, slotted.TALLY)
        row = slotted.serve(self._store, requests, 0, self.slot, missed, tally)
        while row < len(missed):
            self._reserve(1)
            row = slotted.serve(self._store, requests, row, self.slot, missed, tally)
        peak = float(self._store.cells["drawn"].max())
        self.latest = SlotTotals._make((len(missed), *tally.item(), *self._fetches, peak))
        self.slot, self._fetches = self.slot + 1, None
        return missed

    def restore(self, copies: Copies, eviction: str | None) -> None:
        """Start again from `copies`, under `eviction`. What the old rule had learnt is lost."""
        records = np.zeros(len(copies.cell), COPY)
        for name in ("cell", "content", "hits", "last_hit"):
            records[name] = getattr(copies, name)
        records["slot"], records["time"] = self.slot - copies.age, copies.fetched
        records["size"] = self.site.catalog.size[copies.content]
        self._reset(eviction)
        self._reserve(len(records))
        slotted.restore(self._store, records[np.argsort(records["slot"], kind="stable")])

    def forget(self, contents: Ints) -> None:
        """Drop these contents' copies, between slots."""
        for copies in (self.expiring(), self.held()):
            unwanted = copies.where(np.isin(copies.content, contents))
            expired = np.zeros(len(unwanted), np.bool_)
            slotted.clear(self._store, _LONG_AGO, self._checked(unwanted), expired)

    def _reset(self, eviction: str | None) -> None:
        if eviction not in RULES:
            raise InputError(f"eviction is {eviction!r}; use one of {', '.join(map(repr, RULES))}")
        self.eviction, count = eviction, self.site.cells
        cells, queues, shared = (
            np.zeros(count, CELL),
            np.zeros((count, 3), QUEUE),
            np.zeros(1, SHARED),
        )
        cells["salt"], cells["heap"] = cell_salts(count), NONE
        queues["first"] = queues["last"] = shared["oldest"] = shared["newest"] = NONE
        shared["rule"], shared["most_ghosts"] = RULES.index(eviction), MOST_GHOSTS // count
        self._store = Store(np.zeros(0, COPY), np.zeros(0, np.int32), cells, queues, shared)
        self._reserve(_FIRST_RECORDS)
        self._set_limits()

    def _set_limits(self) -> None:
        limits, cells = self.site.config.limits_and_prices(self.slot), self._store.cells
        cells["capacity"] = limits.cache_capacity * self._share_of_room
        cells["limit"] = cells["capacity"] * (1 + CAPACITY_TOLERANCE)
        cells["backhaul"] = limits.backhaul_capacity * (1 + CAPACITY_TOLERANCE)
        cells["update_price"], cells["cloud_price"] = limits.update_price, limits.cloud_price

    def _reserve(self, count: int) -> None:
        """Grow the pool of records, if it has fewer than `count` unused ones."""
        store = self._store
        needed = count + int(store.cells["copies"].sum() + store.queues["count"][:, -1].sum())
        if needed <= len(store.copies):
            return
        copies = np.zeros(max(needed, len(store.copies) * 3 // 2), COPY)
        copies["place"] = FREE
        copies[: len(store.copies)] = store.copies
        buckets = np.full(2 << len(copies).bit_length(), NONE, np.int32)
        self._store = store._replace(copies=copies, buckets=buckets)
        rehash(self._store)

    def _first_live_slot(self) -> int:
        max_age = self.site.config.max_age
        return _LONG_AGO if max_age is None else self.slot - max_age

    def _copies(self, *, live: bool) -> Copies:
        numbers = np.empty(self._store.cells["copies"].sum(), np.int32)
        slotted.list_copies(self._store, numbers)
        records = self._store.copies
        numbers = numbers[(records["slot"][numbers] >= self._first_live_slot()) == live]
        fields = "cell", "content", "slot", "time", "hits", "last_hit"
        cell, content, slot, *use = (records[name][numbers] for name in fields)
        return Copies(cell, content, self.slot - slot, *use)

    def _checked(self, rows: Any) -> Ints:
        """Check a policy's rows of `(cell, content)`, since kernels do not check their indices."""
        return checked_pairs(rows, self.site.cells, len(self.site.catalog.size))


def _plain(array: Any) -> Any:
    """A writable, contiguous array. For any other, Numba would compile a kernel again."""
    return np.require(array, requirements=["C", "W"])


class Simulation:
    """A policy and its caches, kept in step.

    In each slot, call `decide` and then `observe`. To let the policy only learn from a slot, leave
    `decide` out. A live loop sends the orders on to the real servers too.
    """

    def __init__(self, site: Site, policy: Policy) -> None:
        self.site, self.policy = site, policy
        self.caches = Caches(site, policy.eviction)

    def decide(self) -> Orders:
        """The orders for the coming slot that fit its limits, as arrays of (cell, content)."""
        return self.caches.obey(self.policy.decide(self.caches))

    def observe(self, batch: SlotRequests) -> None:
        """Serve a slot's requests, and show them to the policy."""
        self.caches.serve(batch)
        self.policy.observe(batch, self.caches)
        if self.policy.eviction != self.caches.eviction:
            self.caches.restore(self.caches.held(), self.policy.eviction)

    def forget(self, contents: Ints) -> None:
        """Forget these contents between slots, so that others can take their numbers."""
        self.caches.forget(contents)
        self.policy.forget(contents)
