"""`cacheplan check`."""

from pathlib import Path
from typing import Annotated

import typer

from cacheplan.cli.common import JsonOption, ProblemArgument, print_json, print_table
from cacheplan.cli.plan_summary import print_plan_summary
from cacheplan.files.units import counted
from cacheplan.model.errors import InvalidPlan


def check(
    problem_folder: ProblemArgument,
    plan_path: Annotated[
        Path, typer.Argument(metavar="PLAN", help="A plan table, or a result folder.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Score anyone's plan, or list the rules that it breaks."""
    from cacheplan.files.problem_folder import read_problem
    from cacheplan.files.result_folder import read_plan
    from cacheplan.model.evaluation import evaluate

    plan, problem = read_plan(plan_path), read_problem(problem_folder)
    try:
        evaluation = evaluate(problem, plan)
    except InvalidPlan as error:
        _print_violations(error, as_json)
        raise typer.Exit(1) from None
    if as_json:
        print_json({"valid": True, "violation_count": 0, "violations": [], **evaluation.summary()})
    else:
        print(f"The plan is valid: {counted(len(plan), 'stay')}.\n")
        print_plan_summary(problem, evaluation, bound=[])


def _print_violations(error: InvalidPlan, as_json: bool) -> None:
    if as_json:
        print_json({"valid": False, "violation_count": error.count, "violations": error.violations})
        return
    print(f"The plan is invalid: {counted(error.count, 'violation')}.\n")
    print_table([violation] for violation in error.violations)
    if unlisted := error.count - len(error.violations):
        print(f"... and {unlisted:,} more")
