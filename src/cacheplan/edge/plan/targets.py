"""What a plan wants each cell to hold in each slot."""

import hashlib

import numpy as np
import polars as pl

from cacheplan.base import SlotClock
from cacheplan.edge.keys import ANY_SITE, Key
from cacheplan.edge.target import Copy, Target, by_key
from cacheplan.folders import as_problem, read_result
from cacheplan.model import Problem, Result, Stays, compact, staleness_cost, stays_of
from cacheplan.tables import StrPath, Table


class Targets:
    """A feasible plan, indexed by cell."""

    def __init__(self, problem: Problem, plan: pl.DataFrame, site: Key = ANY_SITE) -> None:
        self.slots = problem.slots
        self.cells: list[str] = problem.arrays.cell_names.to_list()
        self.timeline = problem.clock
        self._problem = problem
        self._backhaul_capacity = problem.terms.backhaul_capacity
        self._site = site
        stays = stays_of(problem, Table(plan, "plan"))
        stays = stays.take(np.lexsort((stays.fetch_slot, stays.content, stays.cell)))
        self._plan = _fingerprint(problem, stays, self.timeline)
        self._stays = while_servable(problem, stays)
        self._numbers = {cell: number for number, cell in enumerate(self.cells)}
        self._first_stay = np.searchsorted(stays.cell, np.arange(len(self.cells) + 1))

    def of(self, cell: str, slot: int, now: float) -> Target:
        number = self._numbers[cell]
        copies, unusable = self._held(number, slot)
        live = self.timeline if self.timeline and self.timeline.slot_at(now) == slot else None
        capacity = float(self._backhaul_capacity[number, slot])

        def before() -> dict[Key, Copy]:
            return self._held(number, slot - 1)[0]

        return Target(cell, slot, copies, unusable, capacity, self._plan, live, before)

    def _held(self, cell: int, slot: int) -> tuple[dict[Key, Copy], dict[str, str]]:
        if slot < 0:
            stays = initial_stays(self._problem)
            stays = stays.take(stays.cell == cell)
        else:
            stays = self._stays.take(np.arange(*self._first_stay[cell : cell + 2]))
            stays = stays.take((stays.fetch_slot <= slot) & (slot <= stays.last_slot))
        arrays = self._problem.arrays
        names, sizes = arrays.content_names.gather(stays.content), arrays.size[stays.content]
        copies = map(Copy, names.to_list(), sizes.tolist(), stays.fetch_slot.tolist())
        return by_key(copies, self._site)


def problem_and_plan(
    problem: Problem | StrPath, result: Result | StrPath
) -> tuple[Problem, pl.DataFrame]:
    problem = as_problem(problem)
    return problem, (result if isinstance(result, Result) else read_result(result, problem)).plan


def initial_stays(problem: Problem) -> Stays:
    """The copies held before slot 0."""
    arrays = problem.arrays
    last = np.full_like(arrays.initial_age, -1)
    return Stays(arrays.initial_cell, arrays.initial_content, -arrays.initial_age, last)


def while_servable(problem: Problem, stays: Stays) -> Stays:
    """`stays`, each cut short where the model would rather use the cloud than so stale a copy.

    A server serves whatever it holds, so such a copy has to go.
    """
    fresh = staleness_cost(problem, stays.content, np.zeros_like(stays.content))
    size, price = problem.arrays.size[stays.content], problem.terms.cloud_price
    # A copy that will serve once the cloud is dearer must stay until then.
    dearest_to_come = np.maximum.accumulate(compact(price)[:, ::-1], axis=1)[:, ::-1]
    price = np.broadcast_to(dearest_to_come, price.shape)
    # Staleness never falls with age, so bisection finds the last slot.
    servable, at_most = stays.fetch_slot, stays.last_slot
    while (servable < at_most).any():
        middle = (servable + at_most + 1) // 2
        cloud = fresh + price[stays.cell, middle.clip(0)] * size
        serves = staleness_cost(problem, stays.content, middle - stays.fetch_slot) <= cloud
        servable, at_most = (
            np.where(serves, middle, servable),
            np.where(serves, at_most, middle - 1),
        )
    return stays._replace(last_slot=servable)


def _fingerprint(problem: Problem, stays: Stays, timeline: SlotClock | None) -> str:
    """The same on any machine. Demand counts, as the next horizon may get the same stays."""
    arrays = problem.arrays
    digest = hashlib.sha256(
        repr((problem.slots, timeline and [*map(float, timeline[:2])])).encode()
    )
    for column in (*stays, arrays.request_content, arrays.request_slot, arrays.request_count):
        digest.update(np.ascontiguousarray(column).data)
    return digest.hexdigest()[:16]
