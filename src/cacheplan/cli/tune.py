"""`cacheplan tune`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.base import counted, format_amount, format_duration, format_share
from cacheplan.cli import findings
from cacheplan.cli.common import JsonOption, note, print_json, print_table, progress
from cacheplan.cli.findings import PolicyOutputOption, ReportOption, WarmUpOption, change
from cacheplan.cli.options import LogsArgument, ReadFlags, option, takes_groups

if TYPE_CHECKING:
    from cacheplan.studies import Findings, Tuning

_TODAY, _GOAL = "Your cache today", "What to aim for"
# The summary fits on one screen. The page and the JSON have the rest.
_MOST_CLASSES, _MOST_URLS, _MOST_REASONS, _LONGEST_URL = 4, 3, 2, 30


@takes_groups
def tune(
    logs: LogsArgument,
    read_flags: ReadFlags,
    ttl: Annotated[
        str | None,
        option("DURATION", "How long a copy lives, if the log has no cache status.", _TODAY),
    ] = None,
    max_age: Annotated[str | None, typer.Option(hidden=True)] = None,
    cache: Annotated[
        str | None,
        option("SIZE", "Each cell's LRU cache: 5GB, or a share, 10%. [default: unlimited]", _TODAY),
    ] = None,
    changes: Annotated[
        Path | None,
        option(
            "TABLE", "When contents changed, as 'time, content': count outdated answers.", _TODAY
        ),
    ] = None,
    policy: Annotated[
        Path | None,
        option("FILE", "The policy that ran while the log was written: did it work?", _TODAY),
    ] = None,
    longest_age: Annotated[
        str | None,
        option("DURATION", "No copy may get older. [default: four times its lifetime]", _GOAL),
    ] = None,
    by: Annotated[
        str, option("WHAT", "What to save: size or requests. [default: size]", _GOAL)
    ] = "size",
    rules: Annotated[
        Path | None, option("TABLE", "By URL: 'pattern, [ttl], [longest_age], [weight]'.", _GOAL)
    ] = None,
    exclude: Annotated[
        list[str] | None, option("PATTERN", "Leave these URLs alone, as in '/cart/*'.", _GOAL)
    ] = None,
    choose: Annotated[
        str,
        option(
            "SETTING",
            "What -o writes: same-freshness, same-traffic, or a mean age such as 10m. "
            "[default: same-freshness]",
            _GOAL,
        ),
    ] = "same-freshness",
    warm_up: WarmUpOption = None,
    lifetimes: Annotated[
        Path | None,
        option("FILE", "Write the table of lifetimes: FILE.csv, or FILE.conf as an nginx map."),
    ] = None,
    output: PolicyOutputOption = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find when to refresh, for the same freshness with less origin traffic."""
    from cacheplan.policies import check_lifetimes_output
    from cacheplan.studies import tune as run_tune

    findings.check_outputs(output, report)
    if lifetimes:
        check_lifetimes_output(lifetimes)
    findings.announce_compiling("continuous")
    with progress("Tuning") as show:
        tuning = run_tune(
            logs,
            ttl=ttl,
            max_age=max_age,
            longest_age=longest_age,
            cache=cache,
            by=by,
            rules=rules,
            exclude=exclude or (),
            changes=changes,
            policy=policy,
            lifetimes=lifetimes is not None,
            warm_up=warm_up,
            choose=choose,
            progress=show,
            **read_flags,
        )
    if lifetimes:
        _write_lifetimes(tuning, lifetimes, is_checked=policy is not None)
    if output and not tuning.policy_file.rules:
        note(f"Did not write {output}: there is nothing to deploy.")
        output = None
    findings.write_outputs(tuning, logs, output, report)
    if as_json:
        print_json(tuning.summary())
    else:
        _print_summary(tuning)
        _print_next(tuning, output, lifetimes)


def _write_lifetimes(tuning: "Tuning", path: Path, is_checked: bool) -> None:
    rows, is_renewal = tuning.findings.lifetime_table.rows, path.is_file() and path.stat().st_size
    if not rows:
        older = " If the one that is there is in use, take it out of use." if is_renewal else ""
        note(f"Did not write {path}: a table of lifetimes would not help.{older}")
        return
    tuning.write_lifetimes(path)
    note(f"Wrote {path}, with {counted(len(rows), 'row')}.")
    if is_renewal and tuning.findings.logged and not is_checked:
        note(
            "If the table that this replaces was in use while the log was written, do not deploy "
            "this one: tune again with --policy, which says what the lifetimes were before."
        )


def _print_summary(tuning: "Tuning") -> None:
    from cacheplan.studies import wrapped

    found, verdict = tuning.findings, tuning.verdict
    opening = (
        f"Scored {counted(found.requests, 'request')} in {counted(found.cells, 'cell')}: "
        f"{format_duration(found.seconds)}, from {found.start:%F %R} UTC."
    )
    if found.agreement is not None:
        opening += f" A replay agrees with {format_share(found.agreement, 0)} of the log's fetches."
    findings.print_lines(wrapped(opening), "")
    if found.logged:
        _print_classes(found)
    _print_settings(found)
    _print_costly(found)
    shown = _MOST_REASONS if found.logged else 2 * _MOST_REASONS  # in place of the classes
    reasons = [wrapped(reason, "- ") for reason in verdict.reasons[:shown]]
    if more := len(verdict.reasons[shown:]) + len(tuning.assumed):
        reasons.append(f"- --report and --json have {more} more notes and assumptions.")
    findings.print_lines(wrapped(verdict.headline), wrapped(verdict.assumes), *reasons)


def _print_classes(found: "Findings") -> None:
    rows = [("Lifetime", "requests", "")]
    for each in found.classes[:_MOST_CLASSES]:
        ttl = each.ttl_seconds
        lifetime = "unknown" if ttl is None else format_duration(ttl) if ttl else "none"
        grace = (
            f", with {format_duration(each.grace_seconds)} of grace" if each.grace_seconds else ""
        )
        state = f"left alone: {each.left_alone}" if each.left_alone else f"tuned{grace}"
        rows.append((lifetime, f"{each.requests:,}", state))
    if rest := found.classes[_MOST_CLASSES:]:
        rows.append((f"{len(rest)} more", f"{sum(each.requests for each in rest):,}", ""))
    print_table(rows, align="<><")
    print()


def _print_settings(found: "Findings") -> None:
    from cacheplan.studies import wrapped

    def age(seconds: float | None) -> str:
        return "-" if seconds is None else format_duration(seconds)

    def traffic(size: float, requests: float | None) -> tuple[str, ...]:
        amounts = format_amount(size, found.in_bytes, noun=""), _short(requests or 0)
        if found.by == "size":
            return amounts[0], change(size, today.origin_size), amounts[1] if requests else "-"
        return amounts[0], amounts[1], change(requests or 0, today.origin_requests)

    today = found.settings["current"]
    measures = (
        ("traffic", "change", "requests")
        if found.by == "size"
        else ("traffic", "requests", "change")
    )
    rows: list[tuple[str, ...]] = [
        (
            "",
            *("" if name == "change" else "origin" for name in measures),
            "hit",
            "clients",
            "mean",
            "oldest",
        ),
        ("", *measures, "ratio", "waiting", "age", "served"),
    ]
    for name, each in found.settings.items() if found.rules else [("current", today)]:
        served = format_share(each.hit_ratio), _short(each.waiting_requests)
        ages = age(each.mean_age_seconds), age(each.max_age_seconds)
        rows.append(
            (found.title(name), *traffic(each.origin_size, each.origin_requests), *served, *ages)
        )
    if found.deployed and found.logged:
        logged = traffic(found.logged.origin_size, found.logged.origin_requests)
        rows.insert(3, ("As logged", *logged, format_share(found.logged.hit_ratio), "-", "-", "-"))
    if found.rules and found.is_bounded:
        least = traffic(found.least_origin_size, found.least_origin_requests)
        rows.append(("Proven limit", *least, "-", "-", age(today.mean_age_seconds), "-"))
    print_table(rows, align="<>")
    if today.outdated_requests is not None:
        counts = (
            f"{each.outdated_requests:,} ({found.title(name).lower()})"
            for name, each in found.settings.items()
        )
        findings.print_lines(wrapped(f"Outdated answers: {', '.join(counts)}."))
    print()


def _print_costly(found: "Findings") -> None:
    rows = [("Costs the origin most", "traffic", "requests", "")]
    column = f"origin_{found.by}"
    for url, size, requests, why in (
        found.costly.top_k(_MOST_URLS, by=column).sort(column, descending=True).rows()
    ):
        shown = url if len(url) <= _LONGEST_URL else f"...{url[3 - _LONGEST_URL :]}"
        amounts = format_amount(size, found.in_bytes, noun=""), _short(requests)
        rows.append((shown, *amounts, why))
    print_table(rows, align="<>><")
    print()


def _print_next(tuning: "Tuning", output: Path | None, lifetimes: Path | None) -> None:
    from cacheplan.studies import wrapped

    found, lines = tuning.findings, []
    if found.lifetime_table.rows:
        how = f"have your origin send the lifetimes in {lifetimes}"
        if not lifetimes:
            how = "add --lifetimes lifetimes.conf"
        # Only the policy file knows the lifetimes that the table has replaced.
        record = " Keep the file of -o too: a renewal needs it as --policy."
        lines.append(wrapped(f"On any cache or CDN, {how}.{record if found.logged else ''}"))
    is_advised = tuning.simplest != "ttl" and not found.rule_obstacle
    is_wanted = is_advised or found.choice != "same_freshness"
    if output or (found.rules and is_wanted and not lifetimes):
        policy = findings.quoted(output or Path("policy.toml"))
        anyway = "" if is_wanted else " all the same"
        how = "include what this writes" if output else "add -o policy.toml, and include this"
        lines.append(f"To refresh by price on Varnish{anyway}, {how}:")
        lines.append(f"  cacheplan varnish-config --policy {policy} > cacheplan.vcl")
    if lines:
        findings.print_lines("", *lines)


def _short(count: float) -> str:
    from cacheplan.studies import number_column

    return number_column([count])[0]
