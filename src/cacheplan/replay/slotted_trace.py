"""A trace cut into slots, to be handed out one slot at a time."""

from bisect import bisect_left
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats, Ints, Longs, pieces
from cacheplan.logs import Trace
from cacheplan.scenario import SiteConfig


class SlotRequests(NamedTuple):
    """One slot's requests, in order."""

    content: Ints
    area: Ints
    shown_size: Floats  # NaN where the slot shows nothing new of the content's size
    time: Floats  # epoch seconds


class SlottedTrace:
    """A trace whose requests are handed out one slot at a time.

    Contents and areas are numbered as they first appear, so no number depends on the future.
    """

    def __init__(self, trace: Trace, config: SiteConfig) -> None:
        catalog = trace.catalog
        self._content, contents = _by_first_appearance(trace.content, len(catalog.size))
        self._area, areas = _by_first_appearance(trace.area, len(catalog.areas))
        self.catalog = replace(
            catalog,
            content_names=catalog.content_names.gather(contents),
            size=catalog.size[contents],
            areas=[catalog.areas[area] for area in areas],
        )
        self.config = config
        self._trace = trace
        steps = trace.size_steps
        self._step_content, self._step_size = self._content[steps.content], steps.size
        # A content that no row sizes has the default size, which needs no looking ahead.
        self._default_size = self.catalog.size.copy()
        self._default_size[self._step_content] = np.nan

    def first_row(self, slot: int) -> int:
        """The position in the trace of the first request in `slot` or later."""
        return self._first_in(self._trace.time, slot)

    def batch(self, slot: int) -> SlotRequests:
        """The requests of one slot."""
        trace = self._trace
        rows, steps = (
            slice(self._first_in(times, slot), self._first_in(times, slot + 1))
            for times in (trace.time, trace.size_steps.time)
        )
        content, area = self._content[trace.content[rows]], self._area[trace.area[rows]]
        size = self._default_size.copy()
        np.fmax.at(size, self._step_content[steps], self._step_size[steps])
        return SlotRequests(content, area, size[content], trace.time[rows])

    def _first_in(self, times: Floats, slot: int) -> int:
        return bisect_left(times, slot, key=self.config.clock.slot_at)


def _by_first_appearance(numbers: Ints, count: int) -> tuple[Ints, Longs]:
    """The new number of each old one, and the old number of each new one."""
    first = np.full(count, len(numbers))
    for piece in pieces(len(numbers)):
        np.minimum.at(first, numbers[piece], np.arange(*piece.indices(len(numbers))))
    old = np.argsort(first)[: np.count_nonzero(first < len(numbers))]
    new = np.zeros(count, np.int32)
    new[old] = np.arange(len(old))
    return new, old
