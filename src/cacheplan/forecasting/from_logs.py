"""What `cacheplan forecast` does."""

from dataclasses import replace
from typing import Unpack

from cacheplan.base import Duration, InputError, Progress, parse_duration, silent
from cacheplan.forecasting.events import reach_warnings, read_events
from cacheplan.forecasting.held import read_earlier_plan
from cacheplan.forecasting.problem import forecast_problem, horizon_slots
from cacheplan.logs import LogSource, read_trace
from cacheplan.model import Problem, Result
from cacheplan.scenario import Imported, ProblemKeywords, aged, problem_options, resolve_defaults
from cacheplan.tables import Rows, StrPath


def forecast(
    source: LogSource,
    *,
    horizon: Duration | None = None,
    events: StrPath | Rows = None,
    held: Result | StrPath | None = None,
    **options: Unpack[ProblemKeywords],
) -> Problem:
    """A problem for the slots that follow some access logs: paths, or a data frame.

    The options are those of `cacheplan forecast`, with the same names and units. A table may be
    a path or rows, and `held` a `Result` or its folder.
    """
    return run_forecast(source, options, horizon, events, held).with_warnings()


def run_forecast(
    source: LogSource,
    options: ProblemKeywords,
    horizon: Duration | None,
    events: StrPath | Rows,
    held: Result | StrPath | None,
    progress: Progress = silent,
) -> Imported:
    reading, wishes, ageing = problem_options(source, options)
    reading.spare_inputs(events=events)
    seconds = None if horizon is None else parse_duration(horizon, "--horizon", positive=True)
    events = None if events is None else read_events(events, wishes.timezone)
    earlier = None if held is None else read_earlier_plan(held)
    if events and reading.sample < 1:
        raise InputError("--sample shrinks the caches but not --events; leave one of them out")

    trace = read_trace(reading, progress)
    notes, extent = trace.accounting, trace.extent
    if events and not extent.in_bytes and events.in_bytes:
        raise InputError("the logs give no sizes, but --events does; add --default-size")
    config = resolve_defaults(wishes, extent, trace.catalog.cell_names)
    slots = None if seconds is None else horizon_slots(seconds, config)
    problem, warnings = forecast_problem(
        trace, config, slots, reading.until, progress, events=events, earlier=earlier
    )
    problem = aged(problem, ageing, extent.usual_size, trace.catalog.host, notes)
    if events:
        warnings += reach_warnings(problem, events)
    notes.warnings += (*config.warnings, *warnings)
    assert problem.start
    coming = replace(config, start=problem.start.timestamp(), slots=problem.slots)
    return Imported(problem, coming, notes, extent.in_bytes)
