"""The compact ILP: variables only where a copy can serve a request for less than the cloud.

    hold[cell, content, u, t]   the copy fetched in slot u is still held in slot t
    serve[group, cell, age]     a group of equal requests is served there, at that age
    cloud[group]                or by the cloud

`hold[u, u]` is the fetch itself. A later `hold[u, t]` exists only if a request arrives in t, and
takes up the cache in every slot since the one before it. Ages that cost the same share one `serve`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cacheplan.base import Flags, Floats, Longs, run_starts, spread
from cacheplan.model import Problem, Stays, copy_key, stay_key
from cacheplan.solvers.capacity import capacities
from cacheplan.solvers.engine.demand import Demand, build_demand
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.exact.linear import LinearModel, ModelBuilder, refuse_if_too_large


class _Assignments(NamedTuple):
    """Each way in which a copy could serve an entry, in order of entry."""

    entry: Longs
    pair: Longs
    fetch: Longs  # -1 for the initial copy
    slot: Longs  # the first slot of the entry's window in which the copy exists
    age_cost: Floats


@dataclass(frozen=True, eq=False)
class CompactModel:
    """The compact ILP, with the means to convert between its variables and plans.

    The `hold` variables come first.
    """

    problem: Problem
    linear: LinearModel
    holds: Stays  # by `hold` variable: the shortest stay that sets it
    capacity_rows: Longs
    assignment_hold: Longs  # `assignment_hold[k]` at 1 allows `assignment_serve[k]` to be 1
    assignment_serve: Longs
    group: Longs  # by `serve` and `cloud` variable

    def stays_of(self, values: Floats | Flags) -> Stays:
        """The plan that a point of the ILP stands for."""
        held = self.holds.take(values[: len(self.holds.cell)] > 0.5)
        return held.take(np.roll(run_starts(held.cell, held.content, held.fetch_slot), -1))

    def values_of(self, stays: Stays) -> Floats:
        """A point of the ILP that costs no more than `stays`, and needs no more capacity."""
        wanted, given = self._copy_keys(self.holds), self._copy_keys(stays)
        order = np.argsort(given)
        place = np.searchsorted(given[order], wanted)
        is_given = np.append(given[order], -1)[place] == wanted
        is_held = is_given & (np.append(stays.last_slot[order], -1)[place] >= self.holds.last_slot)

        values, first = np.zeros(len(self.linear.cost)), len(is_held)
        values[:first] = is_held
        cost = self.linear.cost.copy()
        cost[
            np.setdiff1d(
                self.assignment_serve, self.assignment_serve[is_held[self.assignment_hold]]
            )
        ] = np.inf
        cheapest_first = np.lexsort((cost[first:], self.group))
        values[first + cheapest_first[run_starts(self.group[cheapest_first])]] = 1
        return values

    def _copy_keys(self, stays: Stays) -> Longs:
        key = stay_key(self.problem, stays.cell, stays.content, stays.fetch_slot)
        return 2 * key + (stays.fetch_slot >= 0)


def build_compact(problem: Problem, demand: Demand | None = None) -> CompactModel:
    """Build the compact ILP. Raises `InputError` if it is too large."""
    demand = checked_demand(problem) if demand is None else demand
    assignments, builder = _assignments(demand), ModelBuilder()
    holds, assignment_hold = _holds(problem, demand, assignments)
    capacity_rows = _add_holds(builder, problem, holds)

    entries, group = demand.entries, demand.group.astype(np.int64)
    is_new = run_starts(assignments.entry, assignments.age_cost)
    entry, served = assignments.entry[is_new], holds.take(assignment_hold[is_new])
    index = group[entry], served.cell, served.last_slot - served.fetch_slot
    cost = entries["count"][entry] * assignments.age_cost[is_new]
    serve = builder.variables("serve", *index, cost=cost, integer=False)
    needs_copy, assignment_choice = builder.rows("needs_copy", *index), np.cumsum(is_new) - 1
    builder.add(needs_copy, serve)
    builder.add(needs_copy[assignment_choice], assignment_hold, -1)

    groups, member = np.unique(group, return_index=True)
    cost = entries["count"][member] * entries["value"][member]
    cloud = builder.variables("cloud", groups, cost=cost, integer=False)
    served_once = builder.rows("served_once", groups, lower=1, upper=1)
    builder.add(served_once[group[entry]], serve)
    builder.add(served_once, cloud)

    linear = builder.finish(demand.fixed_cost)
    choices = np.append(group[entry], groups)
    return CompactModel(
        problem, linear, holds, capacity_rows, assignment_hold, serve[assignment_choice], choices
    )


def checked_demand(problem: Problem) -> Demand:
    """Build the problem's demand, and raise `InputError` if the ILP would be too large."""
    demand = build_demand(problem)
    refuse_if_too_large(assignment_count(demand) + 2 * len(demand.entries))
    return demand


def assignment_count(demand: Demand) -> int:
    """Count the ways in which a copy can serve an entry, which set the ILP's size."""
    _, start, stop, has_initial = _useful_fetches(demand)
    return int(np.sum(stop - start + has_initial))


def _useful_fetches(demand: Demand) -> tuple[Longs, Longs, Longs, Flags]:
    """For each entry: its pair, the fetch slots that can serve it, and if the initial copy can."""
    pairs, arrival = demand.pairs, demand.entries["arrival"].astype(np.int64)
    pair, _ = spread(pairs["start"], pairs["stop"])
    start = np.maximum(arrival - pairs["useful_life"][pair] + 1, pairs["release"][pair])
    stop = np.maximum(demand.entries["deadline"] + np.int64(1), start)
    return pair, start, stop, arrival < pairs["initial_life"][pair]


def _assignments(demand: Demand) -> _Assignments:
    pair, start, stop, has_initial = _useful_fetches(demand)
    entry, fetch = spread(start - has_initial, stop)
    fetch[fetch < start[entry]] = -1
    pair, slot = pair[entry], np.maximum(demand.entries["arrival"][entry], fetch)
    ageing, initial_ageing = demand.pairs["ageing"][pair], demand.pairs["initial_ageing"][pair]
    age_cost = demand.age_cost[np.where(fetch < 0, initial_ageing, ageing - fetch) + slot]
    return _Assignments(entry, pair, fetch, slot, age_cost)


def _holds(problem: Problem, demand: Demand, assignments: _Assignments) -> tuple[Stays, Longs]:
    """The `hold` variables in order of pair, fetch and slot, and the one of each assignment."""
    base = problem.slots + 1
    copy = (assignments.pair * base + assignments.fetch + 1) * base
    keys = np.concatenate(
        [copy + assignments.slot, (copy + assignments.fetch)[assignments.fetch >= 0]]
    )
    keys, position = np.unique(keys, return_inverse=True)
    pair, fetch, last = keys // base**2, keys // base % base - 1, keys % base
    fetch = np.where(fetch < 0, -demand.initial_age[pair], fetch)
    columns = demand.pairs["cell"][pair], demand.pairs["content"][pair], fetch, last
    return Stays(*(column.astype(np.int32) for column in columns)), position[: len(copy)]


def _add_holds(builder: ModelBuilder, problem: Problem, holds: Stays) -> Longs:
    """Add the `hold` variables and every row on them alone. Returns the capacity rows."""
    arrays, slots = problem.arrays, problem.slots
    size, is_fetch = arrays.size[holds.content], holds.fetch_slot == holds.last_slot
    price = problem.limits_and_prices.update_price[holds.cell, holds.last_slot]
    hold = builder.variables("hold", *holds, cost=price * size * is_fetch)
    is_later = ~run_starts(holds.cell, holds.content, holds.fetch_slot)
    held_before = builder.rows("held_before", *holds.take(is_later))
    builder.add(held_before, hold[is_later])
    builder.add(held_before, hold[is_later] - 1, -1)

    first = np.where(is_later, np.roll(holds.last_slot, 1) + 1, np.maximum(holds.fetch_slot, 0))
    refuse_if_too_large(int(np.sum(holds.last_slot + 1 - first)))
    covering, slot = spread(first, holds.last_slot + 1)
    cell, content = holds.cell[covering], holds.content[covering]
    key = copy_key(problem, cell, content) * slots + slot
    _, member, place, copies = np.unique(key, True, True, True)
    member, is_shared = member[copies > 1], copies[place] > 1
    one_copy = builder.rows("one_copy", cell[member], content[member], slot[member], upper=1)
    builder.add(one_copy[np.cumsum(copies > 1)[place[is_shared]] - 1], covering[is_shared])

    capacity = capacities(problem).largest.reshape(-1, 2)

    def limit(family: str, kind: int, users: Longs, slot: Longs) -> Longs:
        places, row = np.unique(holds.cell[users] * np.int64(slots) + slot, return_inverse=True)
        rows = builder.rows(family, *np.divmod(places, slots), upper=capacity[places, kind])
        builder.add(rows[row], users, size[users])
        return rows

    fetches = hold[is_fetch]
    cache = limit("cache", CACHE, covering, slot)
    return np.append(cache, limit("backhaul", BACKHAUL, fetches, first[fetches]))
