"""The one evaluator: every plan, ours or anyone's, is checked and scored here."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import polars as pl

from cacheplan.model import rules
from cacheplan.model.arrays import Arrays, Floats, Longs
from cacheplan.model.fingerprint import request_checksum
from cacheplan.model.problem import Problem, staleness_cost
from cacheplan.model.stays import PLAN_COLUMNS, Stays, stays_of
from cacheplan.model.table import Rows, Table, as_table

CLOUD = -1
_NEVER = np.iinfo(np.int64).max
_CANDIDATES_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a feasible plan costs and serves. The loads are indexed by cell, then slot."""

    staleness: float
    download: float
    update: float
    no_cache_cost: float
    requests: float
    hits: float
    requested_size: float
    hit_size: float
    total_age: float
    request_checksum: int = field(repr=False)
    cache_load: Floats = field(repr=False)
    backhaul_load: Floats = field(repr=False)
    cells: pl.DataFrame = field(repr=False)  # cell, cache_capacity, backhaul_capacity

    @property
    def cost(self) -> float:
        return self.staleness + self.download + self.update

    @property
    def saving(self) -> float | None:
        """The share of `no_cache_cost` that the plan saves."""
        return 1 - self.cost / self.no_cache_cost if self.no_cache_cost else None

    @property
    def hit_ratio(self) -> float | None:
        return self.hits / self.requests if self.requests else None

    @property
    def size_hit_ratio(self) -> float | None:
        return self.hit_size / self.requested_size if self.requested_size else None

    @property
    def mean_age(self) -> float | None:
        """In slots, over the requests that caches serve."""
        return self.total_age / self.hits if self.hits else None

    @property
    def loads(self) -> pl.DataFrame:
        """The size held and the size fetched, beside the capacities: a row a cell and slot."""
        cell, slot = np.indices(self.cache_load.shape, np.int32).reshape(2, -1)
        return self.cells[cell].select(
            "cell",
            pl.Series("slot", slot),
            pl.Series("cache_load", self.cache_load.ravel()),
            "cache_capacity",
            pl.Series("backhaul_load", self.backhaul_load.ravel()),
            "backhaul_capacity",
        )

    def summary(self) -> dict[str, float | None]:
        costs = "cost", "staleness", "download", "update"
        service = "hit_ratio", "size_hit_ratio", "mean_age", "no_cache_cost"
        return {name: getattr(self, name) for name in (*costs, *service)}


def evaluate(problem: Problem, plan: Rows) -> Evaluation:
    """Score `plan`, a table of `cell, content, fetch_slot, last_slot`, or raise `InvalidPlan`."""
    table = as_table(plan, "plan", PLAN_COLUMNS)
    return evaluate_stays(problem, stays_of(problem, table), table)


def evaluate_stays(problem: Problem, stays: Stays, source: Table | None = None) -> Evaluation:
    found = rules.Violations()
    sound = rules.check_stays(problem, stays, source, found)
    held, fetched = rules.loads(problem, stays.take(sound))
    rules.check_capacities(problem, held, fetched, found)
    found.raise_any()

    arrays = problem.arrays
    totals = np.zeros(8)
    for rows, age in served_ages(problem, stays):
        content, count = arrays.request_content[rows], arrays.request_count[rows]
        size, hit = arrays.size[content], age != CLOUD
        fresh = staleness_cost(problem, content, np.zeros_like(age))
        served = staleness_cost(problem, content, np.maximum(age, 0))
        terms = (served, size * ~hit, fresh, 1.0, hit, size, size * hit, age * hit)
        totals += [np.sum(count * term) for term in terms]
    staleness, missed_size, fresh_cost, requests, hits, asked_size, hit_size, ages = totals.tolist()
    return Evaluation(
        staleness=staleness,
        download=problem.cloud_price * missed_size,
        update=problem.update_price * float(fetched.sum()),
        no_cache_cost=fresh_cost + problem.cloud_price * asked_size,
        requests=requests,
        hits=hits,
        requested_size=asked_size,
        hit_size=hit_size,
        total_age=ages,
        request_checksum=request_checksum(arrays),
        cache_load=held,
        backhaul_load=fetched,
        cells=problem.cells,
    )


def combine(problem: Problem, parts: list[Evaluation]) -> Evaluation:
    """The evaluation of a plan whose `parts` were scored on disjoint sets of contents."""
    names = [field.name for field in fields(Evaluation) if field.name != "cells"]
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in names}
    whole = Evaluation(**sums, cells=problem.cells)
    found = rules.Violations()
    rules.check_capacities(problem, whole.cache_load, whole.backhaul_load, found)
    found.raise_any()
    return whole


def served_ages(problem: Problem, stays: Stays) -> Iterator[tuple[slice, Longs]]:
    """Runs of request rows, with the age at which each row is served, or `CLOUD`."""
    arrays = problem.arrays
    starts = rules.stay_key(problem, stays.cell, stays.content, stays.fetch_slot)
    order = np.argsort(starts, kind="stable")
    # The sentinel stands for "no earlier stay".
    starts = np.append(-1, starts[order])
    fetched, last = np.append(0, stays.fetch_slot[order]), np.append(-1, stays.last_slot[order])
    is_planned = np.bincount(stays.content, minlength=len(arrays.size)) > 0

    for rows in _runs(arrays):
        content = arrays.request_content[rows]
        may_hit = np.flatnonzero(is_planned[content])
        owner, cell = arrays.candidates(arrays.request_area[rows][may_hit])
        request = may_hit[owner]
        arrival = arrays.request_slot[rows][request]
        deadline = arrays.request_deadline[rows][request]

        # A cell's youngest copy in the window comes from its last fetch up to the deadline.
        key = rules.stay_key(problem, cell, content[request], deadline)
        stay = np.searchsorted(starts, key, side="right") - 1
        held = (starts[stay] >= key - deadline) & (last[stay] >= arrival)
        youngest = np.full(len(content), _NEVER)
        np.minimum.at(youngest, request[held], np.maximum(arrival - fetched[stay], 0)[held])

        offered = youngest != _NEVER
        age = np.where(offered, youngest, 0)
        cloud = staleness_cost(problem, content, np.zeros_like(age))
        cloud = cloud + problem.cloud_price * arrays.size[content]
        yield rows, np.where(offered & (staleness_cost(problem, content, age) <= cloud), age, CLOUD)


def _runs(arrays: Arrays) -> Iterator[slice]:
    """Runs of request rows that have few enough candidate cells in all to keep memory small."""
    widths = np.diff(arrays.area_start)
    begin = 0
    while begin < len(arrays.request_area):
        candidates = np.cumsum(widths[arrays.request_area[begin : begin + _CANDIDATES_AT_ONCE]])
        end = begin + max(1, int(np.searchsorted(candidates, _CANDIDATES_AT_ONCE, side="right")))
        yield slice(begin, end)
        begin = end
