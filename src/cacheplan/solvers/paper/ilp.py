"""The exact optimum: the compact ILP in HiGHS, started from the default engine's plan."""

from dataclasses import replace

from cacheplan.model import Problem
from cacheplan.solvers.engine import driver
from cacheplan.solvers.exact.compact import assignment_count, build_compact, checked_demand
from cacheplan.solvers.exact.mip_search import solve_compact
from cacheplan.solvers.interface import Options, PartOf, Solution
from cacheplan.solvers.paper.packing import first_fit

_START_SHARE, _MOST_START_SECONDS = 0.3, 20.0
_START_ROUNDS = 6
_BUILD_SECONDS_PER_ASSIGNMENT = 6e-6


def run(problem: Problem, options: Options) -> Solution:
    """Solve the ILP to its proven optimum, or to a gap that is wider than the default.

    A warm start, even an empty one, takes the place of the default method's plan.
    """
    clock, demand = options.clock, checked_demand(problem)
    # Building cannot be cut short, and HiGHS needs many times as long to get anywhere.
    has_time = clock.remaining() > _BUILD_SECONDS_PER_ASSIGNMENT * assignment_count(demand)
    if not has_time and options.warm_stays is None:
        return driver.run(problem, options)
    model = build_compact(problem, demand) if has_time else None

    if options.gap <= Options.gap:
        options = replace(options, gap=0.0)
    if options.warm_stays is None:
        seconds = min(_START_SHARE * clock.remaining(), _MOST_START_SECONDS)
        start = driver.run(
            problem, replace(options, clock=PartOf(clock, seconds), most_rounds=_START_ROUNDS)
        )
    else:
        start = Solution(first_fit(problem, options.warm_stays), clock.status(), 0.0)
    if model is None:
        return start
    solution = solve_compact(model, options, start.stays, start.lower_bound or 0.0)
    return solution._replace(prices=start.prices, certificate=start.certificate)
