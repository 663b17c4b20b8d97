"""Hold the methods against enumeration, on seeded tiny problems of both formats and at wild scales.

Usage: python benchmarks/soundness.py [FIRST_SEED [COUNT [EVERY]]]     default: 0 100000 100

The default engine solves every problem, in short rounds. One problem in EVERY also goes through
`solve` with each method, gets the engine's other two bounds, and has its certificates verified,
both as they are and with their numbers changed at random. With it goes a problem of 30 slots,
which is too long to enumerate, so only its certificate is verified.

A fault is a bound above the optimum, a plan over a capacity, a cost that is not the plan's, a plan
outside the gap that was asked for, or a certificate that falls short.
"""

import math
import random
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan import NoPlanFound, Problem, Staleness, solve
from cacheplan.model.arrays import pack_areas
from cacheplan.model.plans import no_stays
from cacheplan.model.terms import ALL_CELLS, Calendar, LimitsAndPrices
from cacheplan.solvers.certificate import proven_bound
from cacheplan.solvers.checking import BoundCheck, check_bound
from cacheplan.solvers.duals import price_frame
from cacheplan.solvers.engine import driver
from cacheplan.solvers.engine.decomposition import LagrangianDecomposition
from cacheplan.solvers.engine.mip import solve_by_content
from cacheplan.solvers.engine.pool import LocalPool
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.subgradient import SubgradientAscent
from cacheplan.solvers.engine.summary import summarise
from cacheplan.solvers.interface import Clock, Options, Prices
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape

SHAPES = (2, 2, 3), (1, 5, 2), (1, 3, 4), (3, 2, 2), (2, 3, 2), (1, 8, 1), (3, 3, 1), (2, 5, 1)
ALLOWED_LOAD = 1 + 1e-12
ROUNDING = 1e-11
TAMPERINGS = (
    (1, 1 - 1e-9, 1 + 1e-9),
    (1, 1, 0.5, 0.9, 1.1, 2),
    (1, 1, 1, 0, -1, -1e9, 1e-300, 1e9, 1e300, math.inf, -math.inf, math.nan, None),
)
TERMS = LimitsAndPrices._fields
BLANK = Problem(
    slots=1,
    cloud_price=0,
    update_price=0,
    staleness=Staleness("none"),
    cells=[],
    contents=[],
    requests=[],
)


def draw(seed):
    """The arguments of a `Problem`. Cells and contents are named by their numbers."""
    rng = random.Random(seed)
    cells, contents, slots = rng.choice(SHAPES)
    sizes, capacity = rng.choice([ordinary, near_ties, lopsided])(rng, contents)
    money = 10 ** rng.uniform(-12, 12) if rng.random() < 0.6 else 1.0
    price = money / max(sizes) * rng.choice([1, 1, 1, 1e-3, 1e3])
    values = {
        "cache_capacity": capacity,
        "backhaul_capacity": capacity,
        "update_price": lambda: price * rng.choice([0, 0.3, 1, 1, 4]),
        "cloud_price": lambda: price * rng.choice([2, 5, 11, 11, 30]),
    }
    is_format_2 = rng.random() < 0.5

    def some(names):
        return {name: values[name]() for name in names if is_format_2 and rng.random() < 0.4}

    def window():
        slot = rng.randrange(slots)
        return slot, rng.choice([slot, rng.randrange(slot, slots)])

    def request():
        near = sorted(rng.sample(range(cells), rng.randint(1, cells)))
        count = rng.choice([1, 1, 1, 3, 0.25, 10 ** rng.uniform(-6, 9) if seed % 7 == 0 else 2])
        return str(rng.randrange(contents)), *window(), "|".join(map(str, near)), count

    def calendar_row():
        cell, (slot, last) = rng.choice([None, str(rng.randrange(cells))]), window()
        return {"cell": cell, "slot": slot, "last_slot": last} | some(TERMS)

    return {
        "slots": slots,
        **{name: values[name]() for name in TERMS[2:]},
        "staleness": staleness(rng, money),
        "cells": [
            {"cell": str(cell), **{name: capacity() for name in TERMS[:2]}} | some(TERMS[2:])
            for cell in range(cells)
        ],
        "contents": [
            {"content": str(content), "size": size}
            | ({"release_slot": rng.choice([0, 0, rng.randint(0, slots)])} if is_format_2 else {})
            for content, size in enumerate(sizes)
        ],
        "requests": [request() for _ in range(rng.randint(3, 14))],
        "initial": [
            (str(cell), str(content), rng.randint(1, 3))
            for cell in range(cells)
            for content in range(contents)
            if rng.random() < 0.12
        ],
        "calendar": [calendar_row() for _ in range(rng.randint(1, 3))] if is_format_2 else None,
    }


def ordinary(rng, contents):
    unit = rng.choice([1, 1, 0.1, 1e6, 10 ** rng.uniform(-9, 12)])
    sizes = [unit * rng.choice([1, 1.5, 2, 3, 4]) for _ in range(contents)]
    return sizes, lambda: unit * rng.choice([0, 2, 3, 3, 4, 5, 6, 9])


def near_ties(rng, contents):
    """Huge sizes, which overfill a limit by a byte or by a few thousand."""
    unit, most = rng.choice([10**9, 10**12, 10**12, 10**14]), rng.choice([1, 3, 30_000])
    sizes = [unit + rng.choice([0, rng.randint(0, most)]) for _ in range(contents)]
    return sizes, lambda: unit * rng.randint(1, 3) + rng.choice([0, 0, rng.randint(0, 2 * most)])


def lopsided(rng, contents):
    """Sizes over ten decades, and capacities that some of them fill or miss by a hair."""
    unit = 10 ** rng.uniform(-3, 12)
    sizes = [
        unit * rng.uniform(1, 3) * rng.choice([1, 1, 1e-4, 1e-7, 1e-10]) for _ in range(contents)
    ]
    hairs = 0, 0, 1e-7, 1e-10, 3e-12
    return sizes, lambda: sum(s for s in sizes if rng.random() < 0.6) * (1 - rng.choice(hairs))


def staleness(rng, money):
    max_age = rng.choice([None, None, 0, 1, 2])
    settings = {
        "exp": {"scale": money * rng.choice([0.5, 3]), "rate": rng.choice([0.2, 1])},
        "linear": {"base": money * rng.choice([0, 1]), "slope": money * rng.choice([0.5, 2])},
        "table": {"costs": sorted(money * rng.choice([0, 0, 1, 9]) for _ in range(3))},
        "none": {},
    }
    kind = rng.choice(list(settings))
    return Staleness(kind, max_age=max_age, **settings[kind])


def unchecked_problem(given):
    """`Problem(**given)`, whose checks would take longer than the solve."""
    cells, contents, calendar = given["cells"], given["contents"], given["calendar"]
    content, slot, deadline, near, count = zip(*given["requests"], strict=True)
    areas = sorted(set(near))

    def column(rows, name, dtype=float):
        return np.array([row.get(name, np.nan) for row in rows], dtype)

    def ints(values):
        return np.array(list(map(int, values)), np.int32)

    tables = {name: column(cells, name) for name in TERMS[:2]}
    if calendar:
        tables |= {name: column(cells, name) for name in TERMS[2:]}
        tables["release_slot"] = column(contents, "release_slot", np.int32)
        tables["calendar"] = Calendar(
            (len(cells), given["slots"]),
            ints(row["cell"] or ALL_CELLS for row in calendar),
            *(column(calendar, name, np.int32) for name in ("slot", "last_slot")),
            LimitsAndPrices(*(column(calendar, name) for name in TERMS)),
        )
    for place, name in enumerate(["initial_cell", "initial_content", "initial_age"]):
        tables[name] = ints(row[place] for row in given["initial"])
    tables["area_start"], tables["area_cells"] = pack_areas([ints(a.split("|")) for a in areas])
    problem = copy(BLANK)
    vars(problem).update({name: given[name] for name in ("slots", *TERMS[2:])})
    problem.staleness = {"default": given["staleness"]}
    problem.arrays = replace(
        BLANK.arrays,
        cell_names=pl.Series([row["cell"] for row in cells]),
        content_names=pl.Series([row["content"] for row in contents]),
        size=column(contents, "size"),
        profile=np.zeros(len(contents), np.int32),
        request_content=ints(content),
        request_slot=ints(slot),
        request_deadline=ints(deadline),
        request_area=ints(map(areas.index, near)),
        request_count=np.array(count, float),
        **tables,
    )
    return problem


@cache
def schedules(slots, initial_age):
    """Every schedule of one content in one cell, as its copy's age in each slot; -1 for none."""
    found = [()]
    for _ in range(slots):
        found = [
            (*ages, age)
            for ages in found
            for older in [(ages[-1] + 1) if ages else initial_age]
            for age in {-1, 0, older}
        ]
    return np.array(found)


def term_table(given):
    """Each of `TERMS` by cell and slot."""
    table = {
        name: np.array(
            [[cell.get(name, given.get(name))] * given["slots"] for cell in given["cells"]], float
        )
        for name in TERMS
    }
    for row in given["calendar"] or []:
        cells = slice(None) if row["cell"] is None else int(row["cell"])
        for name in set(TERMS) & set(row):
            table[name][cells, row["slot"] : row["last_slot"] + 1] = row[name]
    return table


def every_cost(given):
    """The cost of every plan, infinite if it is invalid, with an axis for each cell and content."""
    terms, slots, contents = term_table(given), given["slots"], given["contents"]
    initial = {(int(cell), int(content)): age for cell, content, age in given["initial"]}
    pairs = list(np.ndindex(len(given["cells"]), len(contents)))
    options = {pair: schedules(slots, initial.get(pair, 0)) for pair in pairs}
    ages = {
        pair: own.reshape([-1 if other == pair else 1 for other in pairs] + [slots])
        for pair, own in options.items()
    }
    by_age = np.append(given["staleness"].cost(np.arange(slots + 4)), np.inf)
    parts = []
    for cell in range(len(given["cells"])):
        held = sum(row["size"] * (ages[cell, n] >= 0) for n, row in enumerate(contents))
        fetched = sum(row["size"] * (ages[cell, n] == 0) for n, row in enumerate(contents))
        broken = held > terms["cache_capacity"][cell] * ALLOWED_LOAD
        broken |= fetched > terms["backhaul_capacity"][cell] * ALLOWED_LOAD
        for number, row in enumerate(contents):
            broken |= (ages[cell, number] == 0) & (np.arange(slots) < row.get("release_slot", 0))
        parts.append(np.where(broken.any(axis=-1), np.inf, fetched @ terms["update_price"][cell]))
    by_content = [0.0] * len(contents)
    for content, slot, deadline, cells, count in given["requests"]:
        near, window, number = (
            list(map(int, cells.split("|"))),
            slice(slot, deadline + 1),
            int(content),
        )
        paid = by_age[0] + contents[number]["size"] * terms["cloud_price"][near, window].min()
        for cell in near:
            paid = np.minimum(paid, by_age[ages[cell, number][..., window]].min(axis=-1))
        by_content[number] = by_content[number] + count * paid
    return sum(by_content) + sum(parts), options


def cost_of(stays, costs, options, slots):
    ages = {pair: [-1] * slots for pair in options}
    for cell, content, fetch, last in stays:
        for slot in range(max(fetch, 0), last + 1):
            ages[int(cell), int(content)][slot] = slot - fetch
    return costs[tuple(own.tolist().index(ages[pair]) for pair, own in options.items())]


class Answer(NamedTuple):
    name: str
    bound: float | None
    stays: Iterable = ()
    gap: float = math.inf  # that the plan must be within
    cost: float | None = None
    is_certified: bool = True


def engine_answer(problem, seed):
    options = Options(Clock(math.inf), gap=0.001 * (seed % 3 > 0), seed=seed, effort=0.4)
    solution = driver.run(problem, options)
    return Answer("engine", solution.lower_bound, zip(*solution.stays, strict=True), options.gap)


def method_answers(problem):
    for method, gap in {"auto": 0.001, "ilp": 0, "rcga": None, "nrs": None, "pba": None}.items():
        start = [] if method == "ilp" else None
        with suppress(*[NoPlanFound] * (method == "nrs")):  # it may fail, as in the paper
            result = solve(problem, method=method, threads=1, time_limit=math.inf, warm_start=start)
            check, gap = check_bound(problem, result), math.inf if gap is None else gap
            figures = result.lower_bound, result.plan.rows(), gap, result.cost
            yield Answer(method, *figures, is_certified=check is None or check.holds)
            if check:
                yield Answer(f"{method} certificate", check.verified_bound)


def tampered(frame, rng):
    """A certificate's table with some rows lost or repeated, and its numbers changed."""
    rows = [row for row in range(len(frame)) for _ in range(rng.choice([0, 2, *[1] * 8]))]
    factors = rng.choice(TAMPERINGS)
    return frame[rows].with_columns(
        pl.col(name) * pl.Series([rng.choice(factors) for _ in rows], dtype=pl.Float64)
        for name, kind in frame.schema.items()
        if kind.is_float()
    )


def knapsack_answers(problem, decomposition, prices, rng):
    """The decomposition's bound, and what its certificate proves as it is and once tampered."""
    own_prices, multipliers = decomposition.certificate()
    proven = proven_bound(problem, multipliers, knapsack_prices=own_prices)
    check = BoundCheck(decomposition.bound, 0.0, max(0.0, proven.bound), proven.rounding)
    yield Answer("knapsacks", decomposition.bound, is_certified=check.holds)
    yield Answer("knapsacks certificate", proven.bound)
    for plain, own in (None, own_prices), (prices, None), (prices, own_prices):
        tables = (
            None if part is None else tampered(part, rng) for part in (multipliers, plain, own)
        )
        yield Answer("tampered certificate", proven_bound(problem, *tables).bound)


def other_bounds(problem, seed):
    """On problems this small, HiGHS would close the gap before these had their turn."""
    pool = LocalPool(1, 1)
    pool.build(lambda _: Shard(problem))
    summary = summarise(problem, pool)
    if summary.entry_saving.any():
        ascent = SubgradientAscent(summary, pool, None)
        ascent.prepare(None, None)
        for step_size in np.linspace(1, 0, 15):
            ascent.step(step_size, step_size)
        knapsacks = LagrangianDecomposition(
            problem, summary, ascent.prices, ascent.certificate().multipliers
        )
        knapsacks.ascend(np.linspace(0, 1, 100))
        prices = price_frame(problem, Prices(*np.moveaxis(ascent.prices, 2, 0)))
        yield from knapsack_answers(problem, knapsacks, prices, random.Random(seed))
        start = Options(Clock(math.inf), gap=0), no_stays(), summary.totals.no_cache_cost, 0.0
        yield Answer("contents", solve_by_content(pool, summary, *start)[1])


def is_long_bound_certified(seed):
    """Whether the certificate proves the ascent's bound, on a problem too long to enumerate."""
    rng = random.Random(seed)
    shape = Shape(3, 6, 150, slots=30, cache=rng.uniform(0.2, 1), backhaul=rng.uniform(0.2, 0.5))
    ageing = Staleness("linear", slope=rng.choice([0, 0.3, 3]), max_age=rng.choice([None, 4, 12]))
    problem = generate(replace(shape, slack=rng.choice([0, 2, 6])), seed).replace(staleness=ageing)
    options = Options(Clock(math.inf), gap=0, most_rounds=1, effort=0.4)
    solution = driver.run(problem, options)
    prices = price_frame(problem, solution.prices)
    proven = proven_bound(problem, solution.certificate.multipliers, prices)
    return solution.certificate.bound <= proven.bound + 2 * proven.rounding


def faults_of(seed, is_thorough, tally):
    """What is wrong with the answers to one problem. `tally` counts them by name."""
    given = draw(seed)
    problem, (costs, options) = unchecked_problem(given), every_cost(given)
    optimum, answers = float(costs.min()), [engine_answer(problem, seed)]
    if is_thorough:
        answers += [*method_answers(problem), *other_bounds(problem, seed)]
        tally["long certificate"] += 1
        if not is_long_bound_certified(seed):
            yield f"seed {seed}, the long problem: false certificate"
    for name, bound, stays, gap, cost, is_certified in answers:
        tally[name] += 1
        true_cost = float(cost_of(stays, costs, options, given["slots"]))
        faults = {
            "bound above the optimum": not (bound or 0) <= optimum * (1 + ROUNDING),
            "invalid plan": true_cost == math.inf,
            "wrong cost": cost is not None and not math.isclose(cost, true_cost, rel_tol=ROUNDING),
            "plan outside the gap": true_cost - optimum > (gap + 1e-6) * max(optimum, 1e-300),
            "false certificate": not is_certified,
        }
        figures = f"bound {bound}, optimum {optimum}, cost {true_cost}"
        yield from (f"seed {seed}, {name}: {fault}; {figures}" for fault in faults if faults[fault])


def main(first=0, count=100_000, thorough_every=100):
    tally, faults = Counter(), 0
    for seed in range(first, first + count):
        for fault in faults_of(seed, seed % thorough_every == 0, tally):
            faults += 1
            print(fault, flush=True)
    runs = ", ".join(f"{name} {answers:,}" for name, answers in tally.items())
    print(f"{count:,} problems from seed {first:,}: {faults} faults. Answers: {runs}")
    return faults > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
