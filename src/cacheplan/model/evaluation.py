"""The one evaluator: every plan, ours or anyone's, is checked and scored here."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl

from cacheplan.base import Floats, Longs, fork_guarded
from cacheplan.model.fingerprint import request_checksum
from cacheplan.model.plans import (
    PLAN_COLUMNS,
    Stays,
    Violations,
    check_capacities,
    check_stays,
    loads,
    stay_key,
    stays_of,
)
from cacheplan.model.problem import Problem, cloud_prices, staleness_cost
from cacheplan.model.terms import compact, with_infinity
from cacheplan.tables import Rows, Table, as_table

CLOUD = -1
_NEVER = np.iinfo(np.int64).max
_CANDIDATES_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What a valid plan costs, and how well it serves the requests.

    `evaluate` returns one, and every `Result` holds one.

    Attributes:
        cost: The sum of `staleness`, `download` and `update`.
        staleness: What the requests pay for the age of their answers.
        download: What the misses cost, at the cloud price.
        update: What the plan's fetches cost, at the update price.
        no_cache_cost: The cost of caching nothing.
        saving: The share of `no_cache_cost` that the plan saves, or None if that cost is 0.
        requests: The number of requests.
        hits: The number of requests that caches serve.
        hit_ratio: `hits` as a share of `requests`, or None if there are no requests.
        requested_size: The total size that is requested.
        hit_size: The part of that size which caches serve.
        size_hit_ratio: `hit_size` as a share of `requested_size`, or None if that is 0.
        total_age: The sum of the ages of all hits, in slots.
        mean_age: The mean age of a hit, in slots, or None if there are no hits.
        loads: A data frame of `cell, slot, cache_load, cache_capacity, backhaul_load,
            backhaul_capacity`.
        cache_load: The size that is held, as an array by cell and then slot.
        backhaul_load: The size that is fetched, as an array by cell and then slot.
        cache_capacity: The limits of `cache_load`, as an array that broadcasts against it.
        backhaul_capacity: The limits of `backhaul_load`, in the same way.
        cells: The problem's table of cells, in the order of those arrays.

    Example:
        >>> empty = cacheplan.evaluate(cacheplan.generate("paper3"), plan=[])
        >>> empty.requests, empty.hit_ratio, empty.cost == empty.no_cache_cost
        (500.0, 0.0, True)
    """

    staleness: float
    download: float
    update: float
    no_cache_cost: float
    no_cache_download: float
    requests: float
    hits: float
    requested_size: float
    hit_size: float
    total_age: float
    request_checksum: int
    cache_load: Floats
    backhaul_load: Floats
    cells: pl.DataFrame
    cache_capacity: Floats
    backhaul_capacity: Floats

    @property
    def cost(self) -> float:
        """The sum of the staleness, download and update costs."""
        return self.staleness + self.download + self.update

    @property
    def saving(self) -> float | None:
        """The share of `no_cache_cost` that the plan saves."""
        return 1 - self.cost / self.no_cache_cost if self.no_cache_cost else None

    @property
    def hit_ratio(self) -> float | None:
        """The share of the requests that caches serve."""
        return self.hits / self.requests if self.requests else None

    @property
    def size_hit_ratio(self) -> float | None:
        """The share of the requested size that caches serve."""
        return self.hit_size / self.requested_size if self.requested_size else None

    @property
    def mean_age(self) -> float | None:
        """The mean age, in slots, of the copies that serve the hits."""
        return self.total_age / self.hits if self.hits else None

    @property
    @fork_guarded
    def loads(self) -> pl.DataFrame:
        """The size held and the size fetched, beside the capacities: a row a cell and slot."""
        shape = self.cache_load.shape
        cell, slot = np.indices(shape, np.int32).reshape(2, -1)
        cache, backhaul = (
            with_infinity(np.broadcast_to(capacity, shape)).ravel()
            for capacity in (self.cache_capacity, self.backhaul_capacity)
        )
        return self.cells[cell].select(
            "cell",
            pl.Series("slot", slot),
            pl.Series("cache_load", self.cache_load.ravel()),
            pl.Series("cache_capacity", cache),
            pl.Series("backhaul_load", self.backhaul_load.ravel()),
            pl.Series("backhaul_capacity", backhaul),
        )

    def __repr__(self) -> str:
        hits = "no requests" if self.hit_ratio is None else f"{self.hit_ratio:.1%} hits"
        return (
            f"<Evaluation: cost {self.cost:,.8g} (staleness {self.staleness:,.8g}, download "
            f"{self.download:,.8g}, update {self.update:,.8g}), {hits}>"
        )

    def summary(self) -> dict[str, float | None]:
        """Gather the main figures in a dict.

        Returns:
            `cost`, `staleness`, `download`, `update`, `hit_ratio`, `size_hit_ratio`, `mean_age`
            and `no_cache_cost`, by name.

        Example:
            >>> cacheplan.evaluate(cacheplan.generate("paper3"), plan=[]).summary()["update"]
            0.0
        """
        costs = "cost", "staleness", "download", "update"
        service = "hit_ratio", "size_hit_ratio", "mean_age", "no_cache_cost"
        return {name: getattr(self, name) for name in (*costs, *service)}


def evaluate(problem: Problem, plan: Rows) -> Evaluation:
    """Score `plan`, a table of `cell, content, fetch_slot, last_slot`, or raise `InvalidPlan`."""
    table = as_table(plan, "plan", PLAN_COLUMNS)
    return evaluate_stays(problem, stays_of(problem, table), table)


def evaluate_stays(problem: Problem, stays: Stays, source: Table | None = None) -> Evaluation:
    """Score a plan that is held as arrays. Errors name the rows of `source`, if it is given."""
    found = Violations()
    sound = check_stays(problem, stays, source, found)
    held, fetched = loads(problem, stays.take(sound))
    check_capacities(problem, held, fetched, found)
    found.raise_any()

    arrays = problem.arrays
    totals = np.zeros(9)
    for rows, age, fee in _served(problem, stays):
        content, count = arrays.request_content[rows], arrays.request_count[rows]
        size, hit = arrays.size[content], age != CLOUD
        fresh = staleness_cost(problem, content, np.zeros_like(age))
        served = staleness_cost(problem, content, np.maximum(age, 0))
        parts = (served, fee * ~hit, fresh, fee, 1.0, hit, size, size * hit, age * hit)
        totals += [np.sum(count * part) for part in parts]
    staleness, download, fresh_cost, fees, requests, hits, asked_size, hit_size, ages = (
        totals.tolist()
    )
    limits = problem.limits_and_prices
    return Evaluation(
        staleness=staleness,
        download=download,
        update=float(np.sum(limits.update_price * fetched)),
        no_cache_cost=fresh_cost + fees,
        no_cache_download=fees,
        requests=requests,
        hits=hits,
        requested_size=asked_size,
        hit_size=hit_size,
        total_age=ages,
        request_checksum=request_checksum(arrays),
        cache_load=held,
        backhaul_load=fetched,
        cells=problem.cells,
        cache_capacity=compact(limits.cache_capacity),
        backhaul_capacity=compact(limits.backhaul_capacity),
    )


def combine(problem: Problem, parts: list[Evaluation]) -> Evaluation:
    """The evaluation of a plan whose `parts` were scored on disjoint sets of contents."""
    shared = "cells", "cache_capacity", "backhaul_capacity"
    names = [field.name for field in fields(Evaluation) if field.name not in shared]
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in names}
    whole = replace(parts[0], **sums)
    found = Violations()
    check_capacities(problem, whole.cache_load, whole.backhaul_load, found)
    found.raise_any()
    return whole


def served_ages(problem: Problem, stays: Stays) -> Iterator[tuple[slice, Longs]]:
    """Runs of request rows, with the age at which each row is served, or `CLOUD`."""
    return ((rows, age) for rows, age, _ in _served(problem, stays))


def _served(problem: Problem, stays: Stays) -> Iterator[tuple[slice, Longs, Floats]]:
    """Yield what `served_ages` does, and the cloud's charge for one request of each row."""
    arrays = problem.arrays
    starts = stay_key(problem, stays.cell, stays.content, stays.fetch_slot)
    order = np.argsort(starts, kind="stable")
    # The sentinel stands for "no earlier stay".
    starts = np.append(-1, starts[order])
    fetched, last = np.append(0, stays.fetch_slot[order]), np.append(-1, stays.last_slot[order])
    is_planned = np.bincount(stays.content, minlength=len(arrays.size)) > 0

    for rows in arrays.runs(arrays.request_area, _CANDIDATES_AT_ONCE):
        content = arrays.request_content[rows]
        may_hit = np.flatnonzero(is_planned[content])
        owner, cell = arrays.candidates(arrays.request_area[rows][may_hit])
        request = may_hit[owner]
        arrival = arrays.request_slot[rows][request]
        deadline = arrays.request_deadline[rows][request]

        # A cell's youngest copy in the window comes from its last fetch up to the deadline.
        key = stay_key(problem, cell, content[request], deadline)
        stay = np.searchsorted(starts, key, side="right") - 1
        held = (starts[stay] >= key - deadline) & (last[stay] >= arrival)
        youngest = np.full(len(content), _NEVER)
        np.minimum.at(youngest, request[held], np.maximum(arrival - fetched[stay], 0)[held])

        offered = youngest != _NEVER
        age = np.where(offered, youngest, 0)
        fee = cloud_prices(problem, rows) * arrays.size[content]
        cloud = staleness_cost(problem, content, np.zeros_like(age)) + fee
        hit = offered & (staleness_cost(problem, content, age) <= cloud)
        yield rows, np.where(hit, age, CLOUD), fee
