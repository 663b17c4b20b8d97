"""Which methods run on which problems."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from cacheplan.base import InputError, did_you_mean
from cacheplan.studies.paper.shapes import PRESETS, Shape

_THREE_CELLS, _SEVEN_CELLS = PRESETS["paper3"], PRESETS["paper7"]
_BACKHAULS = (0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3)
# Capacities never bind in the paper's own shapes, so rounding is also tried where they do.
_TIGHT_BACKHAUL = 0.08

# The experiment on not knowing the future varies the backhaul of this shape, and its deadlines.
ONLINE, ONLINE_SHAPE = "online", PRESETS["choked7"]


class Run(NamedTuple):
    """One method on one problem."""

    shape: Shape
    seed: int
    method: str
    time_limit: float


def chosen_experiments(
    quick: bool, only: str | Iterable[str] | None, own_methods: list[str]
) -> dict[str, list[Run]]:
    """The experiments named in `only`, or all, with each own method on every problem.

    An own method takes the place of a built-in one of the same name.
    """
    every, chosen = experiments(quick), {}
    names = [only] if isinstance(only, str) else list(only or every)
    for name in names:
        if name not in every:
            hint = did_you_mean(str(name), every)
            raise InputError(f"unknown experiment {name!r}{hint}; use one of {', '.join(every)}")
        problems = dict.fromkeys((run.shape, run.seed) for run in every[name])
        own = [Run(*problem, method, math.inf) for problem in problems for method in own_methods]
        chosen[name] = [run for run in every[name] if run.method not in own_methods] + own
    return chosen


def experiments(quick: bool) -> dict[str, list[Run]]:
    """The runs behind each table. A quick study has fewer seeds and points, and less time."""
    limits = {"auto": 2, "ilp": 10, "rcga": 20} if quick else {"auto": 10, "ilp": 600, "rcga": 600}
    limits |= {"nrs": limits["rcga"], "pba": limits["rcga"]}

    def runs(shapes: list[Shape], seeds: int, baseline: str | None) -> list[Run]:
        return [
            Run(shape, seed, method, limits[method])
            for shape in shapes
            for seed in range(seeds)
            for method in ("auto", "rcga", baseline, "ilp" if _has_optimum(shape) else None)
            if method
        ]

    def sweep(shape: Shape, name: str, step: int, first: int) -> list[Shape]:
        points = (0, 3, 5) if quick else range(6)
        return [replace(shape, **{name: first + step * point}) for point in points]

    contents = sweep(_THREE_CELLS, "contents", 25, 25)
    contents += sweep(replace(_SEVEN_CELLS, requests=2_000), "contents", 50, 50)
    requests = sweep(_THREE_CELLS, "requests", 100, 200) + sweep(_SEVEN_CELLS, "requests", 500, 500)
    shares = _BACKHAULS[2::2] if quick else _BACKHAULS
    backhaul = [replace(_SEVEN_CELLS, backhaul=share) for share in shares]
    multi_cell = [
        replace(_SEVEN_CELLS, multi_cell=share, triple_ratio=ratio)
        for share in (0.2, 0.4, 0.6)
        for ratio in (3, 1, 1 / 3)
    ]
    tight = [replace(_SEVEN_CELLS, backhaul=_TIGHT_BACKHAUL)]
    few, many = (1, 5) if quick else (10, 100)
    return {
        "by_contents": runs(contents, few, "pba"),
        "by_requests": runs(requests, few, "pba"),
        "by_backhaul": runs(backhaul, 1, "pba"),
        "rounding": runs([_THREE_CELLS, _SEVEN_CELLS], many, "nrs") + runs(tight, many // 5, "nrs"),
        "multi_cell": runs(multi_cell, few, None),
        ONLINE: _online_runs(quick),
    }


def _online_runs(quick: bool) -> list[Run]:
    """The online methods, and the default engine for the bound that knows the future."""
    backhauls = (0.02, 0.05, 0.1, 0.3) if quick else (0.02, 0.03, 0.05, 0.07, 0.1, 0.2, 0.3)
    slacks = (0, 2, 6) if quick else (0, 1, 2, 3, 4, 6)
    shapes = [replace(ONLINE_SHAPE, backhaul=share) for share in backhauls]
    shapes += [replace(ONLINE_SHAPE, slack=slack) for slack in slacks]
    limits = {"auto": 2 if quick else 5, "online": 600, "lru": 600}
    return [
        Run(shape, seed, method, limit)
        for shape in dict.fromkeys(shapes)
        for seed in range(1 if quick else 3)
        for method, limit in limits.items()
    ]


def _has_optimum(shape: Shape) -> bool:
    """As in the paper, small problems are held against the optimum and the rest against the LP."""
    return shape.cells == _THREE_CELLS.cells
