"""RCGA, the repeated column generation algorithm: the paper's Algorithm 3."""

from cacheplan.model import Problem
from cacheplan.solvers.interface import Options, Solution
from cacheplan.solvers.paper.columns import ColumnGeneration
from cacheplan.solvers.paper.rounding import round_once


def run(problem: Problem, options: Options) -> Solution:
    """If time runs out, the plan is what fits of each pair's heaviest column in the last LP."""
    generation = ColumnGeneration(problem, options)
    master = generation.master
    while (converged := generation.converge()) and round_once(
        generation.fixings, master.columns, master.weights
    ):
        pass
    return generation.solution(generation.heaviest_columns(), finished=converged)
