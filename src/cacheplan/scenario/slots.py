"""The length of a slot, and ages in slots."""

import math

from cacheplan.base import HOUR, MAX_SLOTS, InputError, format_duration
from cacheplan.scenario.daily_calendar import longest_slot
from cacheplan.scenario.options import SiteOptions

# Each divides the next, so counts kept at one length can be merged into any longer one.
SLOT_LENGTHS = (1, 10, 60, 300, 900, HOUR, 3 * HOUR, 6 * HOUR, 24 * HOUR, 7 * 24 * HOUR)
FEWEST_DEFAULT_SLOTS = 12
MOST_DEFAULT_SLOTS = 750  # a month of hours


def slot_choices(wishes: SiteOptions) -> list[float]:
    """The slot lengths that `settle` may end with, shortest first."""
    if wishes.slot:
        return [wishes.slot]
    longest = min(wishes.max_age or math.inf, longest_slot(wishes.calendar, wishes.timezone))
    return [length for length in SLOT_LENGTHS if length <= longest] or [longest]


def default_slot(wishes: SiteOptions, first: float, last: float, origin: float) -> float:
    """An hour, unless that gives too few slots to plan in or too many to solve quickly."""
    choices = slot_choices(wishes)
    slots = {slot: (last - origin) // slot - (first - origin) // slot + 1 for slot in choices}
    fitting = [slot for slot in choices if slots[slot] <= MOST_DEFAULT_SLOTS] or choices[-1:]
    good = [slot for slot in fitting if slot <= HOUR and slots[slot] >= FEWEST_DEFAULT_SLOTS]
    return float(good[-1] if good else fitting[0])


def check_slots(slots: int, slot_seconds: float) -> None:
    if slots > MAX_SLOTS:
        raise InputError(
            f"the logs need at least {slots:,} slots of {format_duration(slot_seconds)}, and the "
            f"limit is {MAX_SLOTS:,}; give a longer --slot, or narrow --since and --until"
        )


def slots_served(seconds: float, slot: float) -> int:
    """A copy fetched as a slot starts is served until the end of the last slot that fits."""
    return math.floor(seconds / slot + 1e-9)
