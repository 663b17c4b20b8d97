"""`cacheplan forecast`: from access logs to a problem for the coming slots."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from cacheplan.base import (
    DAY,
    MAX_SLOTS,
    Duration,
    InputError,
    Progress,
    format_duration,
    format_time,
    no_ints,
    occurrences,
    parse_duration,
    silent,
)
from cacheplan.forecasting.demand import DemandQuery, paying_demand, requests_to_pay
from cacheplan.forecasting.events import (
    Events,
    Expected,
    expected_demand,
    horizon_warnings,
    reach_warnings,
    read_events,
    size_warnings,
    slots_to_cover,
)
from cacheplan.forecasting.forecaster import Forecaster
from cacheplan.forecasting.held import EarlierPlan, held_copies, read_earlier_plan
from cacheplan.logs import Catalog, LogSource, Trace, read_trace
from cacheplan.model import Problem, Result
from cacheplan.replay import SlottedTrace
from cacheplan.scenario import (
    Imported,
    ProblemKeywords,
    RequestRows,
    SiteConfig,
    build_problem,
    problem_options,
    resolve_defaults,
    with_ageing,
)
from cacheplan.tables import Rows, StrPath, positions_in

MOST_ROWS = 5_000_000
MOST_AREA_SLOTS = 5_000_000  # of the logs and the horizon together
_DEFAULT_SLOTS = 24
_DIGITS = 4
_NO_COPIES = pl.DataFrame(schema={"cell": pl.String, "content": pl.String, "age": pl.Int32})


class Forecast(NamedTuple):
    """A problem of expected requests, and the held_warnings that arose in making it."""

    problem: Problem
    warnings: list[str]


def horizon_slots(seconds: float, config: SiteConfig) -> int:
    """The number of slots in a horizon of `seconds`, checked against the limit."""
    slots = math.ceil(seconds / config.slot_seconds - 1e-9)
    if slots > MAX_SLOTS:
        raise InputError(
            f"--horizon needs {slots:,} slots of {format_duration(config.slot_seconds)}, and "
            f"the limit is {MAX_SLOTS:,}; give a shorter one, or a longer --slot"
        )
    return max(1, slots)


def forecast_problem(
    trace: Trace,
    config: SiteConfig,
    slots: int | None,
    until: float | None = None,
    progress: Progress = silent,
    *,
    events: Events | None = None,
    earlier: EarlierPlan | None = None,
) -> Forecast:
    """Forecast the `slots` after the logs end, or after `until` if they were cut there."""
    warnings = []
    length = config.slot_seconds
    if until is not None and until > trace.extent.last + max(DAY, length):
        warnings.append(
            f"the logs end at {format_time(trace.extent.last)}, long before --until; the forecast "
            "follows on from the logs"
        )
        until = None
    end = max(trace.extent.last, until or -math.inf)
    first = max(config.slots, math.ceil((end - config.start) / length - 1e-9))
    coming = replace(config, start=config.start + first * length)
    slots = slots or max(_DEFAULT_SLOTS, slots_to_cover(events, coming) if events else 0)
    coming = replace(coming, slots=slots)
    _check_size(first, slots, len(trace.catalog.areas), length)
    slotted = SlottedTrace(trace, config)
    known = _known_demand(events, trace, slotted.catalog, coming)
    warnings += horizon_warnings(events, coming) if events else []
    if len(renewed := np.flatnonzero(known.release_slot[: len(slotted.catalog.size)])):
        name = known.catalog.content_names[int(renewed[0])]
        warnings.append(
            f"{name!r} is in the logs already, yet --events gives it a later release, before which "
            "nothing fetches it; if it can be fetched now, leave release empty and give start"
        )
    held, held_warnings = held_copies(earlier, coming) if earlier else (_NO_COPIES, [])
    warnings += held_warnings
    held_content = positions_in(held["content"], known.catalog.content_names)
    # A copy from before a content's release is of an older version.
    current = (held_content >= 0) & (known.release_slot[held_content] == 0)

    # A slot that has barely begun would pass for a quiet one.
    learnt = first - (first > 2 and end - config.start < (first - 0.5) * length)
    forecaster = Forecaster(len(slotted.catalog.size), length)
    for slot in range(learnt):
        progress(f"slot {slot + 1:,} of {learnt:,}", slot / learnt)
        forecaster.observe(slotted.batch(slot))

    query = DemandQuery(
        leads=np.arange(slots) + first - learnt,
        activity=forecaster.activity.forecast(slots + first - learnt)[-slots:],
        paying_steps=slots,
        break_even=_fewest_requests_to_pay(coming),
        most_rows=MOST_ROWS,
        held_cell=positions_in(held["cell"], pl.Series(coming.cell_names))[current],
        held_content=held_content[current],
    )
    requests, cut_short = paying_demand(forecaster, slotted.catalog.areas, query)
    if cut_short:
        warnings.append(
            f"the forecast stops at {MOST_ROWS:,} rows, without the least wanted contents; give a "
            "shorter --horizon to keep them"
        )
    if not len(requests.content) and not len(known.requests.content):
        warnings.append("no content is expected often enough to pay for a fetch")
    if learnt * length < DAY:
        warnings.append("the logs cover less than a day, so the forecast has no daily rhythm")
    return Forecast(_problem(coming, known, requests, held.filter(current)), warnings)


def _check_size(past: int, coming: int, areas: int, slot_seconds: float) -> None:
    most = min(MAX_SLOTS + min(coming, past), MOST_AREA_SLOTS // areas)
    if past + coming > most:
        raise InputError(
            f"the logs and the horizon span {past + coming:,} slots of "
            f"{format_duration(slot_seconds)}, and the limit here is {most:,}; give a longer "
            "--slot, a later --since or a shorter --horizon"
        )


def _known_demand(
    events: Events | None, trace: Trace, catalog: Catalog, coming: SiteConfig
) -> Expected:
    """The demand of the events, if any. `catalog` is the trace's in another order."""
    if events is None:
        nothing = RequestRows(no_ints(), no_ints(), no_ints(), np.zeros(0))
        return Expected(catalog, nothing, np.zeros(len(catalog.size), np.int32))
    requests_in = dict(zip(trace.catalog.areas, occurrences(trace.area), strict=False))
    by_area = np.array([requests_in[area] for area in catalog.areas])
    return expected_demand(events, catalog, by_area, coming)


def _fewest_requests_to_pay(coming: SiteConfig) -> float:
    """The requests that a copy must serve to pay, at the cheapest fetch and the dearest miss."""
    limits = coming.network(coming.cell_names, coming.slot_times()).limits_and_prices
    return requests_to_pay(float(limits.update_price.min()), float(limits.cloud_price.max()))


def _problem(
    coming: SiteConfig, known: Expected, learnt: RequestRows, held: pl.DataFrame
) -> Problem:
    """Build the problem from the contents in demand, in order of name, with rounded counts."""
    catalog = known.catalog
    scale = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(learnt.weight))).clip(0, 9)
    learnt = learnt._replace(weight=np.round(learnt.weight * scale) / scale)
    columns: list[Any] = [np.append(learnt[n], known.requests[n]) for n in range(len(learnt))]
    requests = RequestRows(*(column[columns[-1] > 0] for column in columns))
    wanted = np.unique(requests.content) if len(requests.content) else np.zeros(1, np.int32)
    wanted = wanted[catalog.content_names.gather(wanted).arg_sort().to_numpy()]
    position = np.zeros(len(catalog.size), np.int32)
    position[wanted] = np.arange(len(wanted))
    requests = requests._replace(content=position[requests.content])
    names = catalog.content_names.gather(wanted)
    catalog = replace(catalog, content_names=names, size=catalog.size[wanted])
    problem = build_problem(coming, catalog, requests.in_order())
    return problem.replace(
        contents=problem.contents.with_columns(release_slot=known.release_slot[wanted]),
        initial=held.filter(pl.col("content").is_in(names.implode())),
        is_forecast=True,
    )


def forecast(
    source: LogSource,
    *,
    horizon: Duration | None = None,
    events: StrPath | Rows = None,
    held: Result | StrPath | None = None,
    **options: Unpack[ProblemKeywords],
) -> Problem:
    """Turn access logs into a problem for the time after them, with the requests that are expected.

    Args:
        source: The logs: a path, a list of paths, or a Polars or pandas data frame.
        horizon: How far ahead to look, such as `"2d"`. The default is 24 slots, or up to the end
            of the last event.
        events: Demand that you know is coming, as a file or rows of `content, size, release,
            requests, duration, [start], [cells]`.
        held: An earlier `Result`, or its folder. The problem starts with the copies which that
            plan holds by then.
        **options: Any keywords of `import_logs`.

    Returns:
        A `Problem` that starts where the logs end. Its counts of requests may be fractions.

    Raises:
        InputError: The logs or a table cannot be read, or an option is not valid.
        TypeError: A keyword is unknown.

    Example:
        After a day with one request a minute, about 60 are expected in each hour.

        >>> import polars as pl
        >>> times = [1_767_571_200 + 60 * minute for minute in range(24 * 60)]
        >>> request = {"method": "GET", "url": "/news", "status": 200, "bytes": 5000}
        >>> log = pl.DataFrame({"time": times, **request})
        >>> problem = cacheplan.forecast(log, horizon="3h", slot="1h", cache="1MB")
        >>> [round(count, -1) for count in problem.requests["count"]]
        [60.0, 60.0, 60.0]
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
    """Forecast demand, and also return the settings and the accounting that the command prints."""
    read_options, site_options, ageing = problem_options(source, options)
    read_options.spare_inputs(events=events)
    seconds = None if horizon is None else parse_duration(horizon, "--horizon", positive=True)
    events = None if events is None else read_events(events, site_options.timezone)
    earlier = None if held is None else read_earlier_plan(held)
    if events and read_options.sample < 1:
        raise InputError("--sample shrinks the caches but not --events; leave one of them out")

    trace = read_trace(read_options, progress)
    accounting, extent = trace.accounting, trace.extent
    if events and not extent.in_bytes and events.in_bytes:
        raise InputError("the logs give no sizes, but --events does; add --default-size")
    config = resolve_defaults(site_options, extent, trace.catalog.cell_names)
    slots = None if seconds is None else horizon_slots(seconds, config)
    problem, warnings = forecast_problem(
        trace, config, slots, read_options.until, progress, events=events, earlier=earlier
    )
    problem = with_ageing(problem, ageing, extent.usual_size, trace.catalog.host, accounting)
    if events:
        warnings += size_warnings(events, extent.usual_size)
        warnings += reach_warnings(problem, events)
    accounting.warnings += (*config.warnings, *warnings)
    assert problem.start
    coming = replace(config, start=problem.start.timestamp(), slots=problem.slots)
    return Imported(problem, coming, accounting, extent.in_bytes)
