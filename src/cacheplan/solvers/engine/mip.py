"""Solve the whole problem, or the contents that carry the gap, with the MIP solver HiGHS.

Every search here is limited by nodes, not seconds, so it can be repeated unless the clock ends it.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cacheplan.base import InputError
from cacheplan.model import Problem, Stays, evaluate_stays, join_stays, with_arrays
from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.pool import ShardPool, broadcast, scatter
from cacheplan.solvers.engine.shard import Shard, with_rows
from cacheplan.solvers.engine.subgradient import rounding_allowance
from cacheplan.solvers.engine.summary import ProblemSummary
from cacheplan.solvers.exact.compact import assignment_count, build_compact
from cacheplan.solvers.exact.mip_search import solve_compact
from cacheplan.solvers.interface import Options, Solution

MOST_ASSIGNMENTS = 150_000  # past this, HiGHS gets nowhere in minutes
_NODES_PER_CONTENT = 200
_CONTENTS_AT_ONCE = 8
_ROUNDING = 1e-14  # of a saving, which may be nearly all of the cost


def whole_problem(pool: ShardPool) -> Problem:
    """Join the shards' requests into one problem. On a cluster, each numbers its own areas."""
    first, *others = problems = broadcast(pool, Shard.problem)
    if not others:
        return first
    parts = [problem.arrays for problem in problems]
    areas = np.cumsum([0, *(len(part.area_start) - 1 for part in parts)], dtype=np.int32)
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in vars(first.arrays)
        if name.startswith("request_") or name == "area_cells"
    }
    joined["request_area"] += np.repeat(areas[:-1], [len(part.request_area) for part in parts])
    widths = np.concatenate([[0], *(np.diff(part.area_start) for part in parts)])
    arrays = replace(first.arrays, area_start=np.cumsum(widths, dtype=np.int32), **joined)
    return with_arrays(first, arrays)


def solve_whole(
    problem: Problem, options: Options, plan: Stays, bound: float, most_nodes: int | None
) -> Solution | None:
    """Run branch and bound from `plan` and a known `bound`, unless the ILP is too large."""
    demand = build_demand(problem)
    if assignment_count(demand) <= MOST_ASSIGNMENTS:
        with suppress(InputError):
            model = build_compact(problem, demand)
            return solve_compact(model, replace(options, threads=1), plan, bound, most_nodes)
    return None


def solve_by_content(
    pool: ShardPool,
    summary: ProblemSummary,
    options: Options,
    plan: Stays,
    cost: float,
    known_bound: float,
) -> tuple[Stays, float]:
    """Solve contents alone, those furthest from their own bounds first.

    Alone, a content has every limit to itself, so the sum of the optima is a lower bound. Returns
    it, and `plan` with the better schedules, which together may overload a limit.
    """
    answers = scatter(pool, Shard.content_gaps, plan)
    content, own_cost, term = map(np.concatenate, zip(*answers, strict=True))
    rounding = rounding_allowance(summary, cost) * own_cost / max(own_cost.sum(), 1e-300)
    gap = np.maximum(own_cost - term, 0) + rounding
    problem, saved = whole_problem(pool), 0.0
    exactly = replace(options, gap=0.0, report=lambda cost, bound: None)

    def solve_alone(place: int) -> tuple[Stays, float, float]:
        """Solve one content. Returns its plan, the saving, and the gap that remains."""
        alone = with_rows(problem, np.flatnonzero(problem.arrays.request_content == content[place]))
        stays = plan.take(plan.content == content[place])
        solution = solve_whole(alone, exactly, stays, 0.0, _NODES_PER_CONTENT)
        if solution is None or solution.evaluation is None:
            return stays, 0.0, np.inf
        after, is_same = solution.evaluation.cost, _rows(solution.stays) == _rows(stays)
        before = after if is_same else evaluate_stays(alone, stays).cost
        return solution.stays, before - after, after - (solution.lower_bound or 0.0)

    order = np.argsort(-gap, kind="stable")
    solved: list[Stays] = []
    with ThreadPoolExecutor(options.threads, "cacheplan") as executor:
        while len(solved) < len(order) and not options.clock.expired():
            if cost - saved <= (1 + options.gap) * max(known_bound, cost - saved - gap.sum()):
                break
            batch = order[len(solved) :][:_CONTENTS_AT_ONCE]
            for place, (stays, saving, left) in zip(
                batch, executor.map(solve_alone, batch), strict=True
            ):
                gap[place] = max(0.0, min(gap[place] - saving, left))
                saved += saving
                solved.append(stays)
    untouched = plan.take(~np.isin(plan.content, content[order[: len(solved)]]))
    return join_stays([untouched, *solved]), cost - saved * (1 + _ROUNDING) - float(gap.sum())


def _rows(plan: Stays) -> set[tuple[int, ...]]:
    return set(zip(*(column.tolist() for column in plan), strict=True))
