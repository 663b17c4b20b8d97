"""`backtest`: run every policy over one log, and say which to use."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

from cacheplan.base import (
    Duration,
    InputError,
    Progress,
    did_you_mean,
    format_duration,
    parse_duration,
    silent,
)
from cacheplan.logs import LogSource, Naming, read_trace
from cacheplan.policies import REACTIVE, Hybrid, RefreshAhead, RollingPlan, planned_stay
from cacheplan.replay import Policy, Reactive, Score, Site, SlottedTrace
from cacheplan.scenario import (
    ReadAndSiteKeywords,
    SiteConfig,
    SiteOptions,
    read_and_site_options,
    resolve_defaults,
)
from cacheplan.studies.backtesting.oracle import Oracle
from cacheplan.studies.backtesting.outcome import (
    POLICY_TITLES,
    WORTH_A_CHANGE,
    Backtest,
    judged_by_slot,
)
from cacheplan.studies.backtesting.replays import Candidate, replay_all
from cacheplan.studies.common import saving, warm_up_seconds

RUNNABLE = ("refresh-ahead", "plan", "hybrid")
# Each slot costs two solves, so their number is limited.
MOST_SLOTS = 2_500
MOST_AREA_SLOTS = 500_000  # an area is a distinct set of candidate cells
_OFTEN = 0.05  # a share of the slots
_PLANNER_EFFORT = 30.0  # times that of a reactive cache
_HYBRID_WARM_UP_STAYS = 3  # in which the hybrid learns how far to trust its fetches


def backtest(
    source: LogSource,
    *,
    ttl: Duration | None = None,
    warm_up: Duration | None = None,
    policy: str | None = None,
    own: Mapping[str, Policy] | None = None,
    progress: Progress = silent,
    **options: Unpack[ReadAndSiteKeywords],
) -> Backtest:
    """Replay access logs to see whether another eviction rule, or fetching ahead, would beat LRU.

    Args:
        source: The logs: a path, a list of paths, or a Polars or pandas data frame.
        ttl: How long a copy lives today, such as `"1h"`. It is another name for `max_age`.
        warm_up: How much of the start is replayed but not scored. The default is a week, or a
            third of logs that are shorter than two weeks.
        policy: What `write_policy` writes: `"refresh-ahead"`, `"plan"` or `"hybrid"`. By default
            it is the one that did best.
        own: Instances of your own `Policy`, by name, to be scored beside the others.
        progress: A function that is called with what is going on, and the share done or None.
        **options: The keywords of `import_logs` for reading logs, and for caches and prices.

    Returns:
        A `Backtest`, with a `verdict` in words and a `table` with a row for each policy.

    Raises:
        InputError: The logs cannot be read, or an option is not valid.
        TypeError: A keyword is unknown.

    Example:
        >>> import polars as pl
        >>> times = [1_767_571_200 + 60 * minute for minute in range(24 * 60)]
        >>> request = {"method": "GET", "url": "/news", "status": 200, "bytes": 5000}
        >>> log = pl.DataFrame({"time": times, **request})
        >>> compared = cacheplan.backtest(log, cache="1MB", ttl="2h")
        >>> compared.verdict.policy
        'lru'
        >>> compared.scores["lru"].hit_ratio > 0.99
        True
    """
    warm_up_given = None if warm_up is None else parse_duration(warm_up, "--warm-up")
    _check_policies(policy, own or {})
    read_options, site_options = read_and_site_options(source, options)
    site_options = _with_ttl(site_options, ttl)
    trace = read_trace(read_options, progress)
    config = resolve_defaults(site_options, trace.extent, trace.catalog.cell_names)
    for warning in config.warnings:
        trace.accounting.warn(warning)
    _check_slots(config, len(trace.catalog.areas))
    if policy == "refresh-ahead" and config.max_age is None:
        raise InputError("--policy refresh-ahead renews expiring copies; give a --max-age")
    unscored = _warm_up_slots(warm_up_given, config)
    assumed = [*config.assumed, *trace.accounting.assumed]
    if warm_up_given is None:
        length = format_duration(unscored * config.slot_seconds)
        assumed.append(f"The warm-up lasts {length} (--warm-up).")

    slotted = SlottedTrace(trace, config)
    hybrid = Hybrid(site := Site(config, slotted.catalog))
    scores = replay_all(
        _candidates(hybrid, site, slotted, unscored, own or {}), site, slotted, unscored, progress
    )
    # The window is chosen with hindsight, which favours this rival over the planner.
    windows = {window: scores[f"refresh-ahead {window}"] for window in _windows(config)}
    window = min(windows, key=lambda each: _total(windows[each], config), default=1)
    if windows:
        scores["refresh-ahead"] = windows[window]
    if hybrid.changed_partner and (policy == "hybrid" or _hybrid_is_promising(scores, config)):
        # Real servers evict by LRU, and we recommend only what was scored.
        on_lru = {"hybrid-on-lru": _hybrid_candidate(Hybrid(site, ("lru",)), config, unscored)}
        scores |= replay_all(on_lru, site, slotted, unscored, progress)
    return Backtest(
        scores={name: scores[name] for name in (*POLICY_TITLES, *(own or {})) if name in scores},
        config=config,
        naming=Naming(read_options.drop_query, read_options.ignore_param),
        warm_up_slots=unscored,
        requests=len(trace.time) - slotted.first_row(unscored),
        in_bytes=trace.extent.in_bytes,
        window=window,
        hybrid_left_lru=hybrid.changed_partner,
        cut_short=hybrid.planner.slots_cut_short > _OFTEN * config.slots,
        asked_for=policy,
        accounting=trace.accounting,
        assumed=assumed,
    )


def _candidates(
    hybrid: Hybrid, site: Site, trace: SlottedTrace, warm_up: int, own: Mapping[str, Policy]
) -> dict[str, Candidate]:
    """Every policy to replay, the slowest first."""
    # Caches that only a plan fills need no more warming than one stay.
    first_planned = max(0, warm_up - planned_stay(site.config))
    return {
        "hybrid": _hybrid_candidate(hybrid, site.config, warm_up),
        "plan": Candidate(RollingPlan(site), first_planned, _PLANNER_EFFORT),
        "oracle": Candidate(Oracle(site, trace), first_planned, _PLANNER_EFFORT / 3),
        "none": Candidate(Reactive(None)),
        **{name: Candidate(Reactive(name)) for name in REACTIVE},
        **{
            f"refresh-ahead {each}": Candidate(RefreshAhead(each)) for each in _windows(site.config)
        },
        **{name: Candidate(policy) for name, policy in own.items()},
    }


def _hybrid_candidate(hybrid: Hybrid, config: SiteConfig, warm_up: int) -> Candidate:
    first_slot = max(0, warm_up - _HYBRID_WARM_UP_STAYS * planned_stay(config))
    return Candidate(hybrid, first_slot, _PLANNER_EFFORT)


def _windows(config: SiteConfig) -> list[int]:
    """The windows that refresh-ahead tries: a copy's last slot, and its whole life."""
    return [] if config.max_age is None else sorted({1, max(1, config.max_age)})


def _total(score: Score, config: SiteConfig) -> float:
    return float(judged_by_slot(score, config).sum())


def _hybrid_is_promising(scores: Mapping[str, Score], config: SiteConfig) -> bool:
    best_reactive = min(_total(scores[name], config) for name in REACTIVE)
    return saving(_total(scores["hybrid"], config), best_reactive) >= WORTH_A_CHANGE


def _with_ttl(options: SiteOptions, ttl: Duration | None) -> SiteOptions:
    if ttl is None:
        return options
    seconds = parse_duration(ttl, "--ttl", positive=True, unlimited=True)
    if options.max_age not in (None, seconds):
        raise InputError("--ttl and --max-age are two names for one lifetime; give only one")
    return replace(options, max_age=seconds)


def _check_policies(policy: str | None, own: Mapping[str, Policy]) -> None:
    if policy is not None and policy not in RUNNABLE:
        hint = did_you_mean(policy, RUNNABLE)
        raise InputError(f"--policy is {policy!r}{hint}; use one of {', '.join(RUNNABLE)}")
    for name, each in own.items():
        if name.partition(" ")[0] in POLICY_TITLES:
            raise InputError(f"own has a policy called {name!r}, as one of ours is; rename it")
        if not isinstance(each, Policy):
            raise InputError(f"own[{name!r}] is no cacheplan.Policy; give an object of a subclass")


def _check_slots(config: SiteConfig, areas: int) -> None:
    most = min(MOST_SLOTS, MOST_AREA_SLOTS // areas)
    if config.slots > most:
        crowded = f" with {areas:,} sets of candidate cells" if most < MOST_SLOTS else ""
        raise InputError(
            f"the logs span {config.slots:,} slots of "
            f"{format_duration(config.slot_seconds)}, and a backtest{crowded} takes up to "
            f"{most:,}; give a longer --slot, or narrow --since and --until"
        )


def _warm_up_slots(seconds: float | None, config: SiteConfig) -> int:
    length = config.slot_seconds
    slots = warm_up_seconds(seconds, config.slots * length) / length
    whole = math.floor(slots + 1e-9) if seconds is None else math.ceil(slots - 1e-9)
    return min(whole, config.slots - 1)
