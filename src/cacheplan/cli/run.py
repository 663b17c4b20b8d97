"""`cacheplan run`."""

import json
import signal
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.cli.common import note, print_table, warn
from cacheplan.cli.edge_options import ConnectionFlags, EdgesOption
from cacheplan.cli.options import (
    Flags,
    LogsArgument,
    option,
    takes_groups,
)
from cacheplan.logs import ReadKeywords, ReadOptions

if TYPE_CHECKING:
    from cacheplan.edge import SlotReport

_MOST_NAMED = 3
LiveReadFlags = Annotated[
    ReadKeywords, Flags(ReadOptions, hidden=("since", "until", "sample", "rejected"))
]


@takes_groups
def run(
    logs: LogsArgument,
    read_flags: LiveReadFlags,
    policy: Annotated[Path, option("FILE", "A policy from `tune -o` or `backtest -o`.")],
    edges: EdgesOption,
    connection_flags: ConnectionFlags,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Decide and report, but send and save nothing.")
    ] = False,
    rate: Annotated[
        float, typer.Option(metavar="N", help="The most requests a second to each cell.")
    ] = 200,
    state: Annotated[
        Path | None, option("FILE", "Where to note the copies held. [default: TABLE.state]")
    ] = None,
    metrics: Annotated[
        str | None, option("[HOST:]PORT", "Serve Prometheus metrics, by default on loopback.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print each slot's line as a JSON object.")
    ] = False,
) -> None:
    """Follow growing logs, and carry a policy out on cache servers.

    It first checks that purges work, and then runs until SIGTERM or Ctrl-C.
    Varnish's secret is read from CACHEPLAN_TOKEN.
    """
    stop = Event()
    signals = signal.SIGTERM, signal.SIGINT
    previous = {number: signal.signal(number, lambda *_: stop.set()) for number in signals}
    try:
        from cacheplan.edge import run_policy

        run_policy(
            logs,
            policy,
            edges,
            dry_run=dry_run,
            rate=rate,
            state=state,
            metrics=metrics,
            report=lambda report: _print(report, as_json, dry_run),
            note=note,
            stop=stop,
            **connection_flags,
            **read_flags,
        )
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _print(report: "SlotReport", as_json: bool, dry_run: bool) -> None:
    for warning in report.warnings:
        warn(warning)
    summary = report.summary()
    if as_json:
        print(json.dumps(summary), flush=True)
        return
    counts = "{requests:,} requests; {fetched:,} fetched, {expired:,} expired"
    if reasons := ", ".join(f"{count:,} {name}" for name, count in summary["failures"].items()):
        counts += f", {{failed:,}} failed ({reasons})"
    counts += ", {waiting:,} waiting" * bool(summary["waiting"])
    parts = [f"{summary['time']}{' (dry run)' * dry_run}: {counts.format_map(summary)}"]
    actions = ["{action} {content} in {cell}".format_map(each) for each in summary["actions"]]
    lists = {"failing": summary["failing_cells"], "stalled": summary["stalled_logs"]}
    for title, names in (*lists.items(), ("would", actions)):
        if names:
            more = ", ..." * (len(names) > _MOST_NAMED)
            parts.append(f"{title} {', '.join(names[:_MOST_NAMED])}{more}")
    print_table([["; ".join(parts)]])
    print(end="", flush=True)
