"""Plans from anywhere: a result, its folder, a table in a file, or rows in Python."""

from os import PathLike

from cacheplan.folders.problem_folder import as_problem
from cacheplan.folders.result_folder import read_plan
from cacheplan.model import PLAN_COLUMNS, Evaluation, Problem, Result
from cacheplan.model import evaluate as evaluate_plan
from cacheplan.tables import Rows, StrPath, Table, as_table


def evaluate(problem: Problem | StrPath, plan: Result | StrPath | Rows) -> Evaluation:
    """Score `plan` on a problem or its folder, or raise `InvalidPlan`.

    `plan` is a table of `cell, content, fetch_slot, last_slot`, as rows or a file; or a result,
    or its folder.
    """
    return evaluate_plan(as_problem(problem), plan_table(plan))


def plan_table(plan: Result | StrPath | Rows) -> Table:
    if isinstance(plan, str | PathLike):
        return read_plan(plan)
    return as_table(plan.plan if isinstance(plan, Result) else plan, "plan", PLAN_COLUMNS)
