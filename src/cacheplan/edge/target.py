"""What one cell should hold in one slot, and whether a copy found there will do."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

from cacheplan.base import SlotClock
from cacheplan.edge.keys import Key, UnusableName, key_of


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
    live: SlotClock | None  # given when the clock is in this slot
    before: Callable[[], dict[Key, Copy]]  # what a server that kept up holds as the slot starts

    def fetched_since(self, stamp: Stamp, slot: int) -> bool:
        if stamp.plan == self.plan and slot <= stamp.slot <= self.slot:
            return True
        return self.live is not None and stamp.time >= self.live.start_of(slot)

    def accepts(self, copy: Copy, stamp: Stamp) -> bool:
        """Whether the copy with `stamp` is as fresh as the plan counts on."""
        # Off the clock, another plan's slots say nothing of age: the problem's word stands.
        trusted = copy.fetch_slot < 0 and stamp.plan != self.plan and self.live is None
        return trusted or self.fetched_since(stamp, copy.fetch_slot)


def by_key(named: Iterable[Copy], site: Key) -> tuple[dict[Key, Copy], dict[str, str]]:
    """The `copies` and `unusable` of a target."""
    copies: dict[Key, Copy] = {}
    unusable: dict[str, str] = {}
    for copy in named:
        try:
            key = key_of(copy.content, site)
        except UnusableName as error:
            unusable[copy.content] = str(error)
            continue
        # Names that share a URL share a copy, as fresh as the most demanding one asks.
        if key not in copies or copies[key].fetch_slot < copy.fetch_slot:
            copies[key] = copy
    return copies, unusable
