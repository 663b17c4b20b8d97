"""`cacheplan solve`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.common import JsonOption, ProblemArgument, print_json, print_table
from cacheplan.files.units import parse_duration, parse_share


def solve(
    problem_folder: ProblemArgument,
    output: Annotated[Path, typer.Option("-o", "--output", help="The result folder to write.")],
    method: str = "auto",
    time_limit: str = "60",
    gap: str = "0.1%",
    seed: int = 0,
    threads: int | None = None,
    as_json: JsonOption = False,
) -> None:
    """Find a plan, and a proven bound on the best cost."""
    from cacheplan.files.problem_folder import read_problem
    from cacheplan.files.result_folder import check_result_output, write_result
    from cacheplan.solvers import dispatch

    check_result_output(output)
    result = dispatch.solve(
        read_problem(problem_folder),
        method=method,
        time_limit=parse_duration(time_limit, "--time-limit"),
        gap=parse_share(gap, "--gap"),
        seed=seed,
        threads=threads,
    )
    write_result(result, output)
    if as_json:
        print_json(result.summary())
    else:
        print_table((key, str(value)) for key, value in result.summary().items())
