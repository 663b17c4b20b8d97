"""Solve the compact ILP, keeping HiGHS's tolerances out of the answer.

HiGHS only ever sees a relaxation, in numbers of moderate size, so its bound holds. Each of its
plans is checked against the true capacities. An overloaded one is repaired, and if it was the final
answer the search runs again: first with the sizes' every digit, and then with that plan cut off.
"""

import math
from dataclasses import replace

import numpy as np

from cacheplan.base import Flags, Longs
from cacheplan.model import Problem, Stays, evaluate_stays, loads, no_stays
from cacheplan.solvers.capacity import accepted_loads
from cacheplan.solvers.engine.kernels.records import BACKHAUL
from cacheplan.solvers.exact.branch_and_bound import MipJob, MipUpdate, branch_and_bound
from cacheplan.solvers.exact.compact import CompactModel
from cacheplan.solvers.exact.integer_capacities import ALL_DIGITS, with_integer_capacities
from cacheplan.solvers.interface import Options, Solution, Status

_COST_BITS = 23  # a known plan's cost is scaled to about 2 ** this, which loses no digits
_BOUND_ERROR = 1e-9  # in HiGHS's bound, as a share of that cost
_SAME_COST = 1e-12  # the same share: a finished search that ends this near has proven the optimum
_RESCALE_BELOW = 0.1  # a plan this much cheaper than that cost would be lost in that error
_INTEGRALITY_TOLERANCE = 1e-6  # HiGHS's, by which its final bound may fall short


def solve_compact(
    model: CompactModel,
    options: Options,
    start: Stays | None = None,
    bound: float = 0.0,
    most_nodes: int | None = None,
) -> Solution:
    """Search until `options.gap`, from a feasible `start` and a known `bound`, or from nothing.

    `options.report` is called with every better cost and bound.
    """
    search = _MipSearch(model, options, start, bound)
    while not search.is_over() and search.run_once(most_nodes):
        pass
    if search.cost <= search.bound * (1 + max(options.gap, _INTEGRALITY_TOLERANCE)):
        status = Status.GAP_REACHED
    else:
        status = options.clock.status() if options.clock.expired() else Status.STALLED
    return Solution(search.stays, status, search.bound, evaluation=search.evaluation)


class _MipSearch:
    """The incumbent and the bound, over one or more runs of branch and bound."""

    def __init__(
        self, model: CompactModel, options: Options, start: Stays | None, bound: float
    ) -> None:
        self._model, self._options = model, options
        self._digits = 1
        self._linear = with_integer_capacities(model, self._digits)
        # Converting to the model and back leaves out the stays that serve nothing.
        self.stays = no_stays() if start is None else model.stays_of(model.values_of(start))
        self.evaluation = evaluate_stays(model.problem, self.stays)
        self.cost = self.evaluation.cost
        self.bound = min(max(bound, model.linear.offset), self.cost)

    def is_over(self) -> bool:
        return self._is_closed() or self._options.clock.expired()

    def run_once(self, most_nodes: int | None) -> bool:
        """Run branch and bound once. Returns whether another run could do better."""
        start = self._model.values_of(self.stays)
        reference = float(self._model.linear.cost @ start)
        if reference == 0 or not len(self._model.holds.cell):
            self.bound = self.cost
            return False
        bits = _COST_BITS - math.frexp(reference)[1]
        # What costs more than a whole known plan is never chosen, whatever its exact cost.
        cost = np.ldexp(np.minimum(self._linear.cost, 2 * reference), bits)
        options, model = self._options, self._model
        job = MipJob(
            replace(self._linear, offset=0.0, cost=cost, variable_labels=[], row_labels=[]),
            start if len(self.stays.cell) else None,
            options.gap / (1 + options.gap),
            options.clock.remaining(),
            options.seed,
            options.threads,
            most_nodes,
            # With no limit to reason about, presolve takes ten times as long as the search.
            presolves=len(self._linear.row_upper) + len(model.capacity_rows)
            > len(model.linear.row_upper),
        )
        answers: list[tuple[Flags, float]] = []

        def on_update(update: MipUpdate) -> None:
            bound = math.ldexp(update.bound, -bits)
            if update.solved and update.point is not None:
                answers.append((update.point, bound))
            # An update that comes after the gap has closed would depend on the machine's speed.
            if not self._is_closed():
                self._improve(
                    update.point, self._model.linear.offset + bound - _BOUND_ERROR * reference
                )

        branch_and_bound(job, on_update, self.is_over)
        return bool(answers) and self._must_repeat(*answers[0], reference)

    def _model_cost(self, stays: Stays) -> float:
        return float(self._model.linear.cost @ self._model.values_of(stays))

    def _is_closed(self) -> bool:
        return self.cost <= self.bound * (1 + self._options.gap)

    def _must_repeat(self, point: Flags, bound: float, reference: float) -> bool:
        """Whether a finished run must be repeated, rescaled or with its overloads ruled out."""
        reached = self._model_cost(self.stays)
        if reached < _RESCALE_BELOW * reference:
            return True
        if reached - bound <= _SAME_COST * reference:
            self._improve(None, self.cost)
        overloads = _overloads(self._model.problem, self._model.stays_of(point))
        if not len(overloads):
            return False
        if self._digits < ALL_DIGITS:
            self._digits = ALL_DIGITS
            self._linear = with_integer_capacities(self._model, ALL_DIGITS)
            return True
        return self._cut_off_overloads(point)

    def _improve(self, point: Flags | None, bound: float) -> None:
        before = self.cost, self.bound
        if point is not None:
            stays = _repaired(self._model.problem, self._model.stays_of(point))
            if self._model_cost(stays) < self._model_cost(self.stays):
                evaluation = evaluate_stays(self._model.problem, stays)
                if evaluation.cost < self.cost:
                    self.stays, self.evaluation, self.cost = stays, evaluation, evaluation.cost
        self.bound = min(max(self.bound, bound), self.cost)
        if (self.cost, self.bound) != before:
            self._options.report(self.cost, self.bound)

    def _cut_off_overloads(self, point: Flags) -> bool:
        """For each overloaded row, forbid the fewest of its copies that overload it together."""
        true, rows = self._model.linear, self._model.capacity_rows
        capacity = true.row_upper
        load = np.bincount(true.rows(), true.value * point[true.column], len(capacity))
        overloaded = rows[load[rows] > capacity[rows]]
        for row in overloaded:
            terms = np.arange(true.row_start[row], true.row_start[row + 1])
            terms = terms[point[true.column[terms]]]
            terms = terms[np.argsort(-true.value[terms], kind="stable")]
            cover = terms[: np.sum(np.cumsum(true.value[terms]) <= capacity[row]) + 1]
            self._linear = self._linear.with_limit(true.column[cover], len(cover) - 1)
        return len(overloaded) > 0


def _overloads(problem: Problem, stays: Stays) -> Longs:
    """A row of cell, slot and kind for each limit that the evaluator would find overloaded."""
    return np.argwhere(np.stack(loads(problem, stays), axis=2) > accepted_loads(problem))


def _repaired(problem: Problem, stays: Stays) -> Stays:
    """Drop the smallest copies from each overloaded limit, since an overload is always slight."""
    while len(overloads := _overloads(problem, stays)):
        size, kept = problem.arrays.size[stays.content], np.ones(len(stays.cell), np.bool_)
        for cell, slot, kind in overloads[np.unique(overloads[:, 0], return_index=True)[1]]:
            last = stays.fetch_slot if kind == BACKHAUL else stays.last_slot
            users = (stays.cell == cell) & (stays.fetch_slot <= slot) & (slot <= last)
            kept[np.argmin(np.where(users & (size > 0), size, np.inf))] = False
        stays = stays.take(kept)
    return stays
