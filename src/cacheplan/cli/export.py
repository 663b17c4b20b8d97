"""`cacheplan export`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.common import JsonOption, ProblemArgument, print_json, progress
from cacheplan.model.errors import InputError


def export(
    problem_folder: ProblemArgument,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE.mps", help="The MPS file to write.")
    ],
    printed: Annotated[
        bool,
        typer.Option("--printed", help="The ILP as the paper prints it, not the compact one."),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Write the ILP as MPS, for Gurobi, CPLEX or another solver.

    Its objective is the cost of the plan.
    """
    if output.suffix != ".mps":
        raise InputError(f"{output}: the model is written as MPS; give a name that ends in .mps")

    from cacheplan.files.problem_folder import read_problem
    from cacheplan.files.writing import atomic_file, check_writable
    from cacheplan.solvers.paper.compact import build_compact
    from cacheplan.solvers.paper.highs import write_mps
    from cacheplan.solvers.paper.printed import build_printed

    check_writable(output)
    with progress("Exporting"):
        problem = read_problem(problem_folder)
        model = build_printed(problem) if printed else build_compact(problem).linear
        with atomic_file(output) as scratch:
            write_mps(model, scratch)
    figures = {
        "variables": len(model.cost),
        "constraints": len(model.row_upper),
        "coefficients": len(model.value),
    }
    if as_json:
        print_json(figures)
    else:
        sizes = ", ".join(f"{count:,} {name}" for name, count in figures.items())
        print(f"Wrote the {'printed' if printed else 'compact'} ILP to {output}: {sizes}")
