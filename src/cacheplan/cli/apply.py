"""`cacheplan apply`."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cacheplan.cli.common import JsonOption, ProblemArgument, note, print_json, print_table, warn
from cacheplan.cli.edge_options import ConnectionFlags, EdgesOption
from cacheplan.cli.options import takes_groups

if TYPE_CHECKING:
    from cacheplan.edge import Outcome


@takes_groups
def apply(
    problem: ProblemArgument,
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="That problem's result folder, from `solve`.")
    ],
    edges: EdgesOption,
    connection_flags: ConnectionFlags,
    slot: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The slot to apply.  [default: the one that the clock is in]"
        ),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Apply each slot as it starts, up to the last.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the actions, and change nothing.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Bring cache servers to a plan's state.

    Varnish's secret is read from CACHEPLAN_TOKEN.
    """
    from cacheplan.edge import apply_plan

    log = _ActionLog(as_json, dry_run)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        ok = apply_plan(
            problem,
            result,
            edges,
            slot=slot,
            follow=follow,
            dry_run=dry_run,
            report=log.add,
            note=note,
            **connection_flags,
        )
    except KeyboardInterrupt:
        note("error: interrupted; run again to carry on")
        ok = False
    finally:
        signal.signal(signal.SIGTERM, previous)
    log.finish(ok)


class _ActionLog:
    """Prints each outcome as it comes or, for `--json`, all of them at the end."""

    def __init__(self, as_json: bool, dry_run: bool) -> None:
        self._as_json = as_json
        self._dry_run = dry_run
        self._summaries: list[dict[str, Any]] = []
        self._warned: set[str] = set()

    def add(self, outcome: "Outcome") -> None:
        from cacheplan.base import format_cost

        place = f"slot {outcome.slot}, cell {outcome.cell!r}"
        summary = outcome.summary(every_action=self._dry_run)
        if self._as_json:
            self._summaries.append(summary)
        else:
            self._print(place, summary)
        for error in outcome.errors():
            note(f"error: {place}: {error}")
        for warning in outcome.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                warn(f"{place}: {warning}")
        if outcome.over_budget:
            warn(
                f"{place}: {'the repair would go' if self._dry_run else 'the repair went'} "
                f"{format_cost(outcome.over_budget)} over the backhaul budget of "
                f"{format_cost(outcome.backhaul_capacity)}"
            )

    def _print(self, place: str, summary: dict[str, Any]) -> None:
        from cacheplan.base import format_cost

        counts = "{kept:,} kept, {dropped:,} dropped, {fetched:,} fetched"
        counts += " ({repaired:,} as repairs)" if summary["repaired"] else ""
        counts += ", {failed:,} failed" if summary["failed"] else ""
        used, budget = format_cost(summary["backhaul"]), format_cost(summary["backhaul_capacity"])
        title = f"{place} (dry run)" if self._dry_run else place
        print(f"{title}: {counts.format_map(summary)}; backhaul {used} of {budget}")
        if self._dry_run and summary["actions"]:
            print_table(
                (
                    "",
                    row["action"],
                    row["content"].replace("\n", r"\n") + " (repair)" * row["repair"],
                )
                for row in summary["actions"]
            )
        sys.stdout.flush()

    def finish(self, ok: bool) -> None:
        if self._as_json:
            cells = sorted(self._summaries, key=lambda summary: (summary["slot"], summary["cell"]))
            print_json({"ok": ok, "dry_run": self._dry_run, "cells": cells})
        if not ok:
            raise typer.Exit(1)
