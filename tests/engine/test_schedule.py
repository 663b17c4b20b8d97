import math

import naive
import numpy as np
import pytest
from tiny import random_of_either_format, random_problem

from cacheplan import Problem, Staleness
from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.kernels.pricing import price_pairs
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, INITIAL
from cacheplan.solvers.engine.shard import Shard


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


@pytest.mark.parametrize("seed", range(100))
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


def least_cost_slot_by_slot(initial_age, profile, entries, fetch_price, hold_price):
    """Try every last stay before every slot. A stay answers the deadlines up to the next fetch."""
    least = [0.0]
    for stop in range(1, len(fetch_price) + 1):
        least.append(least[-1])
        for fetch in [*[-initial_age] * bool(initial_age), *range(stop)]:
            first = max(fetch, 0)
            due = [entry for entry in entries if first <= entry[1] < stop]
            for last in range(first, stop):
                stay = priced_cost([(fetch, last)], profile, due, fetch_price, hold_price)
                least[stop] = min(least[stop], least[first] + stay)
    return least[-1]


@pytest.mark.parametrize("seed", range(120))
def test_the_dynamic_program_is_exact_where_many_copies_compete(seed):
    """Long horizons, slow ageing and close prices, which enumeration cannot reach."""
    rng, slots = np.random.default_rng(seed), 16
    arrival = rng.integers(slots, size=rng.integers(3, 25))
    deadline = np.minimum(
        arrival + rng.integers(rng.choice([1, 1, 3, 9]), size=len(arrival)), slots - 1
    )
    profile = Staleness(
        "linear", slope=rng.choice([0, 0.1, 0.5, 2]), max_age=rng.choice([None, 3, 9])
    )
    initial_age = int(rng.choice([0, 0, 1, 5]))
    problem = Problem(
        slots=slots,
        cloud_price=5,
        update_price=1,
        staleness=profile,
        cells=[("cell", 1, 1)],
        contents=[("item", 1)],
        requests={
            "content": ["item"] * len(arrival),
            "slot": arrival,
            "deadline": deadline,
            "cells": ["cell"] * len(arrival),
            "count": rng.choice([0.3, 1, 4], len(arrival)),
        },
        initial=[("cell", "item", initial_age)] * bool(initial_age),
    )
    prices = np.empty((1, slots, 2))
    prices[0, :, BACKHAUL] = rng.choice([0, 3, 9]) * rng.lognormal(0, rng.choice([0.1, 1]), slots)
    prices[0, :, CACHE] = rng.choice([0, 0.2, 2]) * rng.exponential(size=slots)
    shard = Shard(problem)
    term, _ = shard.solve_subproblems(prices, 0.0)
    cost = term - shard.totals().no_cache_cost

    hold_price, fetch_price = (prices[0] + [0, 1]).T.tolist()
    terms = profile, shard.work.entries.tolist(), fetch_price, hold_price
    found = sorted(zip(*(column.tolist() for column in shard.stays()[2:]), strict=True))
    assert cost == pytest.approx(least_cost_slot_by_slot(initial_age, *terms), abs=1e-9)
    assert cost == pytest.approx(priced_cost(found, *terms), abs=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_a_free_stay_that_earns_nothing_is_left_out(seed):
    """Schedules are stored in one place per entry, so a useless stay would overrun that space."""
    demand = build_demand(random_problem(seed, slots=8, requests=6, room=9))
    pairs, entries, free = demand.pairs, demand.entries, np.zeros((len(demand.pairs), 8))
    entries["value"][::3] = 0
    _, _, used = price_pairs(pairs, entries, demand.age_cost, free, free + 1e-30)
    for pair, count in zip(pairs, used, strict=True):
        assert count <= np.count_nonzero(entries["value"][pair["start"] : pair["stop"]])
