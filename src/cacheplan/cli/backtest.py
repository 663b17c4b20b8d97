"""`cacheplan backtest`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cacheplan.base import InputError, format_duration, format_share
from cacheplan.cli import findings
from cacheplan.cli.common import JsonOption, print_json, print_table, progress, warn
from cacheplan.cli.findings import PolicyOutputOption, ReportOption, WarmUpOption
from cacheplan.cli.options import LogsArgument, ReadFlags, SiteFlags, option, takes_groups
from cacheplan.logs import ReadKeywords

if TYPE_CHECKING:
    from cacheplan.studies import Backtest


@takes_groups
def backtest(
    logs: LogsArgument,
    site_flags: SiteFlags,
    read_flags: ReadFlags,
    ttl: Annotated[
        str | None, option("DURATION", "Another name for --max-age, as `tune` calls it.", "Ages")
    ] = None,
    warm_up: WarmUpOption = None,
    output: PolicyOutputOption = None,
    policy: Annotated[
        str | None,
        option(
            "NAME", "What -o writes: refresh-ahead, plan or hybrid. [default: the best of them]"
        ),
    ] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether planning would beat LRU on your logs.

    Every content has the same lifetime here. For lifetimes by URL, use `tune --rules`.
    """
    if policy and not output:
        raise InputError("--policy chooses what -o writes; add -o policy.toml")
    findings.check_outputs(output, report)
    findings.announce_compiling("slotted")
    with progress("Backtest") as show:
        from cacheplan.studies import backtest as run_backtest

        result = run_backtest(
            logs, ttl=ttl, warm_up=warm_up, policy=policy, progress=show, **site_flags, **read_flags
        )
    findings.write_outputs(result, logs, output, report)
    if output and result.policy_file.policy != result.worth_running:
        advice = f"run {result.worth_running!r}" if result.worth_running else "keep your LRU"
        warn(f"{output} is not the policy to run: on Varnish or nginx, the advice is to {advice}")
    if as_json:
        print_json(result.summary())
    else:
        _print_findings(result)
        _print_next(result, logs, read_flags, output)


def _print_findings(result: "Backtest") -> None:
    from cacheplan.studies import POLICY_TITLES, duration_column, number_column, size_column

    slot_seconds = result.config.slot_seconds
    slots = f"{result.slots:,} slots of {format_duration(slot_seconds)}"
    scored = f"{result.requests:,} requests in {slots}, from {result.start:%F %R} UTC"
    findings.print_opening(result.accounting, result.cells, scored, result.assumed)
    scores, lru = result.scores.values(), result.by_slot("lru").sum()
    columns = {
        ("", "policy"): [POLICY_TITLES[name] for name in result.scores],
        ("origin", "traffic"): size_column([s.origin_size for s in scores], result.in_bytes),
        ("", "cost"): number_column([s.cost for s in scores]),
        ("against", "LRU"): [findings.change(result.by_slot(n).sum(), lru) for n in result.scores],
        ("", "hits"): [format_share(s.hit_ratio) for s in scores],
        ("peak", "backhaul"): size_column([s.peak_backhaul for s in scores], result.in_bytes),
        ("mean", "age"): duration_column(result.mean_ages),
    }
    headed = ([*heading, *figures] for heading, figures in columns.items())
    rows = [list(row) for row in zip(*headed, strict=True)]
    if result.measure != "cost":  # The comparison follows the figure that it is about.
        for row in rows:
            row[2], row[3] = row[3], row[2]
    print_table(rows, align="<>")
    findings.print_verdict(result.verdict)


def _print_next(
    result: "Backtest", logs: list[Path], read_flags: ReadKeywords, output: Path | None
) -> None:
    written = result.policy_file.policy
    if result.worth_running or result.asked_for:
        policy = findings.quoted(output or Path("policy.toml"))
        first = "" if output else "add -o policy.toml and "
        anyway = "" if written == result.worth_running else " all the same"
        findings.print_lines(
            f"\nTo run {written!r}{anyway}, {first}start the live loop:",
            f"  {findings.run_command(policy)}",
        )
    elif (max_age := result.config.max_age) is not None:
        ttl = format_duration((max_age + 1) * result.config.slot_seconds).replace(" ", "")
        arguments = findings.log_arguments(logs, read_flags)
        findings.print_lines(
            "\nChoosing when to refresh may save more, on the servers that you have. Try:",
            f"  cacheplan tune {arguments} --ttl {ttl.replace(',', '')}",
        )
