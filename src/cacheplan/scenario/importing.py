"""Logs to a problem, in memory that follows the distinct (content, slot, area) groups."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from cacheplan.base import HOUR, MAX_SLOTS, Progress, format_size, silent, warn_of_input
from cacheplan.logs import Accounting, LogSource, LogStream
from cacheplan.model import Problem, compact
from cacheplan.scenario.ageing import aged
from cacheplan.scenario.groups import Groups
from cacheplan.scenario.options import ProblemKeywords, problem_options
from cacheplan.scenario.site_config import Requests, SiteConfig, build_problem, resolve_defaults
from cacheplan.scenario.slots import MOST_DEFAULT_SLOTS, check_slots, default_slot, slot_choices

_MANY_REQUEST_ROWS = 5_000_000


@dataclass(frozen=True, eq=False)
class Imported:
    problem: Problem
    config: SiteConfig
    accounting: Accounting
    in_bytes: bool

    @property
    def assumed(self) -> list[str]:
        return [*self.config.assumed, *self.accounting.assumed]

    def with_warnings(self) -> Problem:
        """For Python callers, who see no summary."""
        for warning in self.accounting.warnings:
            warn_of_input(warning)
        return self.problem


def import_logs(source: LogSource, **options: Unpack[ProblemKeywords]) -> Problem:
    """The requests of some access logs as a problem. `source` is paths, or a data frame.

    The options are those of `cacheplan import`, with the same names and units. A table may be a
    path or rows.
    """
    return run_import(source, options).with_warnings()


def run_import(
    source: LogSource, options: ProblemKeywords, progress: Progress = silent
) -> Imported:
    reading, wishes, ageing = problem_options(source, options)
    stream = LogStream(reading, progress)
    origin = reading.since or 0.0
    groups = _counted(stream, slot_choices(wishes), origin)
    length = wishes.slot or default_slot(wishes, *stream.horizon(), origin)
    groups.lengthen(max(length, groups.clock.slot_seconds))
    length = groups.clock.slot_seconds
    first, last = groups.clock.slots_at(np.array(stream.horizon())).tolist()
    check_slots(last - first + 1, length)

    slot, content, area, count = groups.drain(first, last)
    window = origin + first * length, np.nextafter(origin + (last + 1) * length, -np.inf)
    ending = stream.finish(content, area, count, slot >= 0, window)
    del content
    slot, area, count = slot[ending.kept], area[ending.kept], count[ending.kept]
    requests = Requests(ending.content, slot, area, count).in_order()
    config = resolve_defaults(wishes, ending.extent, ending.catalog.cell_names, slot_seconds=length)
    stream.accounting.warnings += config.warnings
    problem = build_problem(config, ending.catalog, requests)
    problem = aged(
        problem, ageing, ending.extent.usual_size, ending.catalog.host, stream.accounting
    )
    _advise(problem, stream.accounting, ending.extent.in_bytes)
    return Imported(problem, config, stream.accounting, ending.extent.in_bytes)


def _counted(stream: LogStream, lengths: list[float], origin: float) -> Groups:
    """Count in the shortest slots, and lengthen them once the logs have clearly outgrown them."""
    groups = Groups(lengths[0], origin)
    longer = lengths[1:]
    for batch in stream.batches():
        in_use = groups.slots_in_use_with(batch.time)
        # The margins leave room for wild times, which will not count in the end.
        while longer and in_use > (MOST_DEFAULT_SLOTS * 1.2 if longer[0] > HOUR else 150):
            groups.lengthen(longer.pop(0))
            in_use = groups.slots_in_use_with(batch.time)
        if in_use > 2 * MAX_SLOTS:
            check_slots(in_use, groups.clock.slot_seconds)
        groups.add(batch.time, batch.content, batch.area, batch.weight)
    return groups


def _advise(problem: Problem, accounting: Accounting, in_bytes: bool) -> None:
    arrays = problem.arrays
    cache, backhaul = (compact(term).max(axis=1) for term in problem.terms[:2])
    room = float(np.minimum(cache, backhaul).max())
    too_large = arrays.request_count[(arrays.size > room)[arrays.request_content]].sum()
    if too_large * 2 > arrays.request_count.sum():
        accounting.warn(
            "most requests ask for contents larger than a cell can fetch and hold "
            f"({format_size(room) if in_bytes else room}); see --cache and --backhaul"
        )
    if len(arrays.request_count) > _MANY_REQUEST_ROWS:
        accounting.warn(
            f"{len(arrays.request_count):,} request rows will be slow to solve; --sample, a "
            "longer --slot or a time range makes the problem smaller"
        )
