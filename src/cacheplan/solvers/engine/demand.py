"""Turn requests into the pairs and entries that the kernels work on."""

from typing import NamedTuple

import numpy as np

from cacheplan.model import rules
from cacheplan.model.arrays import Flags, Floats, Ints, Longs
from cacheplan.model.problem import Problem, staleness_cost
from cacheplan.model.ranges import run_starts
from cacheplan.solvers.engine.kernels.records import ENTRY, PAIR, Records


class Demand(NamedTuple):
    """A plan costs `no_cache_cost`, plus its fetches, less what its copies earn on the entries."""

    pairs: Records  # in order of content, then cell
    entries: Records  # each `value` starts at the cloud's fee
    group: Ints  # by entry: which group of equal requests it stands for, numbered from 0
    excess: Floats
    initial_age: Ints  # by pair; 0 without an initial copy
    no_cache_cost: float
    fixed_cost: float  # the part of it that no plan changes: all but the entries' fees


def build_demand(problem: Problem) -> Demand:
    arrays = problem.arrays
    fee = problem.cloud_price * arrays.size
    contents = np.arange(len(fee), dtype=np.int32)
    asked = np.bincount(arrays.request_content, arrays.request_count, minlength=len(fee))
    fresh = staleness_cost(problem, contents, np.zeros_like(contents))
    fresh_cost = float(np.sum(asked * fresh))

    rows, count = _merged_requests(problem, fee)
    group, cell = arrays.candidates(arrays.request_area[rows])
    content = arrays.request_content[rows][group]
    order = np.argsort(rules.copy_key(problem, cell, content), kind="stable")
    order = order[_can_hold(problem, cell, content)[order]]
    group, cell, content = group[order], cell[order], content[order]
    fees = count * fee[arrays.request_content[rows]]
    no_cache_cost = fresh_cost + float(fees.sum())
    fees[group] = 0.0
    fixed_cost = fresh_cost + float(fees.sum())

    entries = np.zeros(len(order), ENTRY)
    entries["arrival"] = arrays.request_slot[rows][group]
    entries["deadline"] = arrays.request_deadline[rows][group]
    entries["count"] = count[group]
    entries["value"] = fee[content]
    entries["sibling"], group_number = _rings(group)

    start = np.flatnonzero(run_starts(rules.copy_key(problem, cell, content)))
    pairs, excess, initial_age = _pairs(problem, entries, start, cell[start], content[start])
    return Demand(pairs, entries, group_number, excess, initial_age, no_cache_cost, fixed_cost)


def _merged_requests(problem: Problem, fee: Floats) -> tuple[Longs, Floats]:
    """One row of each group of equal requests, by content and deadline, and the group's count."""
    arrays = problem.arrays
    rows = np.flatnonzero((arrays.request_count > 0) & (fee[arrays.request_content] > 0))
    key = arrays.request_deadline[rows].astype(np.int64) * problem.slots + arrays.request_slot[rows]
    key = key * len(arrays.area_start) + arrays.request_area[rows]
    span = problem.slots**2 * len(arrays.area_start)
    if span * len(fee) >= 2**63:
        key, span = np.unique(key, return_inverse=True)[1], len(key)
    key += arrays.request_content[rows].astype(np.int64) * span
    order = np.argsort(key, kind="stable")
    rows, first = rows[order], np.flatnonzero(run_starts(key[order]))
    return rows[first], np.add.reduceat(arrays.request_count[rows], first)


def _fits(size: Floats, capacity: Floats) -> Flags:
    return size <= capacity * (1 + rules.CAPACITY_TOLERANCE)


def _can_hold(problem: Problem, cell: Ints, content: Ints) -> Flags:
    arrays = problem.arrays
    size = arrays.size[content]
    obtainable = _fits(size, arrays.backhaul_capacity[cell])
    large = np.flatnonzero(~obtainable)
    obtainable[large] = rules.initial_ages(problem, cell[large], content[large]) > 0
    return obtainable & _fits(size, arrays.cache_capacity[cell])


def _rings(group: Longs) -> tuple[Longs, Ints]:
    """Each entry's next sibling, and its group's number once empty groups are left out."""
    members = np.argsort(group, kind="stable")
    is_first = run_starts(group[members])
    sibling, number = np.empty_like(members), np.empty(len(group), np.int32)
    sibling[members] = np.roll(members, -1)
    sibling[members[np.roll(is_first, -1)]] = members[is_first]
    number[members] = np.cumsum(is_first) - 1
    return sibling, number


def _pairs(
    problem: Problem, entries: Records, start: Longs, cell: Ints, content: Ints
) -> tuple[Records, Floats, Ints]:
    arrays, slots = problem.arrays, problem.slots
    pairs = np.zeros(len(start), PAIR)
    pairs["start"], pairs["stop"] = start, np.append(start, len(entries))[1:]
    pairs["cell"], pairs["content"] = cell, content
    pairs["size"] = size = arrays.size[content]
    pairs["fee"] = fee = problem.cloud_price * size
    pairs["fetchable"] = _fits(size, arrays.backhaul_capacity[cell])

    # One run of `excess` serves all copies with the same profile and the same age in slot 0.
    initial_age = rules.initial_ages(problem, cell, content)
    kept = np.flatnonzero(initial_age)
    profiles = list(problem.staleness.values())
    profile = arrays.profile[content].astype(np.int64)
    kinds, run = np.unique(
        np.concatenate([profile, profile[kept] + initial_age[kept] * np.int64(len(profiles))]),
        return_inverse=True,
    )
    excess = np.zeros((len(kinds), slots))
    for row, kind in zip(excess, kinds.tolist(), strict=True):
        age, staleness = kind // len(profiles), profiles[kind % len(profiles)]
        row[:] = staleness.cost(age + np.arange(slots)) - staleness.cost(0)
    fetched_run, kept_run = run[: len(pairs)], run[len(pairs) :]
    pairs["ageing"], pairs["initial_ageing"][kept] = fetched_run * slots, kept_run * slots
    pairs["reach"] = reach = _ages_below(excess, fetched_run, fee)
    pairs["initial_reach"][kept] = _ages_below(excess, kept_run, fee[kept])
    pairs["ageless"] = excess[fetched_run, -1] == 0
    pairs["ageless"][kept] &= excess[kept_run, -1] == 0

    pairs["window"] = np.maximum.reduceat(entries["deadline"] - entries["arrival"], start)
    earliest = np.maximum(np.minimum.reduceat(entries["arrival"], start) - reach + 1, 0)
    pairs["begin"] = np.where(pairs["initial_reach"] > 0, 0, earliest)
    pairs["end"] = np.maximum.reduceat(entries["deadline"], start) + 1
    return pairs, excess.ravel(), initial_age


def _ages_below(excess: Floats, run: Longs, fee: Floats) -> Longs:
    """How many ages of each `run` cost less than the matching fee, by bisection."""
    slots = excess.shape[1]
    count = np.zeros(len(run), np.int64)
    for bit in reversed(range(slots.bit_length())):
        trial = np.minimum(count + (1 << bit), slots)
        count = np.where(excess[run, trial - 1] < fee, trial, count)
    return count
