"""`tune`: from logs to a price, its gain, and the limit to any gain."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from cacheplan.base import (
    Duration,
    Floats,
    Progress,
    as_datetime,
    format_duration,
    occurrences,
    parse_duration,
    silent,
    usable_cores,
)
from cacheplan.logs import (
    Catalog,
    Extent,
    LogSource,
    Naming,
    ReadKeywords,
    read_options_of,
    read_trace,
)
from cacheplan.policies import PolicyFile, PricedRule
from cacheplan.replay import Workload
from cacheplan.scenario import first_match, site_options_of, unused_rules
from cacheplan.studies.common import warm_up_seconds
from cacheplan.studies.tuning.bound import Tangent, TrafficBound, least_traffic
from cacheplan.studies.tuning.contents import content_table
from cacheplan.studies.tuning.curves import Curves
from cacheplan.studies.tuning.options import capacity_of, choice_of, rule_of
from cacheplan.studies.tuning.outcome import SETTING_TITLES, Findings, Tuning
from cacheplan.studies.tuning.trials import Trials
from cacheplan.studies.tuning.verdict import judge

_MOST_THREADS = 4  # each holds the state of every copy
_FAR_PRICES = (1 / 25, 1 / 5, 5, 25)  # times the bound's best, to draw the rest of its curve


def tune(
    source: LogSource,
    *,
    ttl: Duration,
    longest_age: Duration | None = None,
    cache: str | float | None = None,
    by: str = "size",
    rules: Any = None,
    warm_up: Duration | None = None,
    choose: Duration = "same-freshness",
    progress: Progress = silent,
    **options: Unpack[ReadKeywords],
) -> Tuning:
    """Find when to refresh, for less origin traffic than a TTL draws at the same mean age.

    `source` is paths or a data frame. The other arguments are the options of `cacheplan tune`.
    """
    rule, (choice, mean_age) = rule_of(ttl, longest_age, by, rules), choice_of(choose)
    unscored = None if warm_up is None else parse_duration(warm_up, "--warm-up")
    wishes, reading = site_options_of(cache=cache), read_options_of(source, **options)
    trace = read_trace(reading, progress)
    catalog, extent, accounting = trace.catalog, trace.extent, trace.accounting
    capacity = capacity_of(wishes, extent)
    first, last = float(trace.time[0]), float(trace.time[-1])
    start = first + warm_up_seconds(unscored, last - first)
    url_rule = first_match(rule.url_rules, catalog.content_names, catalog.host)
    for warning in unused_rules(rule.url_rules, url_rule, catalog.content_names, catalog.host):
        accounting.warn(warning)

    progress("replaying", None)
    workload = Workload(trace, url_rule)
    requests = occurrences(trace.content[np.searchsorted(trace.time, start) :])
    requests = np.pad(requests, (0, len(catalog.size) - len(requests)))
    del trace  # The workload needs only its times.
    rule = _suited(rule, catalog, requests)
    trials = Trials(workload, rule, capacity, start)
    nothing_older = rule.longest_age == rule.ttl
    with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as threads:
        curves = Curves(trials, threads)
        today = curves.today.whole
        ages = {"same_freshness": today.mean_age, "chosen": mean_age}
        ages["half_age"] = today.mean_age / 2 if nothing_older else None
        room = threads.submit(workload.room_needed, trials.longest_age)
        held_out = threads.submit(curves.held_out)
        prices = _prices(curves, ages, threads)
        progress("proving the bound", None)
        bound = threads.submit(_bound, workload, trials, curves)
        details = dict(zip(prices, threads.map(trials.detail, prices.values()), strict=True))
        least_size, tangents = bound.result()
    chosen, half_age = details[choice], ages["half_age"]
    assert chosen.setting.price is not None
    findings = Findings(
        rule=replace(rule, price=chosen.setting.price),
        settings={name: detail.setting for name, detail in details.items()},
        choice=choice,
        least_origin_size=least_size,
        least_origin_requests=None if trials.by_size else least_traffic(tangents, today.age),
        held_out=held_out.result(),
        ttl_traffic_at_half_age=None if half_age is None else curves.ttl_traffic_at_age(half_age),
        curve=curves.frame(rule.ttl, [p for p in prices.values() if p is not None], tangents),
        limit=curves.limit(tangents),
        contents=content_table(
            catalog,
            requests.astype(np.int64),
            trials.weight[url_rule],
            url_rule < len(rule.url_rules),
            details["current"].fetches,
            chosen.fetches,
        ),
        requests=int(requests.sum()),
        cells=workload.cells,
        start=as_datetime(start),
        seconds=last - start,
        warm_up_seconds=start - first,
        in_bytes=extent.in_bytes,
        cache_capacity=None if capacity == math.inf else capacity / extent.sample,
        room_needed=room.result() / extent.sample,
    )
    defaults = _defaults(findings, extent, longest_age is None, warm_up is None)
    naming = Naming(reading.drop_query, reading.ignore_param)
    return Tuning(
        **vars(findings),
        verdict=judge(findings),
        policy_file=PolicyFile(policy="priced", naming=naming, rules=(findings.rule,)),
        accounting=accounting,
        assumed=[*defaults, *accounting.assumed],
    )


def _suited(rule: PricedRule, catalog: Catalog, requests: Floats) -> PricedRule:
    """If the log tells no sizes apart, a server must not either: the price was not set for that."""
    if not np.ptp(catalog.size):
        return replace(rule, by="requests")
    median = np.quantile(catalog.size, 0.5, weights=requests, method="inverted_cdf")
    return replace(rule, usual_size=float(median))


def _prices(
    curves: Curves, ages: dict[str, float | None], threads: Executor
) -> dict[str, float | None]:
    """By setting. Today's has none."""
    at_age = {name: age for name, age in ages.items() if age is not None}
    searches = {name: threads.submit(curves.price_at_age, age) for name, age in at_age.items()}
    searches["same_traffic"] = threads.submit(curves.price_at_same_traffic)
    found = {name: searches[name].result() for name in SETTING_TITLES if name in searches}
    return {"current": None, **found}


def _bound(workload: Workload, trials: Trials, curves: Curves) -> tuple[float, list[Tangent]]:
    """The least size at today's mean age, and the tangents in the measure that is tuned."""
    bound = TrafficBound(workload, trials.first_row, trials.weight, trials.longest_age)
    today, by_size = curves.today.whole, trials.by_size
    tangents = bound.tangents(today.age, by_size, curves.likely_price)
    best = max(tangents, key=lambda tangent: tangent.bound(today.age)).price
    tangents += [bound.tangent(best * factor, by_size) for factor in _FAR_PRICES]
    if by_size or not np.ptp(workload.size):
        each = 1.0 if by_size else float(workload.size[0])
        return each * least_traffic(tangents, today.age), tangents
    mean_size = max(today.origin_size, 1) / max(today.origin_requests, 1)
    return least_traffic(bound.tangents(today.age, True, best / mean_size), today.age), tangents


def _defaults(found: Findings, extent: Extent, longest_age: bool, warm_up: bool) -> list[str]:
    longest = f": {format_duration(found.rule.longest_age)}"
    if found.rule.url_rules:
        longest = ", unless its rule says otherwise"
    unscored = format_duration(found.warm_up_seconds)
    sentences = {
        "The cache is unlimited (--cache).": found.cache_capacity is None,
        f"No copy gets older than four times its TTL{longest} (--longest-age).": longest_age,
        f"The warm-up lasts {unscored} (--warm-up).": warm_up,
        f"Traffic is that of the {extent.sample * 100:g}% sample.": extent.sample < 1,
    }
    return [sentence for sentence, applies in sentences.items() if applies]
