"""`cacheplan generate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from cacheplan.base import counted
from cacheplan.cli.common import JsonOption, print_json, progress


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def generate(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="PROBLEM", help="The problem folder to write.")
    ],
    preset: Annotated[
        str,
        _option(
            "NAME",
            "The shape that the other options change: paper3, paper7, choked7, zipf7, city, "
            "metro or nation.",
        ),
    ] = "paper7",
    cells: Annotated[int | None, _option("N", "Cells, on a hexagonal grid.")] = None,
    contents: Annotated[int | None, _option("N", "Contents.")] = None,
    requests: Annotated[int | None, _option("N", "Requests.")] = None,
    slots: Annotated[int | None, _option("N", "Time slots.")] = None,
    cache: Annotated[
        str | None, _option("SHARE", "Each cell's cache, as a share of all contents' size.")
    ] = None,
    backhaul: Annotated[
        str | None, _option("SHARE", "Each cell's backhaul in a slot, as a share of the same.")
    ] = None,
    multi_cell: Annotated[
        str | None, _option("SHARE", "The share of requests with two or three candidate cells.")
    ] = None,
    triple_ratio: Annotated[
        str | None, _option("RATIO", "Requests with three candidates to those with two, as 1:3.")
    ] = None,
    slack: Annotated[
        int | None, _option("N", "A deadline is 0 to N slots after the request.")
    ] = None,
    zipf: Annotated[
        float | None, _option("EXPONENT", "Zipf popularity, in place of the paper's binomial.")
    ] = None,
    size_tail: Annotated[
        float | None, _option("EXPONENT", "Pareto sizes from 1 up, in place of 1 to 10.")
    ] = None,
    seed: Annotated[int, _option("N", "The same seed gives the same problem.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Write a synthetic problem, from the paper's generator."""
    from cacheplan.folders import check_problem_output, write_problem
    from cacheplan.studies import generate as generate_problem
    from cacheplan.studies import shape_of

    shape = shape_of(
        preset,
        cells=cells,
        contents=contents,
        requests=requests,
        slots=slots,
        cache=cache,
        backhaul=backhaul,
        multi_cell=multi_cell,
        triple_ratio=triple_ratio,
        slack=slack,
        zipf=zipf,
        size_tail=size_tail,
    )
    check_problem_output(output)
    with progress("Generating"):
        write_problem(generate_problem(shape, seed), output)
    if as_json:
        print_json(asdict(shape) | {"seed": seed})
    else:
        names = "cells", "contents", "requests", "slots"
        sizes = ", ".join(counted(getattr(shape, name), name[:-1]) for name in names)
        print(f"Wrote a problem to {output}: {sizes}")
