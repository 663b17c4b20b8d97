"""`cacheplan apply`."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cacheplan.cli.common import JsonOption, ProblemArgument, note, print_json, print_table, warn
from cacheplan.model.errors import InputError

if TYPE_CHECKING:
    from cacheplan.edge.control import Access
    from cacheplan.edge.outcome import Outcome
    from cacheplan.edge.targets import Targets


def apply(
    problem: ProblemArgument,
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="That problem's result folder, from `solve`.")
    ],
    edges: Annotated[
        Path, typer.Option(metavar="TABLE", help="Each cell's Varnish: columns cell and url.")
    ],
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
    host: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The site of contents named by a path.  [default: any Host]"
        ),
    ] = None,
    connections: Annotated[
        int, typer.Option(metavar="N", min=1, max=512, help="Connections to each cell.")
    ] = 8,
    timeout: Annotated[
        str, typer.Option(metavar="DURATION", help="The longest wait for one action.")
    ] = "60s",
    as_json: JsonOption = False,
) -> None:
    """Bring Varnish servers to a plan's state.

    The secret is read from CACHEPLAN_TOKEN.
    """
    from cacheplan.edge.addresses import EDGE_COLUMNS, edge_addresses
    from cacheplan.edge.controller import Controller
    from cacheplan.edge.reconcile import presume
    from cacheplan.files.tables import read_table

    if follow and (slot is not None or dry_run):
        raise InputError("--follow goes with neither --slot nor --dry-run; leave one out")
    access = _access(connections, timeout, dry_run)
    targets = _read_targets(problem, result, host)
    addresses = edge_addresses(read_table(edges, EDGE_COLUMNS), targets.cells)
    slot = _first_slot(targets, slot, follow)

    log = _Log(as_json, dry_run)
    controller = Controller(targets, addresses, access, log.add)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if follow:
            controller.follow()
        elif access.secret:
            controller.apply(slot, dry_run=dry_run)
        else:
            warn("without CACHEPLAN_TOKEN no server is asked; these are the plan's own actions")
            for cell in targets.cells:
                log.add(presume(targets, cell, slot))
    except KeyboardInterrupt:
        note("error: interrupted; run again to carry on")
        log.ok = False
    finally:
        signal.signal(signal.SIGTERM, previous)
    log.finish()


def _access(connections: int, timeout: str, dry_run: bool) -> "Access":
    from cacheplan.edge.control import Access, secret_from_environment
    from cacheplan.files.units import parse_duration

    seconds, secret = parse_duration(timeout, "--timeout"), secret_from_environment()
    if not seconds:
        raise InputError("--timeout is 0; give a duration such as 60s")
    if not secret and not dry_run:
        raise InputError("CACHEPLAN_TOKEN is not set; set it to the secret that varnishd has")
    return Access(secret, connections, seconds)


def _read_targets(problem_folder: Path, result_folder: Path, host: str | None) -> "Targets":
    from cacheplan.edge.keys import ANY_HOST, host_scope
    from cacheplan.edge.targets import Targets
    from cacheplan.files.problem_folder import read_problem
    from cacheplan.files.result_folder import read_result

    scope = ANY_HOST if host is None else host_scope(host)
    if scope is None:
        raise InputError(f"--host is {host!r}; give a host's name, such as www.example.org")
    problem = read_problem(problem_folder)
    return Targets(problem, read_result(result_folder, problem).plan, scope)


def _first_slot(targets: "Targets", slot: int | None, follow: bool) -> int:
    from cacheplan.edge.controller import clock_time, current_slot, timeline_of

    if slot is None:
        slot = current_slot(targets, may_wait=follow)
        if slot < 0:
            note(f"Waiting for slot 0, at {clock_time(timeline_of(targets).start)}")
    elif not 0 <= slot < targets.slots:
        raise InputError(f"--slot is {slot}; the problem has slots 0 to {targets.slots - 1}")
    return slot


class _Log:
    """Prints each outcome as it comes or, for `--json`, all of them at the end."""

    def __init__(self, as_json: bool, dry_run: bool) -> None:
        self.ok = True
        self._as_json = as_json
        self._dry_run = dry_run
        self._summaries: list[dict[str, Any]] = []

    def add(self, outcome: "Outcome") -> None:
        from cacheplan.files.units import format_cost

        self.ok &= outcome.ok
        place = f"slot {outcome.slot}, cell {outcome.cell!r}"
        summary = outcome.summary(every_action=self._dry_run)
        if self._as_json:
            self._summaries.append(summary)
        else:
            self._print(place, summary)
        if outcome.error:
            note(f"error: {place}: {outcome.error}")
        for action in outcome.failures:
            note(f"error: {place}: cannot {action.action} {action.content!r}: {action.error}")
        if outcome.over_budget:
            warn(
                f"{place}: {'the repair would go' if self._dry_run else 'the repair went'} "
                f"{format_cost(outcome.over_budget)} over the backhaul budget of "
                f"{format_cost(outcome.backhaul_capacity)}"
            )

    def _print(self, place: str, summary: dict[str, Any]) -> None:
        from cacheplan.files.units import format_cost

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

    def finish(self) -> None:
        if self._as_json:
            cells = sorted(self._summaries, key=lambda summary: (summary["slot"], summary["cell"]))
            print_json({"ok": self.ok, "dry_run": self._dry_run, "cells": cells})
        if not self.ok:
            raise typer.Exit(1)
