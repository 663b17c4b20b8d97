"""`tune`: from logs to better times to refresh, their gain, and the limit to any gain."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from cacheplan.base import (
    Duration,
    Flags,
    InputError,
    Longs,
    Progress,
    as_datetime,
    counted,
    format_duration,
    parse_duration,
    silent,
    usable_cores,
)
from cacheplan.logs import (
    STATUS_FORMAT_HINT,
    Accounting,
    Extent,
    LogSource,
    Naming,
    ReadKeywords,
    ReadOptions,
    read_options_of,
    read_trace,
)
from cacheplan.policies import PolicyFile, PricedRule
from cacheplan.replay import NO_CHANGES, Workload
from cacheplan.scenario import (
    MOST_RULES,
    SiteOptions,
    UrlRule,
    first_match,
    site_options_of,
    unused_rules,
)
from cacheplan.studies.common import warm_up_seconds
from cacheplan.studies.tuning.changes import changes_of, check_change_times, read_changes
from cacheplan.studies.tuning.class_study import ClassFindings, ClassStudy
from cacheplan.studies.tuning.classes import LeftAlone, LifetimeClass
from cacheplan.studies.tuning.contents import content_table, costly_contents
from cacheplan.studies.tuning.gaps import find_gaps
from cacheplan.studies.tuning.options import TuneOptions, capacity_of, tune_options_of
from cacheplan.studies.tuning.outcome import SAMPLED_TABLE, Findings, Tuning
from cacheplan.studies.tuning.sections import Sections
from cacheplan.studies.tuning.site import WholeSite
from cacheplan.studies.tuning.table import renewals_of
from cacheplan.studies.tuning.today import Scope, Today, assumed_today, logged_today
from cacheplan.studies.tuning.verdict import doubt_about, judge
from cacheplan.tables import StrPath

_MOST_GUARDS = 50  # patterns for unexplained URLs; a server tries each at every fetch
_MOST_THREADS = 4  # each holds the state of every copy


class _ClassifiedLog(NamedTuple):
    """The logs, read and sorted into classes."""

    scope: Scope
    today: Today
    extent: Extent
    accounting: Accounting
    requests: Longs  # scored, by content


def tune(
    source: LogSource,
    *,
    ttl: Duration | None = None,
    longest_age: Duration | None = None,
    cache: str | float | None = None,
    by: str = "size",
    rules: Any = None,
    exclude: str | Sequence[str] = (),
    changes: Any = None,
    policy: StrPath | None = None,
    lifetimes: bool = False,
    warm_up: Duration | None = None,
    choose: Duration = "same-freshness",
    max_age: Duration | None = None,
    progress: Progress = silent,
    **options: Unpack[ReadKeywords],
) -> Tuning:
    """Find from access logs when to refresh each content, for less origin traffic at the same age.

    The logs are replayed under today's lifetimes, and under the priced rule. That rule refreshes
    a copy once the ages that it has served outweigh the price of fetching it again. A duration is
    seconds, a `timedelta`, or text such as `"10m"`.

    Args:
        source: The logs: a path, a list of paths, or a Polars or pandas data frame.
        ttl: How long a copy lives today. It is needed only if the logs have no cache status.
        longest_age: The age that no copy may pass. The default is four times its lifetime today.
        cache: Each cell's LRU cache, such as `"5GB"` or `"10%"`. The default is unlimited.
        by: What to save at the origin: `"size"` or `"requests"`.
        rules: Ages by URL, as a file or rows of `pattern, [ttl], [longest_age], [weight]`.
        exclude: Patterns of the URLs to leave as they are, such as `"/cart/*"`.
        changes: When contents changed at the origin, as a file or rows of `time, content`. Each
            setting then also counts its outdated answers.
        policy: The policy file that was deployed while the logs were written. The result then
            says whether it saved what was promised.
        lifetimes: Whether you mean to deploy the table of lifetimes. It is scored either way.
        warm_up: How much of the start is replayed but not scored. The default is a week, or a
            third of logs that are shorter than two weeks.
        choose: The setting that `write_policy` writes: `"same-freshness"`, `"same-traffic"`, or a
            mean age to reach.
        max_age: Another name for `ttl`, as in `backtest`.
        progress: A function that is called with what is going on, and the share done or None.
        **options: The keywords of `import_logs` for reading logs.

    Returns:
        A `Tuning`, with a `verdict` in words and the figures of each setting.

    Raises:
        InputError: The logs cannot be read, they have no cache status and `ttl` is not given, or
            an option is not valid.
        TypeError: A keyword is unknown.

    Example:
        A small page is requested every minute, and a large video every ten. It pays to refresh
        the page more often than today, and the video less often.

        >>> import polars as pl
        >>> start, day = 1_767_571_200, 86_400
        >>> page = [(start + second, "/news", 5_000) for second in range(0, day, 60)]
        >>> video = [(start + second, "/video", 900_000) for second in range(0, day, 600)]
        >>> log = pl.DataFrame(page + video, ["time", "url", "bytes"], orient="row")
        >>> log = log.with_columns(method=pl.lit("GET"), status=200)
        >>> tuned = cacheplan.tune(log, ttl="30m")
        >>> tuned.same_freshness.origin_size < tuned.current.origin_size / 2
        True
        >>> tuned.write_policy("policy.toml")
    """
    asked = tune_options_of(
        ttl=ttl,
        max_age=max_age,
        longest_age=longest_age,
        by=by,
        rules=rules,
        exclude=exclude,
        choose=choose,
        policy=policy,
    )
    unscored = None if warm_up is None else parse_duration(warm_up, "--warm-up")
    site_options = site_options_of(cache=cache)
    read_options = read_options_of(source, **options)
    if lifetimes and read_options.sample < 1:
        raise InputError(SAMPLED_TABLE)
    read_options.spare_inputs(rules=rules, changes=changes, policy=policy)
    changed = None if changes is None else read_changes(changes, read_options.timezone)
    log = _read(read_options, asked, site_options, unscored, changed, progress)
    progress("replaying", None)
    studies = _class_studies(log, asked)
    found = _tuned(studies, asked)
    replayed = {study.of_class: study.today for study in studies}
    site = WholeSite(log.today, replayed, found, asked, has_changes=changed is not None)
    findings = _findings(log, site, found, asked)
    if doubt_about(findings):
        findings = replace(findings, lifetime_table=replace(findings.lifetime_table, rows=[]))
    verdict, simplest = judge(findings, wants_table=lifetimes)
    policy_file = PolicyFile(
        policy="priced",
        naming=_naming(read_options),
        rules=findings.rules,
        promises={"priced": site.promise(asked.choice)} if log.today.is_logged else {},
    )
    if verdict.policy == "lifetimes":
        promises = {"priced": site.promise(asked.choice), "lifetimes": site.promise("lifetimes")}
        rows = tuple(findings.lifetime_table.rows)
        policy_file = replace(policy_file, lifetimes=rows, promises=promises)
    defaults = _defaults(findings, log.extent, longest_age is None, warm_up is None)
    return Tuning(
        findings=findings,
        simplest=simplest,
        verdict=verdict,
        policy_file=policy_file,
        accounting=log.accounting,
        assumed=[*defaults, *log.accounting.assumed],
    )


def _naming(read_options: ReadOptions) -> Naming:
    return Naming(read_options.drop_query, read_options.ignore_param)


def _read(
    read_options: ReadOptions,
    asked: TuneOptions,
    site_options: SiteOptions,
    unscored: float | None,
    changed: pl.DataFrame | None,
    progress: Progress,
) -> _ClassifiedLog:
    trace = read_trace(read_options, progress, with_cache_log=True)
    catalog, extent, accounting = trace.catalog, trace.extent, trace.accounting
    names, cache_log = catalog.content_names, trace.cache_log
    url_rule = first_match(asked.url_rules, names, catalog.host)
    for warning in unused_rules(asked.url_rules, url_rule, names, catalog.host):
        accounting.warn(warning)
    workload, gaps = Workload(trace, url_rule), find_gaps(trace.time)
    first, last = float(trace.time[0]), float(trace.time[-1])
    del trace  # The workload needs only its times.
    if cache_log and workload.overlaps:
        cache_log = None
        accounting.warn(
            "the cache statuses are not used, since the log does not say which of several "
            "overlapping cells served each request; leave out the coverage to use them"
        )
    if cache_log:
        start = gaps.time_after(first, warm_up_seconds(unscored, gaps.logged_seconds(first, last)))
    elif asked.policy or not asked.ttl:
        remedy = (
            "--policy needs one" if asked.policy else "say how long a copy lives, as in --ttl 1h"
        )
        if accounting.shows_only_passes:
            remedy = "turn caching on" if asked.policy else f"turn caching on, or {remedy}"
            raise InputError(f"the cache passed every request to the origin; {remedy}")
        raise InputError(f"the logs have no cache status to go by; {remedy}. {STATUS_FORMAT_HINT}")
    else:
        start = first + warm_up_seconds(unscored, last - first)
    sections = Sections(names)
    changes = NO_CHANGES
    if changed is not None:
        check_change_times(changed, first, last, accounting)
        changes = changes_of(changed, catalog, sections, _naming(read_options), accounting)
    scope = Scope(catalog, sections, workload, changes, gaps, first, start, last)
    requests = workload.requests_by_content(int(np.searchsorted(workload.demand.time, start)))
    capacity = capacity_of(site_options, extent)
    if cache_log:
        progress("finding today's lifetimes", None)
        today = logged_today(scope, cache_log, asked, capacity, accounting)
    else:
        today = assumed_today(scope, asked, capacity, requests)
    return _ClassifiedLog(scope, today, extent, accounting, requests)


def _class_studies(log: _ClassifiedLog, asked: TuneOptions) -> list[ClassStudy]:
    """Replay the TTL of each class that can be tuned, or whose TTL a policy has replaced."""
    scope, today = log.scope, log.today
    classes = [each for each in today.classes if each.left_alone is None or each.is_under_policy]
    if not today.is_logged:
        if not classes:
            raise InputError("--exclude matches every scored request; narrow its patterns")
        (only,) = classes
        (workload,) = scope.workload.split([only.contents])
        return [ClassStudy(scope, workload, only, asked.assumed_rule(), today.capacity)]
    # With nothing to tune, one class is still replayed for today's ages.
    classes = classes or [each for each in today.classes if each.ttl][:1]
    longest = max((each.expiry.ttl for each in classes if not each.left_alone), default=0)
    workloads = scope.workload.split([each.contents for each in classes])
    # The evictions are marked in the workloads, so their replays need no capacity.
    return [
        ClassStudy(scope, workload, each, asked.class_rule(each.expiry.ttl, longest), math.inf)
        for each, workload in zip(classes, workloads, strict=True)
    ]


def _tuned(studies: list[ClassStudy], asked: TuneOptions) -> dict[LifetimeClass, ClassFindings]:
    studies = [study for study in studies if study.of_class.left_alone is None]
    age, weight = (
        sum(getattr(s.today.totals, name) for s in studies) for name in ("age", "weight")
    )
    nothing_older = all(study.rule.longest_age == study.rule.ttl for study in studies)
    found = {}
    with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as threads:
        for study in studies:
            today = study.today.totals.mean_age
            ages = {"same_freshness": today}
            if asked.mean_age is not None:  # Every class's age changes by the same factor.
                share = today / (age / weight) if age and len(studies) > 1 else 1
                ages["chosen"] = asked.mean_age * share
            if nothing_older:
                ages["half_age"] = today / 2
            found[study.of_class] = study.findings(ages, threads)
    return found


def _with_urls(
    rules: dict[LifetimeClass, PricedRule], log: _ClassifiedLog
) -> dict[LifetimeClass, PricedRule]:
    """Name each class's URLs, and those that the log could not explain.

    A server tells a class by its lifetime, which the unexplained URLs may have too.
    """

    def any_of(classes: Iterable[LifetimeClass]) -> Flags:
        nothing = np.zeros(len(log.requests), np.bool_)
        return reduce(np.logical_or, (each.contents for each in classes), nothing)

    def left_alone(*reasons: LeftAlone) -> Flags:
        return any_of(each for each in log.today.classes if each.left_alone in reasons)

    def described(members: Flags, strangers: Flags) -> tuple[str, ...]:
        return log.scope.sections.described(members, strangers, log.requests)

    unexplained, guards = left_alone(LeftAlone.POOR_FIT, LeftAlone.NO_STATUS), []
    if rules and unexplained.any():
        patterns = described(unexplained, any_of(rules))[:_MOST_GUARDS]
        guards = [UrlRule(pattern, leave_alone=True) for pattern in patterns]
    named = {}
    for each, rule in rules.items():
        strangers = ~(each.contents | left_alone(LeftAlone.NEVER_CACHED))
        named[each] = replace(
            rule,
            urls=described(each.contents, strangers) if strangers.any() else ("*",),
            url_rules=(*guards[: MOST_RULES - len(rule.url_rules)], *rule.url_rules),
        )
    return named


def _findings(
    log: _ClassifiedLog,
    site: WholeSite,
    found: dict[LifetimeClass, ClassFindings],
    asked: TuneOptions,
) -> Findings:
    scope, today, requests = log.scope, log.today, log.requests
    names, sample = scope.catalog.content_names, log.extent.sample
    rules = _with_urls(site.rules(), log) if today.is_logged else site.rules()
    fetches = {
        name: sum(
            (found[each].details[name].fetches for each in site.priced), np.zeros(len(requests))
        )
        for name in ("current", asked.choice)
    }
    is_tuned = np.logical_or.reduce([requests < 0, *(each.contents for each in site.priced)])
    size, url_rule = scope.workload.size, scope.workload.url_rule
    costly = today.costly
    if costly is None:
        (only,) = site.priced
        own = fetches["current"][only.contents]
        costly = costly_contents(scope.catalog, only, own * size[only.contents], own)
    renewal = renewals_of(scope.first, scope.start, scope.last).seconds
    missing = scope.last - scope.start - scope.seconds
    gaps = (
        f"{format_duration(missing)} are not scored, since the log has "
        f"{counted(int(np.count_nonzero(scope.gaps.ends > scope.start)), 'gap')}."
    )
    return Findings(
        settings=site.settings,
        choice=asked.choice,
        by=site.by,
        rules=tuple(rules.values()),
        classes=[
            site.class_report(each, names[int(np.argmax(requests * each.contents))])
            for each in today.classes
        ],
        logged=site.logged(),
        agreement=today.agreement,
        deployed=site.deployed(),
        rule_obstacle=site.rule_obstacle(),
        lifetime_table=site.lifetime_table(renewal, is_sampled=sample < 1),
        least_origin_size=site.least("origin_size"),
        least_origin_requests=site.least("origin_requests") if site.by == "requests" else None,
        is_bounded=site.is_bounded,
        held_out=site.held_out(),
        ttl_traffic_at_half_age=site.ttl_traffic_at_half_age(),
        curve=site.curve(),
        lifetimes_curve=site.lifetimes_curve(),
        limit=site.limit(),
        contents=content_table(
            replace(scope.catalog, size=size),
            requests * is_tuned,
            asked.by_url_rule("weight")[url_rule],
            url_rule < len(asked.url_rules),
            fetches["current"],
            fetches[asked.choice],
        ),
        costly=costly,
        remarks=(*today.remarks, *[gaps] * (missing > 0)),
        requests=int(requests.sum()),
        cells=scope.workload.cells,
        start=as_datetime(scope.start),
        seconds=scope.seconds,
        warm_up_seconds=scope.start - scope.first,
        in_bytes=log.extent.in_bytes,
        cache_capacity=None if today.capacity == math.inf else today.capacity / sample,
        room_needed=sum(each.room_needed for each in found.values()) / sample,
    )


def _defaults(found: Findings, extent: Extent, longest_age: bool, warm_up: bool) -> list[str]:
    longest = ""
    if any(not each.leave_alone for rule in found.rules for each in rule.url_rules):
        longest = ", unless its rule says otherwise"
    elif len(found.rules) == 1:
        longest = f": {format_duration(found.rules[0].longest_age)}"
    is_excluded = any(each.left_alone == LeftAlone.EXCLUDED for each in found.classes)
    sentences = {
        "The cache is unlimited (--cache).": found.cache_capacity is None,
        f"No copy gets older than four times its TTL{longest} (--longest-age).": longest_age,
        f"The warm-up lasts {format_duration(found.warm_up_seconds)} (--warm-up).": warm_up,
        f"Traffic is that of the {extent.sample * 100:g}% sample.": extent.sample < 1,
        "The URLs of --exclude are in no figure.": is_excluded and not found.logged,
    }
    return [sentence for sentence, applies in sentences.items() if applies]
