"""`cacheplan export`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.base import InputError
from cacheplan.cli.common import JsonOption, ProblemArgument, print_json, progress, warn


def export(
    problem_folder: ProblemArgument,
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="The .mps file to write or, with --actions, the .csv.",
        ),
    ],
    actions: Annotated[
        Path | None,
        typer.Option(metavar="RESULT", help="List this result's fetches and drops instead."),
    ] = None,
    printed: Annotated[
        bool,
        typer.Option("--printed", help="The ILP as the paper prints it, not the compact one."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write the ILP as MPS, or a plan as a timed list of actions.

    The ILP is for Gurobi, CPLEX or another solver, and its objective is the cost of the plan, or
    a stated power of ten times that. The actions are for your own scripts.
    """
    if actions is None:
        _export_model(problem_folder, output, printed, as_json)
    elif printed:
        raise InputError("--printed is for the ILP, and --actions for a plan; leave one out")
    else:
        _export_actions(problem_folder, actions, output, as_json)


def _export_actions(problem_folder: Path, result: Path, output: Path, as_json: bool) -> None:
    from cacheplan.edge import export_actions

    actions = export_actions(problem_folder, result, output)
    if actions["time"].has_nulls():
        warn("the times are empty; set start and slot_seconds in problem.toml, or go by slot")
    counts = {name: int((actions["action"] == name).sum()) for name in ("fetch", "refresh", "drop")}
    if as_json:
        print_json({"actions": len(actions), **counts})
    else:
        kinds = ", ".join(f"{count:,} to {name}" for name, count in counts.items())
        print(f"Wrote the plan's actions to {output}: {kinds}")


def _export_model(problem_folder: Path, output: Path, printed: bool, as_json: bool) -> None:
    if output.suffix != ".mps":
        raise InputError(
            f"{output}: the model is written as MPS; give a name that ends in .mps, or --actions "
            "RESULT for a plan"
        )

    from cacheplan.folders import atomic_file, check_writable, read_problem
    from cacheplan.solvers import build_compact, build_printed, write_mps

    check_writable(output)
    with progress("Exporting"):
        problem = read_problem(problem_folder)
        model = build_printed(problem) if printed else build_compact(problem).linear
        with atomic_file(output) as scratch:
            scale = write_mps(model, scratch)
    if scale != 1:
        warn(
            f"every cost is multiplied by {scale:g}, to stay clear of solvers' tolerances; "
            f"divide the objective by {scale:g} to get the plan's cost"
        )
    figures = {
        "variables": len(model.cost),
        "constraints": len(model.row_upper),
        "coefficients": len(model.value),
    }
    if as_json:
        print_json(figures | {"objective_scale": scale})
    else:
        sizes = ", ".join(f"{count:,} {name}" for name, count in figures.items())
        print(f"Wrote the {'printed' if printed else 'compact'} ILP to {output}: {sizes}")
