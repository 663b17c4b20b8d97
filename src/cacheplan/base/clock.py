"""Slots as times."""

from datetime import datetime, timedelta
from typing import NamedTuple

import polars as pl

from cacheplan.base.arrays import Floats

_ISO = (
    r"^(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2})"
    r"(?:[Tt ]+(?P<minute>[0-9]{1,2}:[0-9]{2})(?P<second>:[0-9]{2}(?:\.[0-9]+)?)?"
    r" ?(?P<zone>[Zz]|UTC|[+-][0-9]{2}(?::?[0-9]{2})?)?)?$"
)
_SLOT_DECIMALS = 9  # hides the binary error in 0.3 s / 0.1 s


class Clock(NamedTuple):
    start: datetime
    slot_seconds: float

    def time_of(self, slot: int) -> datetime:
        """In the zone of `start`. Slots keep their length when the clocks change."""
        seconds = self.start.timestamp() + slot * self.slot_seconds
        return datetime.fromtimestamp(seconds, self.start.tzinfo)

    def positions(self, text: pl.Series) -> Floats:
        """How many slots after `start` each ISO 8601 time is; NaN for other text.

        A time that names no zone has the offset that `start` has.
        """
        part = text.str.strip_chars().str.extract_groups(_ISO).struct.field
        minutes = (self.start.utcoffset() or timedelta()) // timedelta(minutes=1)
        own_zone = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
        zone = part("zone").str.replace("[Zz]|UTC", "+00").fill_null(own_zone)
        wall = part("minute").fill_null("00:00") + part("second").fill_null(":00")
        times = (part("date") + "T" + wall + zone).str.to_datetime(
            "%Y-%m-%dT%H:%M:%S%.f%#z", time_unit="us", strict=False
        )
        micros = times.dt.epoch("us") - round(self.start.timestamp() * 1e6)
        slots: Floats = micros.to_numpy() / 1e6 / self.slot_seconds
        return slots.round(_SLOT_DECIMALS)


def clock_of(start: datetime | None, slot_seconds: float | None) -> Clock | None:
    return Clock(start, slot_seconds) if start and slot_seconds else None
