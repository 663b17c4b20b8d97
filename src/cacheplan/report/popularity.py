"""What a plan is compared with: caching by popularity, under the better of two simple rules.

The paper's rule, PBA, fetches a content only while a request is waiting for it. That is useless
where fetches must come before the requests, as under a fill window. The other rule fetches ahead.
"""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import MAX_AGE, Floats, Ints, Longs
from cacheplan.model import (
    Evaluation,
    Problem,
    Stays,
    evaluate_stays,
    initial_ages,
    join_stays,
    staleness_cost,
)
from cacheplan.solvers import FETCH, KEEP, Status, fill_slot, solve, usable_capacities

_CANDIDATES_AT_ONCE = 1 << 20
_CACHES_RANKED = 3  # each cell's ranking is cut off once it would fill the cache so many times
_NO_COPY = np.iinfo(np.int32).max


class Baseline(NamedTuple):
    """The score of a rule that caches by popularity, and which of the two rules it is."""

    evaluation: Evaluation
    fetches_ahead: bool


def popularity_baseline(problem: Problem) -> Baseline:
    """Run both rules, and return the cheaper."""
    on_request = solve(problem, method="pba", time_limit=math.inf)
    if on_request.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    ahead = evaluate_stays(problem, fill_ahead(problem))
    if ahead.cost < on_request.cost:
        return Baseline(ahead, fetches_ahead=True)
    return Baseline(on_request.evaluation, fetches_ahead=False)


def fill_ahead(problem: Problem) -> Stays:
    """The plan that fills each cell with its most requested contents, as early as it may.

    In every slot a cell goes down its ranking. It fetches what it lacks or holds too old to serve,
    keeps what it has, and skips what does not fit. A copy is dropped after its last request.
    """
    cache, backhaul = usable_capacities(problem)
    ranking = _ranking(problem, cache, backhaul)
    cell, content, last_request = (
        ranking[name].cast(pl.Int32).to_numpy(writable=True) for name in ("cell", "content", "last")
    )
    size, release = problem.arrays.size[content], problem.arrays.released(content)
    life = _oldest_useful_age(problem, content, ranking["fee"].to_numpy())
    initial_age = initial_ages(problem, cell, content)
    fetch_slot = np.where(initial_age > 0, -initial_age, _NO_COPY).astype(np.int32)
    stays = []

    def end_stays(ending: Longs, slot: int) -> None:
        ending = ending[fetch_slot[ending] != _NO_COPY]
        if slot and len(ending):
            last_slot = np.full(len(ending), slot - 1, np.int32)
            stays.append(Stays(cell[ending], content[ending], fetch_slot[ending], last_slot))
        fetch_slot[ending] = _NO_COPY

    action = np.empty(len(cell), np.int32)
    for slot in range(problem.slots):
        is_wanted = slot <= last_request
        is_usable = (fetch_slot != _NO_COPY) & (fetch_slot >= slot - life)
        limits = cache[:, slot].copy(), backhaul[:, slot].copy()
        wants_fetch = is_wanted & ~is_usable & (release <= slot)
        fill_slot(cell, size, *limits, wants_fetch, is_wanted & is_usable, action)
        end_stays(np.flatnonzero(action != KEEP), slot)
        fetch_slot[action == FETCH] = slot
    end_stays(np.arange(len(cell)), problem.slots)
    return join_stays(stays)


def _ranking(problem: Problem, cache: Floats, backhaul: Floats) -> pl.DataFrame:
    """The contents worth a fetch in each cell, by cell and then by falling popularity.

    The columns include `last`, the last deadline, and `fee`, what a miss costs in that cell.
    """
    arrays, prices = problem.arrays, problem.limits_and_prices
    # For each cell and slot, the first slot from then on in which the cell may fetch.
    open_slots = np.where(backhaul > 0, np.arange(problem.slots), problem.slots)
    next_open = np.minimum.accumulate(open_slots[:, ::-1], axis=1)[:, ::-1]
    totals = pl.col("count").sum(), pl.col("last").max()
    schema = {"cell": pl.Int32, "content": pl.Int32, "count": pl.Float64, "last": pl.Int32}
    parts = [pl.DataFrame(schema=schema)]
    for run in arrays.runs(arrays.request_area, _CANDIDATES_AT_ONCE):
        request, cell = arrays.candidates(arrays.request_area[run])
        row = run.start + request
        content, deadline = arrays.request_content[row], arrays.request_deadline[row]
        release = arrays.released(content)
        earliest = np.maximum(release, next_open[cell, np.minimum(release, problem.slots - 1)])
        in_reach = (earliest <= deadline) | (initial_ages(problem, cell, content) > 0)
        rows = pl.DataFrame(
            [cell, content, arrays.request_count[row], deadline], schema, orient="col"
        )
        parts.append(rows.filter(in_reach).group_by("cell", "content").agg(totals))
    pairs = pl.concat(parts).group_by("cell", "content").agg(totals)

    cell, size = pairs["cell"].to_numpy(), arrays.size[pairs["content"].to_numpy()]
    fee, room = prices.cloud_price.mean(axis=1)[cell] * size, cache.max(axis=1)[cell]
    pays = pairs["count"].to_numpy() * fee > prices.update_price.min(axis=1)[cell] * size
    ranked = (
        pairs.with_columns(size=size, fee=fee, room=room)
        .filter(pays & (size <= room))
        .sort("cell", "count", "content", descending=[False, True, False])
    )
    return ranked.filter(pl.col("size").cum_sum().over("cell") <= _CACHES_RANKED * pl.col("room"))


def _oldest_useful_age(problem: Problem, content: Ints, fee: Floats) -> Longs:
    """For each content, the highest age at which a copy costs no more than a miss's `fee`."""
    age = np.zeros(len(content), np.int64)
    miss = staleness_cost(problem, content, age) + fee
    for bit in reversed(range((MAX_AGE + problem.slots).bit_length())):
        older = age + (1 << bit)
        age = np.where(staleness_cost(problem, content, older) <= miss, older, age)
    return age
