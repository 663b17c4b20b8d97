"""The hybrid is never far worse than its partner, even on logs that are made to fool it."""

import math

import numpy as np
import pytest

from cacheplan.policies.hybrid import REACTIVE, STAKE, Hybrid
from cacheplan.replay.caches import Simulation
from cacheplan.replay.policy import Reactive

HOUR, HOURS, CACHE = 3600, 36, 1000


def bursts_of_new_files(rng):
    """Each is asked for many times in a row, and needs room that planned copies would like."""
    for hour in range(HOURS):
        for file in rng.integers(40, size=6):
            start = hour + 0.9 * rng.random()
            yield from ((start + n / 1e4, file, 210, "a") for n in range(25))


def bait_and_switch(rng):
    """A steady catalog, which stops for good just as it has been learnt."""
    for hour in range(HOURS):
        for file in rng.integers(30, size=40):
            yield hour + rng.random(), f"{hour // 9}-{file}", 20 + file, "a"


def giant_among_crumbs(rng):
    """Any fetch ahead pushes out the giant, whose miss costs more than all the crumbs."""
    for hour in range(HOURS):
        yield from ((hour + when, "giant", 900, "a") for when in (0.05, 0.95))
        yield from ((hour + rng.random(), file, 10, "a") for file in rng.integers(40, size=9))


def loop_just_too_long(rng):
    for step in range(HOURS * 30):
        yield step / 30, step % 21, 50, rng.choice(["a", "a|b"])


def sudden_quiet(rng):
    """After a rich start, little is left to miss, so any wasted fetch is a large share."""
    for hour in range(HOURS):
        for file in rng.integers(40, size=60) if hour < HOURS // 2 else [0]:
            yield hour + rng.random(), file, 20, "a"


@pytest.mark.parametrize(
    "workload",
    [bursts_of_new_files, bait_and_switch, giant_among_crumbs, loop_just_too_long, sudden_quiet],
)
@pytest.mark.parametrize(
    ("seed", "max_age", "update_price"), [(0, 4 * HOUR, 1), (1, math.inf, 0), (2, 2 * HOUR, 6)]
)
def test_the_loss_is_a_small_share_and_one_refill(log, workload, seed, max_age, update_price):
    rows = sorted(workload(np.random.default_rng(seed)), key=lambda row: row[0])
    made = log(rows, cache=CACHE, backhaul=CACHE, max_age=max_age, update_price=update_price)

    def cost_so_far(policy):
        return np.cumsum([entry.cost for entry in made.entries(policy)])

    partner, refill = cost_so_far(Reactive("lru")), 11 * CACHE * made.site.cells
    for partners in (["lru"], REACTIVE):
        hybrid = cost_so_far(Hybrid(made.site, partners))
        assert (hybrid <= (1 + STAKE) * partner + refill).all()
        assert hybrid[-1] <= 1.1 * partner[-1]


@pytest.mark.parametrize(("cache", "max_age"), [(110, 2 * HOUR), (400, 4 * HOUR), (300, math.inf)])
def test_it_keeps_every_limit(log, traffic, cache, max_age):
    made = log(traffic(range(24)), cache=cache, backhaul=60, max_age=max_age)
    simulation, size, fetched = Simulation(made.site, Hybrid(made.site)), made.catalog.size, 0
    for batch in made.batches:
        cell, content = simulation.decide().fetch.T
        assert np.bincount(cell, size[content]).max(initial=0) <= 60
        simulation.observe(batch)
        held, fetched = simulation.caches.held(), fetched + len(cell)
        assert np.bincount(held.cell, size[held.content]).max() <= cache
        assert (held.age * HOUR < max_age).all()
    assert fetched
