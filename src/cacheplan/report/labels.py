"""A problem's sizes, times and ages in the units that its reader thinks in."""

from dataclasses import dataclass
from datetime import datetime
from math import ceil

import numpy as np

from cacheplan.base import (
    DAY,
    clock_of,
    counted,
    format_amount,
    format_cost,
    format_duration,
    format_rounded,
    parse_duration,
)
from cacheplan.model import Problem

# A problem does not record the unit of its sizes. Whole numbers this large are taken for bytes.
_LEAST_BYTES = 10_000
_ROUND_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10_080)
_ROUND_COUNTS = (1, 2, 3, 4, 6, 12, 24)


@dataclass(frozen=True)
class Labels:
    """Writes sizes, durations and times for one page."""

    in_bytes: bool
    slots: int
    slot_seconds: float | None
    start: datetime | None  # None unless every slot has a time on the clock

    @classmethod
    def of(cls, problem: Problem) -> "Labels":
        size = problem.arrays.size
        in_bytes = bool(size.max(initial=0) >= _LEAST_BYTES and np.all(size % 1 == 0))
        start, seconds = problem.start, problem.slot_seconds
        on_clock = start and seconds and _fits_calendar(start, seconds * problem.slots)
        return cls(in_bytes, problem.slots, seconds, start if on_clock else None)

    def size(self, size: float) -> str:
        return format_amount(size, self.in_bytes, noun="")

    def size_expression(self, value: str) -> str:
        """A Vega expression that writes `value` as `size` does."""
        if self.in_bytes:
            return f"replace(format({value}, '.3~s'), /([a-zA-Z]?)$/, ' $1B')"
        return f"format({value}, ',.6~r')"

    def pricing_unit(self, capacity: float) -> tuple[float, str]:
        """The size by which to quote prices for a capacity of this order, and its name."""
        if not self.in_bytes:
            return 1.0, "unit"
        units = ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"))
        return next((unit for unit in units if capacity >= unit[0]), (1e3, "kB"))

    def duration(self, slots: float) -> str:
        if self.slot_seconds:
            return format_duration(slots * self.slot_seconds)
        return counted(slots, "slot")

    def ages(self, least: int, most: int) -> str:
        """The name of a range of ages, such as `2 to 4 h`."""
        if most == 0:
            return "Fresh"
        if least == most:
            return self.duration(most)
        length, _ = self._unit_for(most)
        return f"{format_cost(least / length, 3)} to {self.duration(most)}"

    def duration_expression(self, slots: str) -> str:
        """A duration, as a Vega expression of `slots`."""
        if not self.slot_seconds:
            return f"format({slots}, ',') + ({slots} === 1 ? ' slot' : ' slots')"
        length, unit = self._unit_for(1)
        return f"format({slots} / {length}, ',.4~r') + ' {unit}'"

    @property
    def time_title(self) -> str:
        return f"Time ({self.start:%Z})" if self.start else "Slot"

    def round_step(self, columns: int, most: int, span: int = 1) -> int:
        """A step that cuts `columns` of `span` slots into `most` parts or fewer, at round times."""
        least = ceil(columns / most)
        seconds = span * (self.slot_seconds or 0)
        timed = [60 * minutes / seconds for minutes in _ROUND_MINUTES] if seconds else []
        steps = (*timed, *_ROUND_COUNTS, least)
        return next(int(step) for step in steps if step % 1 == 0 and least <= step <= 3 * least)

    def tick(self, slot: int) -> str:
        """A slot's short name, for an axis."""
        time = self._time(slot)
        if time is None or self.slot_seconds is None:
            return f"{slot:,}"
        if self.slot_seconds >= DAY or f"{time:%H%M%S}" == "000000":
            return f"{time.day} {time:%b}"
        day = f"{time:%a} " if self.slots * self.slot_seconds > 2 * DAY else ""
        return day + self._clock(time)

    def when(self, first: int, last: int) -> str:
        """The full name of a run of slots."""
        slots = f"slot {first:,}" if first == last else f"slots {first:,} to {last:,}"
        return f"{self.date(first)} ({slots})" if self.start else slots

    def date(self, slot: int) -> str:
        time = self._time(slot)
        return f"{time.day} {time:%b %Y}, {self._clock(time)}" if time else ""

    def _unit_for(self, slots: int) -> tuple[float, str]:
        """The unit in which `duration` writes `slots`: its length in slots, and its name."""
        unit = self.duration(slots).split()[-1]
        return parse_duration(f"1{unit}") / self.slot_seconds if self.slot_seconds else 1, unit

    def _time(self, slot: int) -> datetime | None:
        clock = clock_of(self.start, self.slot_seconds)
        return clock.time_of(slot) if clock else None

    def _clock(self, time: datetime) -> str:
        return f"{time:%H:%M:%S}" if (self.slot_seconds or 0) % 60 else f"{time:%H:%M}"


def rough(estimate: float) -> str:
    """An estimate to two significant figures, which is all that it deserves."""
    return format_rounded(float(f"{estimate:.2g}"))


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _fits_calendar(start: datetime, seconds: float) -> bool:
    return seconds < (datetime.max - start.replace(tzinfo=None)).total_seconds()
