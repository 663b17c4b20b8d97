"""What the user says of their caches. None leaves a setting to its default."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta

from cacheplan.base import InputError, parse_duration
from cacheplan.scenario.daily_calendar import Window

# Some capacities and prices, by their names in `Terms`. Until the slot length is settled, backhaul
# may be under `BACKHAUL_RATE` instead, in bytes a second.
SomeTerms = Mapping[str, float]
BACKHAUL_RATE = "backhaul_rate"

_SHORTEST, _LONGEST = 0.001, 3650 * 86_400


@dataclass(frozen=True)
class SiteOptions:
    """Planning settings. Durations are in seconds, and an infinite `max_age` means no expiry."""

    slot: float | None = None
    cache: float | None = None
    cache_share: float | None = None  # of the distinct contents that a cell is asked for
    backhaul: float | None = None
    backhaul_rate: float | None = None
    in_bytes: bool = False  # a capacity was written with a unit
    max_age: float | None = None
    cloud_price: float | None = None
    update_price: float | None = None
    priced_by_byte: bool = False  # a price was written with a unit
    bare_prices: Mapping[str, float] = field(default_factory=dict)  # the highest, by where typed
    fleet: Mapping[str, SomeTerms] = field(default_factory=dict)  # by cell
    calendar: tuple[Window, ...] = ()
    timezone: str = "UTC"  # of the calendar


def seconds_of(duration: str | float | timedelta, name: str) -> float:
    """A duration as a flag's text, as seconds or as a `timedelta`; `name` is for errors."""
    text = str(duration.total_seconds() if isinstance(duration, timedelta) else duration)
    seconds = parse_duration(text, name)
    if not _SHORTEST <= seconds <= _LONGEST:
        raise InputError(f"{name} is {text!r}; give a duration from 1ms to 3650d")
    return seconds


def max_age_of(duration: str | float | timedelta, name: str) -> float:
    ageless = str(duration).strip().lower() in ("none", "never", "inf")
    return math.inf if ageless else seconds_of(duration, name)
