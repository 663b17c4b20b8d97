"""`cacheplan tune`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from cacheplan.base import DAY, counted, format_duration, format_share
from cacheplan.cli import findings
from cacheplan.cli.common import JsonOption, note, print_json, progress, table_lines
from cacheplan.cli.findings import PolicyOutputOption, ReportOption, WarmUpOption, change
from cacheplan.cli.options import LogsArgument, ReadFlags, option, takes_groups

if TYPE_CHECKING:
    from cacheplan.studies import Findings, Tuning

_TODAY, _GOAL = "Your cache today", "What to aim for"
# The summary fits on one screen. The page and the JSON have the rest.
_MOST_LINES, _MOST_CLASSES, _MOST_URLS = 40, 4, 3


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
        findings.print_lines(*_summary(tuning, output, lifetimes))


def _write_lifetimes(tuning: "Tuning", path: Path, is_checked: bool) -> None:
    rows, is_renewal = tuning.findings.lifetime_table.rows, path.is_file() and path.stat().st_size
    if not rows:
        older = " If the one that is there is in use, take it out of use." if is_renewal else ""
        note(f"Did not write {path}: a table of lifetimes would not help.{older}")
        return
    tuning.write_lifetimes(path)
    note(f"Wrote {path}, with {counted(len(rows), 'row')}.")
    if path.suffix.lower() != ".csv":
        note("It changes only answers whose max-age or s-maxage is today's lifetime.")
    if is_renewal and tuning.findings.logged and not is_checked:
        note(
            "If the table that this replaces was in use while the log was written, do not deploy "
            "this one: tune again with --policy, which says what the lifetimes were before."
        )


def _summary(tuning: "Tuning", output: Path | None, lifetimes: Path | None) -> list[str]:
    """The lines of the summary, with as many of the verdict's reasons as fit on one screen."""
    from cacheplan.studies import wrapped

    found, verdict = tuning.findings, tuning.verdict
    opening = (
        f"Scored {counted(found.requests, 'request')} in {counted(found.cells, 'cell')}: "
        f"{format_duration(found.seconds)}, from {found.start:%F %R} UTC."
    )
    if found.agreement is not None:
        opening += f" A replay agrees with {format_share(found.agreement, 0)} of the log's fetches."
    classes = [*_class_lines(found), ""] if found.logged else []
    figures = [wrapped(opening), "", *classes, *_setting_lines(found), ""]
    costly = [*_costly_lines(found), ""] if len(found.costly) else []
    steps = list(_next_steps(tuning, output, lifetimes))

    def lines(reasons: int, costly: list[str]) -> list[str]:
        notes = [wrapped(reason, "- ") for reason in verdict.reasons[:reasons]]
        if more := len(verdict.reasons[reasons:]) + len(tuning.assumed):
            notes.append(f"- --report and --json have {counted(more, 'more note')}.")
        words = [wrapped(verdict.headline), wrapped(verdict.assumes), *notes]
        return "\n".join([*figures, *costly, *words, *[""] * bool(steps), *steps]).split("\n")

    # The first reason may be a warning, so the costly URLs give way before it does.
    forms = [lines(reasons, costly) for reasons in range(len(verdict.reasons), 0, -1)]
    forms += [lines(1, costly), lines(1, [])]
    return next((form for form in forms if len(form) <= _MOST_LINES), lines(0, []))


def _class_lines(found: "Findings") -> Iterator[str]:
    rows = [("Lifetime", "requests", "")]
    shown = len(found.classes) if len(found.classes) <= _MOST_CLASSES + 1 else _MOST_CLASSES
    for each in found.classes[:shown]:
        ttl, grace, state = each.ttl_seconds, each.grace_seconds, each.treatment
        lifetime = "unknown" if ttl is None else format_duration(ttl) if ttl else "none"
        if grace and not each.left_alone:
            state += (
                f", with {format_duration(grace)} of grace"
                if grace < DAY
                else ", with a long grace"
            )
        rows.append((lifetime, f"{each.requests:,}", state))
    if rest := found.classes[shown:]:
        tuned = sum(each.in_table or not each.left_alone for each in rest)
        requests = sum(each.requests for each in rest)
        rows.append((f"{len(rest)} more", f"{requests:,}", f"{tuned} of them tuned"))
    return table_lines(rows, align="<><")


def _setting_lines(found: "Findings") -> Iterator[str]:
    from cacheplan.studies import duration_column, number_column, size_column, wrapped

    today, rows = found.settings["current"], _figures(found)
    sizes, requests = [row.size for row in rows], [row.requests for row in rows]
    amounts = sizes if found.by == "size" else requests
    changes = {("", "change"): [change(each or 0, found.traffic("current")) for each in amounts]}
    columns = {
        ("", ""): [row.title for row in rows],
        **({("origin", "traffic"): size_column(sizes, True)} if found.in_bytes else {}),
        **(changes if found.by == "size" and found.in_bytes else {}),
        ("origin", "requests"): number_column(requests),
        **changes,
        ("hit", "ratio"): ["-" if r.hit_ratio is None else format_share(r.hit_ratio) for r in rows],
        ("clients", "waiting"): number_column([row.waiting for row in rows]),
        ("mean", "age"): duration_column([row.mean_age for row in rows]),
        ("oldest", "served"): duration_column([row.max_age for row in rows]),
    }
    lines = zip(*([*heading, *texts] for heading, texts in columns.items()), strict=True)
    yield from table_lines(lines, align="<>")
    if today.outdated_requests is not None:
        counts = (
            f"{each.outdated_requests:,} ({found.title(name).lower()})"
            for name, each in found.shown_settings.items()
        )
        yield wrapped(f"Outdated answers: {', '.join(counts)}.")


class _Row(NamedTuple):
    """One row of the table of settings. None stands for a figure that it does not have."""

    title: str
    size: float
    requests: float | None
    hit_ratio: float | None = None
    waiting: float | None = None
    mean_age: float | None = None
    max_age: float | None = None


def _figures(found: "Findings") -> list[_Row]:
    rows = []
    for name, each in found.shown_settings.items():
        served = each.hit_ratio, each.waiting_requests, each.mean_age_seconds, each.max_age_seconds
        rows.append(_Row(found.title(name), each.origin_size, each.origin_requests, *served))
    if found.deployed and (logged := found.logged):
        drawn = logged.origin_size, logged.origin_requests
        rows.insert(1, _Row("As logged", *drawn, logged.hit_ratio))
    if found.rules and found.is_bounded:
        least = found.least_origin_size, found.least_origin_requests
        rows.append(_Row("Proven limit", *least, mean_age=rows[0].mean_age))
    return rows


def _costly_lines(found: "Findings") -> Iterator[str]:
    from cacheplan.studies import number_column, short_url, size_column

    column = f"origin_{found.by}"
    urls, sizes, requests, why = found.costly.sort(column, descending=True).head(_MOST_URLS)
    columns = [
        ["Costs the origin most", *map(short_url, urls)],
        *[["traffic", *size_column(sizes.to_list(), True)]] * found.in_bytes,
        ["requests", *number_column(requests.to_list())],
        ["", *why],
    ]
    return table_lines(zip(*columns, strict=True), align="<>><" if found.in_bytes else "<><")


def _next_steps(tuning: "Tuning", output: Path | None, lifetimes: Path | None) -> Iterator[str]:
    from cacheplan.studies import wrapped

    found, table = tuning.findings, tuning.findings.lifetime_table
    if table.rows:
        how = f"have your origin send the lifetimes in {lifetimes}"
        if not lifetimes:
            how = f"{'leave out --sample and ' * table.is_sampled}add --lifetimes lifetimes.conf"
        # Only the policy file knows the lifetimes that the table has replaced.
        record = f" Keep {output}" if output else " Add -o policy.toml too, and keep that file"
        record += ": to renew the table, you will give it as --policy."
        yield wrapped(f"On any cache or CDN, {how}.{record if found.logged else ''}")
    is_advised = tuning.simplest != "ttl" and not found.rule_obstacle
    is_wanted = is_advised or found.choice != "same_freshness"
    if output or (found.rules and is_wanted and not lifetimes):
        policy = findings.quoted(output or Path("policy.toml"))
        anyway = "" if is_wanted else " all the same"
        how = "include what this writes" if output else "add -o policy.toml, and include this"
        yield f"To refresh by price on Varnish{anyway}, {how}:"
        yield f"  cacheplan varnish-config --policy {policy} > cacheplan.vcl"
