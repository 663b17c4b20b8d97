"""`backtest`: run every policy over one log, and say which to use."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

from cacheplan.base import (
    Duration,
    InputError,
    Progress,
    did_you_mean,
    format_duration,
    parse_duration,
    silent,
)
from cacheplan.logs import LogSource, Naming, Trace, read_trace
from cacheplan.policies import REACTIVE, Hybrid, PolicyFile, RefreshAhead, RollingPlan, planned_stay
from cacheplan.replay import Policy, Reactive, Site, SlottedTrace
from cacheplan.scenario import (
    ReadAndSiteKeywords,
    SiteConfig,
    read_and_site_options,
    resolve_defaults,
    site_config_data,
)
from cacheplan.studies.backtesting.limits import check_slots
from cacheplan.studies.backtesting.oracle import Oracle
from cacheplan.studies.backtesting.outcome import POLICY_TITLES, Backtest, BacktestScores
from cacheplan.studies.backtesting.replays import Entrant, replay_all
from cacheplan.studies.backtesting.verdict import WORTH_A_CHANGE, judge
from cacheplan.studies.common import warm_up_seconds

RUNNABLE = ("refresh-ahead", "plan", "hybrid")
_OFTEN = 0.05
_PLANNER_EFFORT = 30.0
_STAYS_TO_SETTLE = 3  # of warm-up, in which the hybrid learns how far to trust its fetches


def backtest(
    source: LogSource,
    *,
    warm_up: Duration | None = None,
    policy: str | None = None,
    own: Mapping[str, Policy] | None = None,
    progress: Progress = silent,
    **options: Unpack[ReadAndSiteKeywords],
) -> Backtest:
    """Say whether another eviction rule, or fetching ahead, would beat LRU on these logs.

    `source` is paths or a data frame, and `options` are those of `cacheplan backtest`. `own` adds
    your own policies, by name. `policy` is the one that `write_policy` writes.
    """
    seconds = None if warm_up is None else parse_duration(warm_up, "--warm-up")
    _check_policies(policy, own or {})
    reading, wishes = read_and_site_options(source, options)
    trace = read_trace(reading, progress)
    config = resolve_defaults(wishes, trace.extent, trace.catalog.cell_names)
    for warning in config.warnings:
        trace.accounting.warn(warning)
    check_slots(config, len(trace.catalog.areas))
    if policy == "refresh-ahead" and config.max_age is None:
        raise InputError("--policy refresh-ahead renews expiring copies; give a --max-age")
    unscored = _warm_up_slots(seconds, config)
    assumed = [*config.assumed, *trace.accounting.assumed]
    if seconds is None:
        length = format_duration(unscored * config.slot_seconds)
        assumed.append(f"The warm-up lasts {length} (--warm-up).")
    evidence = gather_evidence(trace, config, unscored, policy, own or {}, progress)
    verdict = judge(evidence)
    runnable = evidence.runnable
    if policy is None:
        cheapest = min(runnable, key=lambda name: evidence.scores[runnable[name]].cost)
        policy = verdict.policy if verdict.policy in runnable else cheapest
    policy_file = PolicyFile(
        policy=policy,
        naming=Naming(reading.drop_query, reading.ignore_param),
        caches=site_config_data(config),
        window=evidence.window,
    )
    notes: dict[str, Any] = {"accounting": trace.accounting, "assumed": assumed}
    return Backtest(**vars(evidence), verdict=verdict, policy_file=policy_file, **notes)


def gather_evidence(
    trace: Trace,
    config: SiteConfig,
    warm_up: int,
    wanted: str | None,
    own: Mapping[str, Policy],
    progress: Progress,
) -> BacktestScores:
    """`warm_up` slots are replayed but not scored."""
    timeline = SlottedTrace(trace, config)
    site = Site(config, timeline.catalog)
    # Caches that only a plan fills need no more warming than one stay.
    first_planned = max(0, warm_up - planned_stay(config))
    first_hybrid = max(0, warm_up - _STAYS_TO_SETTLE * planned_stay(config))
    hybrid, max_age = Hybrid(site), config.max_age
    windows = [] if max_age is None else sorted({1, max(1, max_age)})
    entrants = {
        "hybrid": Entrant(hybrid, first_hybrid, _PLANNER_EFFORT),
        "plan": Entrant(RollingPlan(site), first_planned, _PLANNER_EFFORT),
        "oracle": Entrant(Oracle(site, timeline), first_planned, _PLANNER_EFFORT / 3),
        "none": Entrant(Reactive(None)),
        **{name: Entrant(Reactive(name)) for name in REACTIVE},
        **{f"refresh-ahead {window}": Entrant(RefreshAhead(window)) for window in windows},
        **{name: Entrant(policy) for name, policy in own.items()},
    }
    scores = replay_all(entrants, site, timeline, warm_up, progress)
    # The window is chosen with hindsight, which favours this rival over the planner.
    window = min(windows, key=lambda each: scores[f"refresh-ahead {each}"].cost, default=1)
    if windows:
        scores["refresh-ahead"] = scores[f"refresh-ahead {window}"]
    shown = [*POLICY_TITLES, *own]
    evidence = BacktestScores(
        scores={name: scores[name] for name in shown if name in scores},
        config=config,
        warm_up_slots=warm_up,
        requests=len(trace.time) - timeline.first_row(warm_up),
        cells=site.cells,
        in_bytes=trace.extent.in_bytes,
        window=window,
        hybrid_left_lru=hybrid.changed_partner,
        cut_short=hybrid.planner.slots_cut_short > _OFTEN * config.slots,
    )
    promising = evidence.saving("hybrid", evidence.best_reactive) >= WORTH_A_CHANGE
    if hybrid.changed_partner and (promising or wanted == "hybrid"):
        # Real servers evict by LRU, and we recommend only what was scored.
        on_lru = {"hybrid-on-lru": Entrant(Hybrid(site, partners=("lru",)), first_hybrid)}
        scores |= replay_all(on_lru, site, timeline, warm_up, progress)
    return replace(evidence, scores={name: scores[name] for name in shown if name in scores})


def _check_policies(policy: str | None, own: Mapping[str, Policy]) -> None:
    if policy is not None and policy not in RUNNABLE:
        hint = did_you_mean(policy, RUNNABLE)
        raise InputError(f"--policy is {policy!r}{hint}; use one of {', '.join(RUNNABLE)}")
    for name, each in own.items():
        if name.partition(" ")[0] in POLICY_TITLES:
            raise InputError(f"own has a policy called {name!r}, as one of ours is; rename it")
        if not isinstance(each, Policy):
            raise InputError(f"own[{name!r}] is no cacheplan.Policy; give an object of a subclass")


def _warm_up_slots(seconds: float | None, config: SiteConfig) -> int:
    length = config.slot_seconds
    slots = warm_up_seconds(seconds, config.slots * length) / length
    whole = math.floor(slots + 1e-9) if seconds is None else math.ceil(slots - 1e-9)
    return min(whole, config.slots - 1)
