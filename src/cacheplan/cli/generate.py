"""`cacheplan generate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from cacheplan.base import counted
from cacheplan.cli.common import JsonOption, print_json, progress
from cacheplan.cli.options import Flags, takes_groups
from cacheplan.studies import PRESETS, Shape, shape_of


@takes_groups
def generate(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="PROBLEM", help="The problem folder to write.")
    ],
    changes: Annotated[dict[str, object], Flags(Shape)],
    preset: Annotated[
        str, typer.Option(metavar="NAME", help=f"The shape to start from: {', '.join(PRESETS)}.")
    ] = "paper7",
    seed: Annotated[
        int, typer.Option(metavar="N", help="The same seed gives the same problem.")
    ] = 0,
    as_json: JsonOption = False,
) -> None:
    """Write a synthetic problem, from the paper's generator."""
    from cacheplan.folders import check_problem_output, write_problem
    from cacheplan.studies import generate as generate_problem

    shape = shape_of(preset, changes)
    check_problem_output(output)
    with progress("Generating"):
        write_problem(generate_problem(shape, seed), output)
    if as_json:
        print_json(asdict(shape) | {"seed": seed})
    else:
        names = "cells", "contents", "requests", "slots"
        sizes = ", ".join(counted(getattr(shape, name), name[:-1]) for name in names)
        print(f"Wrote a problem to {output}: {sizes}")
