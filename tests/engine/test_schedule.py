import math

import naive
import numpy as np
import pytest
from tiny import random_of_either_format, random_problem

from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.kernels.pricing import price_pairs
from cacheplan.solvers.engine.kernels.records import INITIAL


def priced_cost(schedule, profile, entries, fetch_price, hold_price):
    cost = 0.0
    for fetch, last in schedule:
        cost += (fetch_price[fetch] if fetch >= 0 else 0) + sum(
            hold_price[max(fetch, 0) : last + 1]
        )
    for arrival, deadline, _, count, value in entries:
        age = naive.youngest(schedule, arrival, deadline)
        if age is not None:
            age_cost = naive.staleness(profile, age) - naive.staleness(profile, 0)
            cost -= count * max(0, value - age_cost)
    return cost


@pytest.mark.parametrize("seed", range(250))
def test_the_dynamic_program_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    slots = int(rng.integers(1, 7))
    problem = random_of_either_format(seed, slots=slots, requests=int(rng.integers(2, 25)), room=9)
    demand = build_demand(problem)
    pairs, entries = demand.pairs, demand.entries
    entries["value"] *= rng.choice([0, 0.1, 0.5, 1, 1], len(entries))
    shape = len(pairs), slots
    fetch_price = rng.choice([0, 1, 3, 8, 20, math.inf], shape) * rng.uniform(0.5, 1, shape)
    hold_price = rng.choice([0, 0, 1, 2, 6, 15, math.inf], shape) * rng.uniform(0.5, 1, shape)
    cost, stays, used = price_pairs(pairs, entries, demand.age_cost, fetch_price, hold_price)

    profiles = list(problem.staleness.values())
    for number, pair in enumerate(pairs):
        age = int(demand.initial_age[number])
        terms = (
            profiles[problem.arrays.profile[pair["content"]]],
            entries[pair["start"] : pair["stop"]].tolist(),
            fetch_price[number].tolist(),
            hold_price[number].tolist(),
        )
        every = naive.schedules(slots, age)
        every = [s for s in every if not any(0 <= fetch < pair["release"] for fetch, _ in s)]
        assert cost[number] == pytest.approx(min(priced_cost(each, *terms) for each in every))
        found = stays[number, : used[number]].tolist()[::-1]
        found = [(-age if fetch == INITIAL else fetch, last) for fetch, last in found]
        assert found in every
        assert priced_cost(found, *terms) == pytest.approx(cost[number])


@pytest.mark.parametrize("seed", range(40))
def test_a_free_stay_that_earns_nothing_is_left_out(seed):
    """Schedules are stored in one place per entry, so a useless stay would overrun that space."""
    demand = build_demand(random_problem(seed, slots=8, requests=6, room=9))
    pairs, entries, free = demand.pairs, demand.entries, np.zeros((len(demand.pairs), 8))
    entries["value"][::3] = 0
    _, _, used = price_pairs(pairs, entries, demand.age_cost, free, free + 1e-30)
    for pair, count in zip(pairs, used, strict=True):
        assert count <= np.count_nonzero(entries["value"][pair["start"] : pair["stop"]])
