"""NRS, the naive rounding strategy: RCGA's loop, but fixing whole columns, with no care for room.

Each round keeps the columns of weight one, and rounds the heaviest fractional column of each cell
up. It fails when the fixed columns overload a cell.
"""

import numpy as np

from cacheplan.base import NoPlanFound, run_starts
from cacheplan.model import Problem
from cacheplan.solvers.interface import Options, Solution
from cacheplan.solvers.paper.columns import ColumnGeneration
from cacheplan.solvers.paper.fixings import TOLERANCE, Fixings, Schedules


def run(problem: Problem, options: Options) -> Solution:
    """Alternate column generation and naive rounding until the LP's optimum is whole.

    If time runs out, every column with more than half of its pair's weight is rounded up.
    """
    generation = ColumnGeneration(problem, options)
    master, fixings = generation.master, generation.fixings
    while converged := generation.converge():
        columns, weights = master.columns, master.weights
        is_whole = weights >= 1 - TOLERANCE
        fractional = np.flatnonzero((weights > TOLERANCE) & ~is_whole)
        if not len(fractional):
            break
        cell = fixings.cell[columns.pair[fractional]]
        order = np.lexsort((-weights[fractional], cell))
        is_new = is_whole & ~fixings.must_hold[columns.pair].any(axis=1)
        _fix(problem, fixings, columns.take(is_new))
        _fix(problem, fixings, columns.take(fractional[order[run_starts(cell[order])]]))

    chosen = master.columns.take(master.weights > 0.5 + TOLERANCE)
    solution = generation.solution(chosen, finished=converged)
    if len(solution.stays.cell) < len(chosen.stays(generation.demand).cell):
        raise KeyboardInterrupt if options.clock.interrupted else _failure("a cell")
    return solution


def _fix(problem: Problem, fixings: Fixings, columns: Schedules) -> None:
    for pair, hold, fetch in zip(*columns, strict=True):
        if not fixings.require(pair, hold, fetch):
            raise _failure(f"cell {problem.arrays.cell_names[int(fixings.cell[pair])]!r}")
        fixings.no_hold[pair], fixings.no_fetch[pair] = ~hold, ~fetch


def _failure(where: str) -> NoPlanFound:
    return NoPlanFound(
        f"naive rounding overloaded {where}, so it has no plan; "
        "--method rcga and the default method always find one"
    )
