"""RCGA, the repeated column generation algorithm: the paper's Algorithms 2 (rounding) and 3."""

import numpy as np

from cacheplan.base import Flags, Floats, Longs, run_starts
from cacheplan.model import Problem
from cacheplan.solvers.interface import Options, Solution
from cacheplan.solvers.paper.columns import ColumnGeneration
from cacheplan.solvers.paper.fixings import TOLERANCE, Fixings, Schedules


def run(problem: Problem, options: Options) -> Solution:
    """Alternate column generation and rounding until the LP's optimum is whole.

    If time runs out, the plan is what fits of each pair's heaviest column in the last LP.
    """
    generation = ColumnGeneration(problem, options)
    master = generation.master
    while (converged := generation.converge()) and round_once(
        generation.fixings, master.columns, master.weights
    ):
        pass
    return generation.solution(generation.heaviest_columns(), finished=converged)


def round_once(fixings: Fixings, columns: Schedules, weights: Floats) -> bool:
    """Fix what is whole, and one fraction in each cell. Returns False if nothing was fractional."""
    caching, updating = _likelihoods(fixings, columns, weights)
    open_holds = _is_fractional(caching) & ~(fixings.must_hold | fixings.no_hold)
    open_fetches = _is_fractional(updating) & ~(fixings.must_fetch | fixings.no_fetch)
    if not (open_holds.any() or open_fetches.any()):
        return False

    fixings.no_hold |= (caching <= TOLERANCE) & ~fixings.must_hold
    _freeze_fetches(fixings, updating >= 1 - TOLERANCE)
    # A cell's holds are rounded only once its fetches are whole.
    is_settled = ~np.isin(fixings.cell, fixings.cell[open_fetches.any(axis=1)])[:, None]
    _freeze_holds(fixings, (caching >= 1 - TOLERANCE) & is_settled)

    for pair, slot in _closest_to_whole(fixings.cell, updating, open_fetches):
        if updating[pair, slot] < 0.5 or not _require_fetch(fixings, pair, slot):
            fixings.no_fetch[pair, slot] = True
    for pair, slot in _closest_to_whole(fixings.cell, caching, open_holds & is_settled):
        if caching[pair, slot] < 0.5 or not _require_hold(fixings, pair, slot):
            fixings.no_hold[pair, slot] = True
    fixings.forbid_what_cannot_fit()
    return True


def _likelihoods(fixings: Fixings, columns: Schedules, weights: Floats) -> tuple[Floats, Floats]:
    caching, updating = np.zeros((2, *fixings.must_hold.shape))
    used, weight = columns.take(weights > 0), weights[weights > 0, None]
    np.add.at(caching, used.pair, weight * used.hold)
    np.add.at(updating, used.pair, weight * used.fetch)
    return caching, updating


def _is_fractional(likelihood: Floats) -> Flags:
    return (likelihood > TOLERANCE) & (likelihood < 1 - TOLERANCE)


def _closest_to_whole(cell: Longs, likelihood: Floats, among: Flags) -> list[tuple[int, int]]:
    """For each cell with a candidate, the pair and slot whose likelihood is nearest to 0 or 1."""
    pair, slot = np.nonzero(among)
    order = np.lexsort((-np.abs(likelihood[pair, slot] - 0.5), cell[pair]))
    best = order[run_starts(cell[pair[order]])]
    return list(zip(pair[best].tolist(), slot[best].tolist(), strict=True))


def _freeze_fetches(fixings: Fixings, is_certain: Flags) -> None:
    new = is_certain & ~fixings.must_fetch
    for pair in np.flatnonzero(new.any(axis=1)).tolist():
        if not fixings.require(pair, new[pair], new[pair]):
            # The LP's tolerance let in a little too much.
            for slot in np.flatnonzero(new[pair]).tolist():
                fixings.no_fetch[pair, slot] = not _require_fetch(fixings, pair, slot)


def _freeze_holds(fixings: Fixings, is_certain: Flags) -> None:
    for pair, slot in np.argwhere(is_certain & ~fixings.must_hold).tolist():
        fixings.no_hold[pair, slot] = not _require_hold(fixings, pair, slot)


def _require_fetch(fixings: Fixings, pair: int, slot: int) -> bool:
    here = np.arange(fixings.must_hold.shape[1]) == slot
    return fixings.require(pair, here, here)


def _require_hold(fixings: Fixings, pair: int, slot: int) -> bool:
    """Hold from the last fixed fetch through `slot`; without such a fetch, the initial copy."""
    since = np.flatnonzero(fixings.must_fetch[pair, : slot + 1]).max(initial=0)
    hold = np.zeros(fixings.must_hold.shape[1], np.bool_)
    hold[since : slot + 1] = True
    return fixings.require(pair, hold, np.zeros_like(hold))
