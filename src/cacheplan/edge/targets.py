"""What a plan wants a cell to hold in a slot, and whether a copy found there will do."""

import hashlib
import math
import re
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from cacheplan.edge.keys import ANY_HOST, Key, UnusableName, key_of
from cacheplan.model.problem import Problem, staleness_cost
from cacheplan.model.stays import Stays, stays_of
from cacheplan.model.table import Table


class Stamp(NamedTuple):
    """Stored with each copy: the plan and slot that fetched it, and when."""

    plan: str
    slot: int
    time: float

    @property
    def text(self) -> str:
        return f"{self.plan} {self.slot} {self.time!r}"

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        match = re.fullmatch(r"(\w+) (\d+) (\d+\.\d+)", text or "")
        return cls(match[1], int(match[2]), float(match[3])) if match else None


class Timeline(NamedTuple):
    """Slots on the clock, in seconds since the epoch."""

    start: float
    slot_seconds: float

    def start_of(self, slot: int) -> float:
        return self.start + slot * self.slot_seconds

    def slot_at(self, time: float) -> int:
        return math.floor((time - self.start) / self.slot_seconds)


class Copy(NamedTuple):
    content: str
    size: float
    fetch_slot: int


@dataclass(frozen=True)
class Target:
    """One cell in one slot."""

    cell: str
    slot: int
    copies: dict[Key, Copy]
    unusable: dict[str, str]  # why each content that has no key has none
    backhaul_capacity: float
    plan: str
    live: Timeline | None  # given when the clock is in this slot

    def fetched_since(self, stamp: Stamp, slot: int) -> bool:
        if stamp.plan == self.plan and slot <= stamp.slot <= self.slot:
            return True
        return self.live is not None and stamp.time >= self.live.start_of(slot)

    def accepts(self, copy: Copy, stamp: Stamp) -> bool:
        """Whether the copy with `stamp` is as fresh as the plan counts on."""
        # Off the clock, another plan's slots say nothing of age: the problem's word stands.
        trusted = copy.fetch_slot < 0 and stamp.plan != self.plan and self.live is None
        return trusted or self.fetched_since(stamp, copy.fetch_slot)


class Targets:
    """A feasible plan, indexed by cell."""

    def __init__(self, problem: Problem, plan: pl.DataFrame, path_scope: str = ANY_HOST) -> None:
        self.slots = problem.slots
        self.cells: list[str] = problem.arrays.cell_names.to_list()
        self.timeline = None
        if problem.start and problem.slot_seconds:
            self.timeline = Timeline(problem.start.timestamp(), problem.slot_seconds)
        self._problem = problem
        self._path_scope = path_scope
        stays = stays_of(problem, Table(plan, "plan"))
        self._stays = stays.take(np.lexsort((stays.fetch_slot, stays.content, stays.cell)))
        self._numbers = {cell: number for number, cell in enumerate(self.cells)}
        self._first_stay = np.searchsorted(self._stays.cell, np.arange(len(self.cells) + 1))
        self._plan = _fingerprint(problem, self._stays, self.timeline)

    def of(self, cell: str, slot: int, now: float) -> Target:
        number = self._numbers[cell]
        copies, unusable = self._by_key(self._servable_stays(number, slot))
        live = self.timeline if self.timeline and self.timeline.slot_at(now) == slot else None
        capacity = float(self._problem.arrays.backhaul_capacity[number])
        return Target(cell, slot, copies, unusable, capacity, self._plan, live)

    def held_before(self, cell: str, slot: int) -> dict[Key, Copy]:
        arrays, number = self._problem.arrays, self._numbers[cell]
        if slot:
            return self._by_key(self._servable_stays(number, slot - 1))[0]
        fetched = -arrays.initial_age
        initial = Stays(arrays.initial_cell, arrays.initial_content, fetched, fetched)
        return self._by_key(initial.take(initial.cell == number))[0]

    def _by_key(self, stays: Stays) -> tuple[dict[Key, Copy], dict[str, str]]:
        arrays = self._problem.arrays
        copies: dict[Key, Copy] = {}
        unusable: dict[str, str] = {}
        names, sizes = arrays.content_names.gather(stays.content), arrays.size[stays.content]
        for copy in map(Copy, names.to_list(), sizes.tolist(), stays.fetch_slot.tolist()):
            try:
                key = key_of(copy.content, self._path_scope)
            except UnusableName as error:
                unusable[copy.content] = str(error)
                continue
            # Names that share a URL share a copy, as fresh as the most demanding one asks.
            if key not in copies or copies[key].fetch_slot < copy.fetch_slot:
                copies[key] = copy
        return copies, unusable

    def _servable_stays(self, cell: int, slot: int) -> Stays:
        problem = self._problem
        stays = self._stays.take(np.arange(*self._first_stay[cell : cell + 2]))
        stays = stays.take((stays.fetch_slot <= slot) & (slot <= stays.last_slot))
        # The model sends a request to the cloud rather than to a copy that is too stale. Varnish
        # serves whatever it holds, so such a copy has to go.
        age = slot - stays.fetch_slot
        cloud = staleness_cost(problem, stays.content, np.zeros_like(age))
        cloud = cloud + problem.cloud_price * problem.arrays.size[stays.content]
        return stays.take(staleness_cost(problem, stays.content, age) <= cloud)


def _fingerprint(problem: Problem, stays: Stays, timeline: Timeline | None) -> str:
    """The same on any machine. Demand counts, as the next horizon may get the same stays."""
    arrays = problem.arrays
    digest = hashlib.sha256(repr((problem.slots, timeline and [*map(float, timeline)])).encode())
    for column in (*stays, arrays.request_content, arrays.request_slot, arrays.request_count):
        digest.update(np.ascontiguousarray(column).data)
    return digest.hexdigest()[:16]
