"""The ILP as the paper prints it, with a variable for every cell, content, slot and age.

    x[cell, content, slot, age]   the cell holds a copy of that age
    z[cell, content, slot]        the cell holds a copy
    y[request, cell, age]         the request is served there, at that age

What the paper lacks is added: a request's count weighs its costs, an initial copy gives each slot
one more age, an age that is never served has no `y`, prices and capacities may vary by cell and
slot, and a row `released` forbids the fetches before a content's release.
"""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Ints, Longs, spread
from cacheplan.model import Problem, cloud_prices, initial_ages, staleness_cost
from cacheplan.solvers.capacity import capacities
from cacheplan.solvers.exact.linear import LinearModel, ModelBuilder, refuse_if_too_large


class _Holding(NamedTuple):
    """The positions of the `x` variables: in each slot, its ages and then the initial copy's."""

    first: Longs  # by cell, content and slot: the variable of age 0
    initial_age: Ints  # by cell and content


def build_printed(problem: Problem) -> LinearModel:
    """Build the ILP as the paper prints it. Raises `InputError` if it is too large."""
    arrays, builder = problem.arrays, ModelBuilder()
    holding = _add_holding(builder, problem)
    _add_serving(builder, problem, holding)
    content = arrays.request_content
    fresh = staleness_cost(problem, content, np.zeros_like(content))
    cloud = fresh + cloud_prices(problem) * arrays.size[content]
    return builder.finish(float(arrays.request_count @ cloud))


def _add_holding(builder: ModelBuilder, problem: Problem) -> _Holding:
    arrays = problem.arrays
    shape = len(arrays.cell_names), len(arrays.size), problem.slots
    refuse_if_too_large(1.5 * shape[0] * shape[1] * shape[2] * (shape[2] + 1))
    cell, content, slot = np.indices(shape, np.int32).reshape(3, -1)
    size, initial_age = arrays.size[content], initial_ages(problem, cell, content)

    place, number = spread(0, slot + 1 + (initial_age > 0))
    age = np.where(number > slot[place], (initial_age + slot)[place], number)
    index = cell[place], content[place], slot[place], age
    fetch_cost = problem.limits_and_prices.update_price[cell, slot] * size
    x = builder.variables("x", *index, cost=fetch_cost[place] * (age == 0))
    z = builder.variables("z", cell, content, slot)
    fetch = x[age == 0]

    early = np.flatnonzero(slot < arrays.released(content))
    builder.add(builder.rows("released", cell[early], content[early], slot[early]), fetch[early])

    is_older = (age > 0) & (slot[place] > 0)
    ageing = builder.rows("ageing", *(part[is_older] for part in index))
    builder.add(ageing, x[is_older])
    builder.add(ageing, fetch[place[is_older] - 1] + number[is_older] - 1, -1)
    cached = builder.rows("cached", cell, content, slot, lower=0)
    builder.add(cached[place], x)
    builder.add(cached, z, -1)

    every_cell, every_slot = np.indices((shape[0], shape[2])).reshape(2, -1)
    capacity = capacities(problem).largest.reshape(-1, 2)
    for kind, (family, users) in enumerate((("cache", z), ("backhaul", fetch))):
        rows = builder.rows(family, every_cell, every_slot, upper=capacity[:, kind])
        builder.add(rows[cell * problem.slots + slot], users, size)
    return _Holding(fetch.reshape(shape), initial_age.reshape(shape)[:, :, 0])


def _add_serving(builder: ModelBuilder, problem: Problem, holding: _Holding) -> None:
    arrays = problem.arrays
    request, cell = arrays.candidates(arrays.request_area)
    content = arrays.request_content[request]
    arrival, deadline = arrays.request_slot[request], arrays.request_deadline[request]
    refuse_if_too_large(np.sum((deadline + 1.0) * (2 + (deadline - arrival) / 2)))

    # Every `x` in the window of each request and candidate cell.
    candidate, slot = spread(arrival, deadline + 1)
    initial_age = holding.initial_age[cell, content][candidate]
    place, number = spread(0, slot + 1 + (initial_age > 0))
    x = holding.first[cell[candidate], content[candidate], slot][place] + number
    age = np.where(number > slot[place], (initial_age + slot)[place], number)
    candidate = candidate[place]
    is_servable = np.isfinite(staleness_cost(problem, content[candidate], age))

    ages = age.max(initial=0) + 1
    keys, y_of_x = np.unique((candidate * ages + age)[is_servable], return_inverse=True)
    candidate, age = np.divmod(keys, ages)
    request, cell, content = request[candidate], cell[candidate], content[candidate]
    cloud = staleness_cost(problem, content, np.zeros_like(age))
    cloud = cloud + cloud_prices(problem, request) * arrays.size[content]
    cost = arrays.request_count[request] * (staleness_cost(problem, content, age) - cloud)
    y = builder.variables("y", request, cell, age, cost=cost)

    served_once = builder.rows("served_once", np.arange(len(arrays.request_count)), upper=1)
    builder.add(served_once[request], y)
    needs_copy = builder.rows("needs_copy", request, cell, age)
    builder.add(needs_copy, y)
    builder.add(needs_copy[y_of_x], x[is_servable], -1)
