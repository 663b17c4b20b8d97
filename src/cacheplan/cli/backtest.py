"""`cacheplan backtest`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cacheplan.base import InputError, format_duration, format_share
from cacheplan.cli import findings
from cacheplan.cli.common import JsonOption, print_json, print_table, progress, warn
from cacheplan.cli.findings import PolicyOutputOption, ReportOption, WarmUpOption
from cacheplan.cli.options import (
    LogsArgument,
    ReadFlags,
    SiteFlags,
    option,
    takes_groups,
)
from cacheplan.logs import ReadKeywords

if TYPE_CHECKING:
    from cacheplan.studies import Backtest


@takes_groups
def backtest(
    logs: LogsArgument,
    site_flags: SiteFlags,
    read_flags: ReadFlags,
    warm_up: WarmUpOption = None,
    output: PolicyOutputOption = None,
    policy: Annotated[
        str | None,
        option("NAME", "What -o writes: refresh-ahead, plan or hybrid. [default: the best]"),
    ] = None,
    report: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say whether planning would beat LRU on your logs."""
    if policy and not output:
        raise InputError("--policy chooses what -o writes; add -o policy.toml")
    findings.check_outputs(output, report)
    findings.announce_compiling("slotted")
    with progress("Backtest") as show:
        from cacheplan.studies import backtest as run_backtest

        result = run_backtest(
            logs, warm_up=warm_up, policy=policy, progress=show, **site_flags, **read_flags
        )
    findings.write_outputs(result, logs, output, report)
    if output and (written := result.policy_file.policy) != result.verdict.policy:
        warn(f"{written!r} is not what the verdict recommends")
    if as_json:
        print_json(result.summary())
    else:
        _print_findings(result)
        _print_next(result, logs, read_flags, output)


def _print_findings(result: "Backtest") -> None:
    from cacheplan.studies import POLICY_TITLES

    slot_seconds = result.config.slot_seconds
    slots = f"{result.slots:,} slots of {format_duration(slot_seconds)}"
    scored = f"{result.requests:,} requests in {slots}, from {result.start:%F %R} UTC"
    findings.print_opening(result.accounting, result.cells, scored, result.assumed)
    rows = [
        ["", "origin", "", "against", "", "peak", "mean"],
        ["policy", "traffic", "cost", "LRU", "hits", "backhaul", "age"],
    ]
    for name, score in result.scores.items():
        age = score.mean_age
        rows.append(
            [
                POLICY_TITLES[name],
                findings.short_amount(score.origin_size, result.in_bytes),
                findings.short_number(score.cost),
                findings.change(result.by_slot(name).sum(), result.by_slot("lru").sum()),
                format_share(score.hit_ratio),
                findings.short_amount(score.peak_backhaul, result.in_bytes),
                "-" if age is None else format_duration(age * slot_seconds),
            ]
        )
    if result.measure != "cost":  # The comparison follows the figure that it is about.
        for row in rows:
            row[2], row[3] = row[3], row[2]
    print_table(rows, align="<>")
    findings.print_verdict(result.verdict)


def _print_next(
    result: "Backtest", logs: list[Path], read_flags: ReadKeywords, output: Path | None
) -> None:
    if result.verdict.policy in result.runnable or output:
        policy = findings.quoted(output or Path("policy.toml"))
        first = "" if output else "add -o policy.toml and "
        findings.print_lines(
            f"\nTo run {result.policy_file.policy!r}, {first}start the live loop:",
            f"  {findings.run_command(policy)}",
        )
    elif (max_age := result.config.max_age) is not None:
        ttl = format_duration((max_age + 1) * result.config.slot_seconds).replace(" ", "")
        arguments = findings.log_arguments(logs, read_flags)
        findings.print_lines(
            "\nChoosing when to refresh may save more, on the servers that you have. Try:",
            f"  cacheplan tune {arguments} --ttl {ttl.replace(',', '')}",
        )
