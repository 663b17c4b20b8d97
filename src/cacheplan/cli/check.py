"""`cacheplan check`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cacheplan.base import InvalidPlan, counted, format_cost
from cacheplan.cli.common import JsonOption, ProblemArgument, print_json, print_table, progress
from cacheplan.cli.plan_summary import Row, print_plan_summary

if TYPE_CHECKING:
    from cacheplan.solvers import BoundCheck


def check(
    problem_folder: ProblemArgument,
    plan_path: Annotated[
        Path, typer.Argument(metavar="PLAN", help="A plan table, or a result folder.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Score anyone's plan, or list the rules that it breaks.

    For a result folder, also recompute the lower bound from its certificate. The exit status is 1
    if the plan is invalid, or if the bound is higher than the certificate proves or than the plan
    costs.
    """
    from cacheplan.folders import read_plan, read_problem
    from cacheplan.model import evaluate
    from cacheplan.solvers import check_bound

    plan, problem = read_plan(plan_path), read_problem(problem_folder)
    try:
        evaluation = evaluate(problem, plan)
    except InvalidPlan as error:
        _print_violations(error, as_json)
        raise typer.Exit(1) from None
    with progress("Verifying the bound"):
        bound = check_bound(problem, plan_path)
    fault = _fault_of(bound, evaluation.cost) if bound else None
    if as_json:
        verdict = {"valid": True, "violation_count": 0, "violations": []}
        names = "lower_bound", "bound_from_search", "verified_bound"
        figures = {name: bound and getattr(bound, name) for name in names}
        print_json(verdict | evaluation.summary() | figures | {"bound_holds": bound and not fault})
    else:
        print(f"The plan is valid: {counted(len(plan), 'stay')}.\n")
        print_plan_summary(problem, evaluation, _bound_rows(bound) if plan_path.is_dir() else [])
        if fault:
            print(f"\nThe lower bound is higher than {fault}. Do not rely on it: solve again.")
        elif bound and bound.bound_from_search:
            _print_how_to_confirm(problem_folder, bound)
    if fault:
        raise typer.Exit(1)


def _fault_of(bound: "BoundCheck", cost: float) -> str | None:
    """What the stated bound exceeds, if anything."""
    if not bound.is_certified:
        proven = format_cost(bound.verified_bound + bound.bound_from_search)
        return f"its certificate proves, which is {proven}"
    if bound.is_refuted:
        return f"the cost of this valid plan, which is {format_cost(cost)}"
    return None


def _bound_rows(bound: "BoundCheck | None") -> list[Row]:
    if bound is None:
        return [("Verified bound", "-", "the folder has no certificate for this problem")]
    rows = [
        ("Lower bound", format_cost(bound.lower_bound), "as the result states it"),
        ("  verified", format_cost(bound.verified_bound), "recomputed from its certificate"),
    ]
    if bound.bound_from_search:
        meaning = "not verified: it rests on the solver's exact searches"
        rows.append(("  from search", format_cost(bound.bound_from_search), meaning))
    return rows


def _print_how_to_confirm(problem_folder: Path, bound: "BoundCheck") -> None:
    print(
        "\nTo confirm the part from search, export the model:\n"
        f"  cacheplan export {shlex.quote(str(problem_folder))} -o model.mps\n"
        "and run any MIP solver on it, with a gap of 0, until its best bound reaches "
        f"{format_cost(bound.lower_bound)}.\n"
        "If `export` says that it scaled the costs, divide the solver's bound by that factor."
    )


def _print_violations(error: InvalidPlan, as_json: bool) -> None:
    if as_json:
        print_json({"valid": False, "violation_count": error.count, "violations": error.violations})
        return
    print(f"The plan is invalid: {counted(error.count, 'violation')}.\n")
    print_table([violation] for violation in error.violations)
    if unlisted := error.count - len(error.violations):
        print(f"... and {unlisted:,} more")
