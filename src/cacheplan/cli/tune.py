"""`cacheplan tune`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cacheplan.base import format_amount, format_duration
from cacheplan.cli import findings
from cacheplan.cli.common import JsonOption, print_json, print_table, progress
from cacheplan.cli.findings import PolicyOutputOption, ReportOption, WarmUpOption, change
from cacheplan.cli.options import (
    LogsArgument,
    ReadFlags,
    option,
    takes_groups,
)

if TYPE_CHECKING:
    from cacheplan.studies import Tuning


@takes_groups
def tune(
    logs: LogsArgument,
    read_flags: ReadFlags,
    ttl: Annotated[str, option("DURATION", "How long a copy lives today, such as 1h.")],
    longest_age: Annotated[
        str | None, option("DURATION", "No copy may get older. [default: four times the TTL]")
    ] = None,
    cache: Annotated[
        str | None,
        option("SIZE", "Each cell's LRU cache: 5GB, or a share, 10%. [default: unlimited]"),
    ] = None,
    by: Annotated[
        str,
        option("WHAT", "Count size, or requests if your origin answers 304. [default: size]"),
    ] = "size",
    rules: Annotated[
        Path | None, option("TABLE", "By URL: 'pattern, [ttl], [longest_age], [weight]'.")
    ] = None,
    warm_up: WarmUpOption = None,
    choose: Annotated[
        str,
        option(
            "SETTING",
            "What -o writes: same-freshness, same-traffic, or a mean age such as 10m. "
            "[default: same-freshness]",
        ),
    ] = "same-freshness",
    output: PolicyOutputOption = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find when to refresh, for the same freshness with less origin traffic."""
    from cacheplan.studies import tune as run_tune

    findings.check_outputs(output, report)
    findings.announce_compiling("continuous")
    with progress("Tuning") as show:
        tuning = run_tune(
            logs,
            ttl=ttl,
            longest_age=longest_age,
            cache=cache,
            by=by,
            rules=rules,
            warm_up=warm_up,
            choose=choose,
            progress=show,
            **read_flags,
        )
    findings.write_outputs(tuning, logs, output, report)
    if as_json:
        print_json(tuning.summary())
    else:
        _print_findings(tuning)
        _print_next(tuning, output)


def _print_findings(tuning: "Tuning") -> None:
    from cacheplan.studies import SETTING_TITLES

    span = f"{format_duration(tuning.seconds)}, from {tuning.start:%F %R} UTC"
    scored = f"{tuning.requests:,} requests in {span}"
    findings.print_opening(tuning.accounting, tuning.cells, scored, tuning.assumed)
    by_size, today = tuning.rule.by == "size", tuning.traffic("current")

    def traffic(amount: float) -> tuple[str, str]:
        return format_amount(amount, by_size, noun=""), change(amount, today)

    rows: list[tuple[str, ...]] = [
        ("", "origin", "against", "mean", "95th pct", "oldest"),
        ("", "traffic" if by_size else "requests", "today", "age", "of age", "served"),
    ]
    for name, setting in tuning.settings.items():
        ages = setting.mean_age_seconds, setting.p95_age_seconds, setting.max_age_seconds
        rows.append(
            (SETTING_TITLES[name], *traffic(tuning.traffic(name)), *map(format_duration, ages))
        )
    mean_age = format_duration(tuning.current.mean_age_seconds)
    rows.append(("Proven limit", *traffic(tuning.least_traffic), mean_age, "-", "-"))
    print_table(rows, align="<>")
    findings.print_verdict(tuning.verdict)


def _print_next(tuning: "Tuning", output: Path | None) -> None:

    from cacheplan.studies import SETTING_TITLES

    wanted = tuning.verdict.policy == "priced" or tuning.choice != "same_freshness"
    if not (wanted or output):
        return
    policy = findings.quoted(output or Path("policy.toml"))
    setting = f"the setting {SETTING_TITLES[tuning.choice]!r}{'' if wanted else ' all the same'}"
    first = ":" if output else ", add -o policy.toml. Then:"
    findings.print_lines(
        f"\nTo deploy {setting}{first}",
        "On nginx, or any cache that can purge:",
        f"  {findings.run_command(policy)}",
        "On Varnish, include the file that this writes in your VCL:",
        f"  cacheplan varnish-config --policy {policy} > cacheplan.vcl",
    )
