"""Capacities and prices by time of day. A slot takes those that hold at the moment it starts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from cacheplan.base import (
    DAY,
    HOUR,
    Flags,
    Floats,
    InputError,
    fixed_offset,
    format_duration,
    run_starts,
)
from cacheplan.model import LimitsAndPrices

MOST_WINDOWS = 250_000  # an hourly tariff for each of the most cells

# A workbook's times of day come with the date from which it counts.
_TIME_OF_DAY = re.compile(
    r"(?:(?:1899-12-3[01]|1900-01-01) )?([0-9]{1,2})(?:[:.h]([0-5][0-9])(?::([0-5][0-9]))?|h)?"
    r"(?:\s*([ap])\.?m\.?)?"
)
_ANY_DATE = 1_700_000_000  # clocks change by whole hours, or at least by quarters


class Window(NamedTuple):
    """A part of each day, with the capacities and prices that hold in it.

    It lasts from `start` up to `end`, in seconds after midnight, and may run past midnight.
    """

    start: int
    end: int
    overrides: Mapping[str, float]
    cell: str | None = None  # None is all cells

    @property
    def seconds(self) -> int:
        return (self.end - self.start) % DAY or DAY

    def covers(self, time_of_day: Floats) -> Flags:
        """Marks the times of day that lie in this window."""
        return (time_of_day - self.start) % DAY < self.seconds

    def data(self) -> dict[str, Any]:
        """This window as plain data, for JSON or TOML."""
        cell = {} if self.cell is None else {"cell": self.cell}
        return {**cell, "from": _written(self.start), "to": _written(self.end), **self.overrides}

    def __str__(self) -> str:
        return f"{_written(self.start)}-{_written(self.end)}"


def window_of(
    start: object, end: object, overrides: Mapping[str, float], cell: str | None
) -> Window:
    """A window between two times of day as people write them, such as `02:00` or `6pm`."""
    first, last = _time_of_day(start, "from"), _time_of_day(end, "to")
    if first % DAY == last % DAY and last - first != DAY:
        raise InputError(f"from and to are both {end}; write 00:00 and 24:00 for the whole day")
    return Window(first % DAY, last, overrides, cell)


def outside_fill_window(given: str | Sequence[object], flag: str) -> Window:
    """The part of the day outside `--fill-window`, in which no cell fetches."""
    ends = re.split(r"\s*(?:[-\u2013]|\bto\b)\s*", given) if isinstance(given, str) else given
    try:
        start, end = ends
        window = window_of(start, end, {}, None)
    except (TypeError, ValueError):
        raise InputError(f"{flag} is {given!r}; write two times of day: 02:00-06:00") from None
    if window.seconds == DAY:
        raise InputError(f"{flag} is the whole day, which is the default; leave it out")
    return Window(window.end % DAY, window.start, {"backhaul_capacity": 0.0})


def times_of_day(times: Iterable[float], zone: str) -> Floats:
    """What the clock on the wall shows at each of these epoch times, in seconds after midnight."""
    place = _place(zone)
    walls = (datetime.fromtimestamp(time, place) for time in times)
    return np.array([t.hour * HOUR + t.minute * 60 + t.second + t.microsecond / 1e6 for t in walls])


def local_time(time: float, zone: str) -> datetime:
    """Epoch seconds as a time at the zone's fixed offset of that moment, which TOML can hold."""
    offset = datetime.fromtimestamp(time, _place(zone)).utcoffset() or timedelta()
    return datetime.fromtimestamp(time, timezone(offset - offset % timedelta(minutes=1)))


def longest_slot(windows: Sequence[Window], zone: str) -> float:
    """The longest default slot that starts where the windows do: an hour, or a quarter of one."""
    if not windows:
        return np.inf
    east = times_of_day([_ANY_DATE], zone)[0] - _ANY_DATE
    on_the_hour = all((edge - east) % HOUR == 0 for window in windows for edge in window[:2])
    return HOUR if on_the_hour else HOUR / 4


def check_windows(windows: Sequence[Window], zone: str, start: float, slot: float) -> list[str]:
    """Refuse windows that slots from `start` would skip, and warn of those that they shift."""
    first = times_of_day([start], zone)[0]
    partial = [window for window in windows if window.seconds < DAY]
    length = format_duration(slot)
    for window in partial:
        wait = (first - window.start) % slot
        if (
            slot >= DAY
            or wait >= window.seconds
            or (wait - window.seconds) % slot >= DAY - window.seconds
        ):
            raise InputError(
                f"slots of {length} cannot tell {window} from the rest of the day; "
                "give a shorter --slot"
            )
    for edge in (edge for window in partial for edge in window[:2]):
        if not (_divides(slot, edge - first) and _divides(slot, DAY)):
            return [
                f"{_written(edge)} falls inside a slot of {length}, and a slot takes the "
                "capacities and prices that hold as it starts; a shorter --slot follows the "
                "calendar more closely"
            ]
    return []


def calendar_rows(windows: Sequence[Window], slot_times: Floats) -> pl.DataFrame:
    """The calendar table of a problem whose slots start at these times of day."""
    runs: dict[tuple[int, int], list[tuple[int, int]]] = {}
    rows = []
    for window in windows:
        if window[:2] not in runs:
            covered = window.covers(slot_times)
            first = np.flatnonzero(run_starts(covered))
            last = np.append(first[1:], len(covered)) - 1
            runs[window[:2]] = np.column_stack([first, last])[covered[first]].tolist()
        values = [window.overrides.get(name) for name in LimitsAndPrices._fields]
        rows += [(window.cell, *run, *values) for run in runs[window[:2]]]
    schema = {"cell": pl.String, "slot": pl.Int32, "last_slot": pl.Int32}
    return pl.DataFrame(
        rows, schema | dict.fromkeys(LimitsAndPrices._fields, pl.Float64), orient="row"
    )


def _place(zone: str) -> tzinfo:
    east = fixed_offset(zone)
    return ZoneInfo(zone) if east is None else timezone(timedelta(seconds=east))


def _divides(part: float, whole: float) -> bool:
    return abs(whole / part - round(whole / part)) < 1e-6


def _time_of_day(given: object, name: str) -> int:
    if found := _TIME_OF_DAY.fullmatch(str(given).strip().lower()):
        hour, minute, second = (int(part or 0) for part in found.groups()[:3])
        is_sound = not found[4] or 1 <= hour <= 12
        if found[4]:
            hour = hour % 12 + 12 * (found[4] == "p")
        seconds = DAY * found[0].startswith("1900-") + hour * HOUR + minute * 60 + second
        if is_sound and seconds <= DAY:
            return seconds
    raise InputError(f"{name} is {str(given)[:80]!r}; write a time of day, such as 02:00")


def _written(seconds: int) -> str:
    return f"{seconds // HOUR:02}:{seconds // 60 % 60:02}:{seconds % 60:02}".removesuffix(":00")
