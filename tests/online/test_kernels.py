"""The planner's kernels, beside enumeration."""

from itertools import product

import naive
import numpy as np
import pytest

from cacheplan.online.kernels import knapsack, lookahead
from cacheplan.online.kernels.lookahead import BACKHAUL, CACHE, DROP, FETCH, KEEP

STEPS, SIZE = 4, 2.0


@pytest.mark.parametrize("seed", range(20))
def test_the_knapsack_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    size, value, room = *rng.uniform(1, 5, (2, 8)), rng.uniform(0, 15)
    order = np.argsort(-value / size)
    size, value, (scratch, best) = size[order], value[order], np.zeros((2, 8), bool)
    knapsack.pack(value, size, room, 10_000, scratch, best)
    sets = np.array(list(product([0, 1], repeat=8)))
    assert size @ best <= room
    assert value @ best == pytest.approx((sets @ value)[sets @ size <= room].max())


def one_run(rng):
    """One pair in one future. Each request is also offered some excess by another cell."""
    entries = np.zeros(5, lookahead.ENTRY)
    entries["count"], entries["saving"] = rng.uniform(0.5, 3, 5), rng.uniform(1, 9, 5)
    entries["arrival"] = np.sort(rng.integers(0, STEPS, 5))
    entries["deadline"] = np.minimum(entries["arrival"] + rng.integers(0, 3, 5), STEPS - 1)
    entries["offer"] = entries["first_offer"] = np.arange(0, 10, 2)
    entries["end_offer"] = entries["offer"] + 2
    excess = np.append(0, rng.uniform(0, 2, STEPS).cumsum())
    return lookahead.Futures(
        pairs=np.array([(SIZE, 0, rng.integers(3), 0, 1)], lookahead.PAIR),
        run_start=np.array([0, 5]),
        entries=entries,
        excess=np.array([excess[:-1], np.full(STEPS, np.inf)]),
        kept_excess=excess[None, 1:],
        offers=rng.uniform(0, 20, 10),
        routes=np.zeros((1, STEPS + 2, 2), np.int8),
        worth=np.zeros(5),
        onward=np.zeros(STEPS + 1),
    ), excess


@pytest.mark.parametrize("seed", range(30))
def test_each_action_is_worth_its_best_schedule_and_commits_to_one(seed):
    rng = np.random.default_rng(seed)
    futures, excess = one_run(rng)
    entries, (backhaul, cache) = futures.entries, rng.uniform(0, 1.5, (2, STEPS))
    largest = rng.choice([1.0, 5, 5], STEPS)
    worth = np.minimum(entries["saving"], futures.offers[1::2])
    backhaul[0] = cache[0] = 0

    def gain(offers):
        return entries["count"] @ np.maximum(worth - offers, 0)

    best = dict.fromkeys([DROP, KEEP, FETCH], 0.0)
    for schedule in naive.schedules(STEPS, initial_age=1):
        later = [fetch for fetch, _ in schedule if fetch > 0]
        if all(fetch >= futures.pairs["release"][0] and largest[fetch] >= SIZE for fetch in later):
            ages = [naive.youngest(schedule, e["arrival"], e["deadline"]) for e in entries]
            held = [step for fetch, last in schedule for step in range(max(fetch, 0), last + 1)]
            value = gain([np.inf if age is None else excess[age] for age in ages])
            value -= SIZE * (backhaul[later].sum() + cache[held].sum())
            action = {-1: KEEP, 0: FETCH}.get(schedule[0][0], DROP) if schedule else DROP
            best[action] = max(best[action], value)

    hold = (np.triu(np.ones((STEPS, STEPS)), 1) * cache).cumsum(axis=1)
    values, prices = np.zeros((1, 3)), lookahead.CellPrices(backhaul + cache, hold, largest)
    lookahead.value_actions(futures, prices, 0, 0.0, values)
    for action, value in best.items():
        load = np.zeros((STEPS, 2))
        lookahead.commit_actions(futures, 0, np.array([action]), load)
        paid = load[:, BACKHAUL] @ backhaul + load[:, CACHE] @ cache
        assert [values[0, action], gain(futures.offers[::2]) - paid] == pytest.approx([value] * 2)
