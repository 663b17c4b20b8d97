"""Seeded problems, small enough to enumerate, that use every feature of each format."""

import random

from cacheplan import Problem, Staleness

_CELL = "cell", "cache_capacity", "backhaul_capacity"


def random_staleness(rng):
    max_age = rng.choice([None, None, 0, 1, 2, 4])
    match rng.choice(["exp", "linear", "table", "none"]):
        case "exp":
            scale, rate = rng.choice([0.5, 1, 3]), rng.choice([0.2, 1])
            return Staleness("exp", scale=scale, rate=rate, max_age=max_age)
        case "linear":
            base, slope = rng.choice([0, 1]), rng.choice([0, 0.5, 2])
            return Staleness("linear", base=base, slope=slope, max_age=max_age)
        case "table":
            costs = sorted(rng.choices([0, 0, 1, 2.5, 9], k=rng.randint(1, 4)))
            return Staleness("table", costs=costs, max_age=max_age)
    return Staleness("none", max_age=max_age)


def random_problem(seed, **shape):
    return Problem(**_random_arguments(seed, **shape))


def _random_arguments(seed, cells=2, contents=2, slots=3, requests=10, room=1.0):
    """`room` scales the capacities; the defaults make both of them bind often."""
    rng = random.Random(seed)
    cell_names = [f"cell{number}" for number in range(cells)]
    content_names = [f"item{number}" for number in range(contents)]
    rows = []
    for _ in range(requests):
        slot = rng.randrange(slots)
        deadline = min(slots - 1, slot + rng.choice([0, 0, 1, 2, slots]))
        area = rng.sample(cell_names, rng.randint(1, min(cells, 3)))
        rows.append((rng.choice(content_names), slot, deadline, area, rng.choice([1, 1, 3, 0.25])))
    return {
        "slots": slots,
        "cloud_price": rng.choice([2, 5, 11]),
        "update_price": rng.choice([0, 1, 1, 3]),
        "staleness": {name: random_staleness(rng) for name in ("default", "other")},
        "cells": [
            (name, room * rng.choice([0, 2, 3, 4, 6]), room * rng.choice([1, 2, 3, 3, 6]))
            for name in cell_names
        ],
        "contents": [
            (name, rng.choice([1, 1.5, 2, 3]), rng.choice(["default", "other"]))
            for name in content_names
        ],
        "requests": rows,
        "initial": [
            (cell, content, rng.randint(1, 3))
            for cell in cell_names
            for content in content_names
            if rng.random() < 0.25
        ],
    }


def random_of_either_format(seed, **shape):
    return (random_network if seed % 2 else random_problem)(seed, **shape)


def random_network(seed, room=1.0, **shape):
    """`random_problem` with format 2 on top: prices by cell, a calendar and release slots.

    Each feature is left out of some seeds, so that it is also met alone.
    """
    plain, rng = _random_arguments(seed, room=room, **shape), random.Random(f"network {seed}")
    slots, cells = plain["slots"], [dict(zip(_CELL, row, strict=True)) for row in plain["cells"]]
    choices = {
        "cache_capacity": [room * size for size in (0, 1.5, 3, 6)],
        "backhaul_capacity": [room * size for size in (0, 0, 2, 6)],
        "update_price": [0, 0.25, 2, 7],
        "cloud_price": [0, 1, 4, 20],
    }

    def some_of(names):
        return [name for name in names if rng.random() < 0.6]

    def draw(names):
        return {name: rng.choice(choices[name]) for name in some_of(names)}

    by_cell, by_slot = some_of(["update_price", "cloud_price"]), some_of(choices)
    cell_names = [None, *[row["cell"] for row in cells][: rng.choice([0, 99, 99])]]
    calendar = []
    for _ in range(rng.choice([0, 2, 4, 2 * slots])):
        slot = rng.randrange(slots)
        last = rng.choice([None, rng.randrange(slot, slots)])
        window = {"cell": rng.choice(cell_names), "slot": slot, "last_slot": last}
        calendar.append(window | draw(by_slot))
    releases = [None, 0, *range(slots + 1)] if rng.random() < 0.6 else [None]
    plain["cells"] = [row | draw(by_cell) for row in cells]
    plain["contents"] = [(*row, rng.choice(releases)) for row in plain["contents"]]
    return Problem(**plain, calendar=calendar)
