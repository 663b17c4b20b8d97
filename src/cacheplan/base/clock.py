"""The slot clock, which turns times into slots and slots into times."""

from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

import numpy as np

from cacheplan.base.arrays import Floats, Longs

_SLOT_DECIMALS = 9  # hides the binary error in 0.3 s / 0.1 s


class SlotClock(NamedTuple):
    """Slots of equal length from `start`. Times are in seconds since the epoch."""

    start: float
    slot_seconds: float
    zone: tzinfo = UTC  # in which `time_of` shows times

    def start_of(self, slot: int) -> float:
        """The time at which `slot` starts."""
        return self.start + slot * self.slot_seconds

    def time_of(self, slot: int) -> datetime:
        """The date and time at which `slot` starts. Slots keep their length when clocks change."""
        return datetime.fromtimestamp(self.start_of(slot), self.zone)

    def slot_at(self, time: float) -> int:
        """The slot that `time` falls in, which is negative before the start."""
        return int((time - self.start) // self.slot_seconds)

    def slots_at(self, times: Floats) -> Longs:
        """The slot that each of `times` falls in."""
        return ((times - self.start) // self.slot_seconds).astype(np.int64)

    def positions(self, times: Floats) -> Floats:
        """How many slots after the start each time is: 2.5 is the middle of slot 2.

        It is for times that people wrote, so one within rounding of a boundary is put on it.
        """
        seconds = (times - self.start).round(6)
        positions: Floats = (seconds / self.slot_seconds).round(_SLOT_DECIMALS)
        return positions


def clock_of(start: datetime | None, slot_seconds: float | None) -> SlotClock | None:
    """The clock of a problem, if it has both a start and a length of slot."""
    if not (start and slot_seconds):
        return None
    return SlotClock(start.timestamp(), slot_seconds, start.tzinfo or UTC)
