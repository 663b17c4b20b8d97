"""Solve the compact ILP, keeping HiGHS's tolerances out of the answer.

HiGHS only ever sees a relaxation, in numbers of moderate size, so its bound holds. Each of its
plans is checked against the true capacities: an overloaded one is repaired, and if it was the
final answer it is cut off and the search runs again.
"""

import math
from dataclasses import replace

import numpy as np

from cacheplan.model import rules
from cacheplan.model.arrays import Flags
from cacheplan.model.evaluation import evaluate_stays
from cacheplan.model.stays import Stays, no_stays
from cacheplan.solvers.interface import Options, Solution, Status
from cacheplan.solvers.paper.branching import Job, News, branch_and_bound
from cacheplan.solvers.paper.compact import CompactModel
from cacheplan.solvers.paper.linear import LinearModel
from cacheplan.solvers.paper.packing import first_fit

# Scaling is by powers of two, which lose no digits.
_COST_BITS, _CAPACITY_BITS = 17, 10
_NEGLIGIBLE_SIZE = 1e-8  # as a share of the capacity
_NOISE = 1e-9  # in HiGHS's bound, as a share of the cost that set the scale
_RESCALE_BELOW = 1e-3  # a plan this much cheaper than that cost would drown in the noise
_INTEGRALITY_TOLERANCE = 1e-6  # HiGHS's, by which its final bound may fall short


def solve_compact(
    model: CompactModel, options: Options, start: Stays | None = None, bound: float = 0.0
) -> Solution:
    """Search until `options.gap`, from a feasible `start` and a known `bound`, or from nothing.

    `options.report` hears of every better cost and bound.
    """
    search = _Search(model, options, start, bound)
    while not search.is_over() and search.run_once():
        pass
    if search.cost <= search.bound * (1 + max(options.gap, _INTEGRALITY_TOLERANCE)):
        status = Status.GAP_REACHED
    else:
        status = options.clock.status() if options.clock.expired() else Status.STALLED
    return Solution(search.stays, status, search.bound)


class _Search:
    def __init__(
        self, model: CompactModel, options: Options, start: Stays | None, bound: float
    ) -> None:
        self._model, self._options = model, options
        self._linear = _with_scaled_capacities(model)
        self.stays = no_stays() if start is None else start
        self.cost = evaluate_stays(model.problem, self.stays).cost
        self.bound = min(max(bound, model.linear.offset), self.cost)

    def is_over(self) -> bool:
        return self.cost <= self.bound * (1 + self._options.gap) or self._options.clock.expired()

    def run_once(self) -> bool:
        """One search by HiGHS. Returns whether another could do better."""
        start = self._model.values_of(self.stays)
        reference = float(self._linear.cost @ start)
        if reference == 0 or not len(self._model.holds.cell):
            self.bound = self.cost
            return False
        bits = _COST_BITS - math.frexp(reference)[1]
        # What costs more than a whole known plan is never chosen, whatever its exact cost.
        cost = np.ldexp(np.minimum(self._linear.cost, 2 * reference), bits)
        options = self._options
        job = Job(
            replace(self._linear, offset=0.0, cost=cost),
            start if len(self.stays.cell) else None,
            options.gap / (1 + options.gap),
            options.clock.remaining(),
            options.seed,
            options.threads,
        )
        answers: list[tuple[Flags, float]] = []

        def hear(news: News) -> None:
            bound = math.ldexp(news.bound, -bits)
            self._improve(news.point, self._model.linear.offset + bound - _NOISE * reference)
            if news.solved and news.point is not None:
                answers.append((news.point, bound))

        branch_and_bound(job, hear, self.is_over)
        return bool(answers) and self._must_repeat(*answers[0], reference)

    def _must_repeat(self, point: Flags, bound: float, reference: float) -> bool:
        reached = float(self._linear.cost @ self._model.values_of(self.stays))
        if reached < _RESCALE_BELOW * reference:
            return True
        if reached - bound <= _NOISE * reference:
            self._improve(None, self.cost)
        return self._cut_off_overloads(point)

    def _improve(self, point: Flags | None, bound: float) -> None:
        before = self.cost, self.bound
        if point is not None:
            stays = _repaired(self._model, point)
            if (cost := evaluate_stays(self._model.problem, stays).cost) < self.cost:
                self.stays, self.cost = stays, cost
        self.bound = min(max(self.bound, bound), self.cost)
        if (self.cost, self.bound) != before:
            self._options.report(self.cost, self.bound)

    def _cut_off_overloads(self, point: Flags) -> bool:
        """For each overloaded row, forbid the fewest of its copies that overload it together."""
        true, rows = self._model.linear, self._model.capacity_rows
        capacity = true.row_upper * (1 + rules.CAPACITY_TOLERANCE)
        load = np.bincount(true.rows(), true.value * point[true.column], len(capacity))
        overloaded = rows[load[rows] > capacity[rows]]
        for row in overloaded:
            terms = np.arange(true.row_start[row], true.row_start[row + 1])
            terms = terms[point[true.column[terms]]]
            terms = terms[np.argsort(-true.value[terms], kind="stable")]
            cover = terms[: np.sum(np.cumsum(true.value[terms]) <= capacity[row]) + 1]
            self._linear = self._linear.with_limit(true.column[cover], len(cover) - 1)
        return len(overloaded) > 0


def _with_scaled_capacities(model: CompactModel) -> LinearModel:
    linear, row = model.linear, model.linear.rows()
    bits = np.zeros(len(linear.row_upper), np.int32)
    limits = model.capacity_rows
    bits[limits] = _CAPACITY_BITS - np.frexp(linear.row_upper[limits])[1]
    upper, value = np.ldexp(linear.row_upper, bits), np.ldexp(linear.value, bits[row])
    value[np.abs(value) < _NEGLIGIBLE_SIZE * upper[row]] = 0
    return replace(linear, row_upper=upper, value=value, variable_labels=[], row_labels=[])


def _repaired(model: CompactModel, point: Flags) -> Stays:
    """An overload is always slight, so the smallest copies are the ones to leave out."""
    stays = model.stays_of(point)
    largest_first = np.argsort(-model.problem.arrays.size[stays.content], kind="stable")
    return first_fit(model.problem, stays.take(largest_first))
