"""A plan as arrays: one item a stay, with names replaced by positions."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import MAX_AGE, Flags, Ints, Longs, no_ints
from cacheplan.model.problem import Problem
from cacheplan.tables import Table, positions_in

PLAN_COLUMNS = ("cell", "content", "fetch_slot", "last_slot")


class Stays(NamedTuple):
    cell: Ints
    content: Ints
    fetch_slot: Ints  # minus the age in slot 0, for an initial copy
    last_slot: Ints

    def take(self, rows: Flags | Longs) -> "Stays":
        return Stays(*(column[rows] for column in self))


def no_stays() -> Stays:
    return Stays(no_ints(), no_ints(), no_ints(), no_ints())


def join_stays(parts: Iterable[Stays]) -> Stays:
    return Stays(*map(np.concatenate, zip(no_stays(), *parts, strict=True)))


def stays_of(problem: Problem, plan: Table) -> Stays:
    """The rows of a plan, unchecked against the problem's rules. Unknown names become -1."""
    plan = replace(plan, clock=problem.clock)
    return Stays(
        positions_in(plan.names("cell"), problem.arrays.cell_names),
        positions_in(plan.names("content"), problem.arrays.content_names),
        plan.slots("fetch_slot", -MAX_AGE, MAX_AGE),
        plan.slots("last_slot", -MAX_AGE, MAX_AGE),
    )


def plan_frame(problem: Problem, stays: Stays) -> pl.DataFrame:
    """The plan as users see it, in order of cell, content and slot."""
    stays = stays.take(np.lexsort((stays.fetch_slot, stays.content, stays.cell)))
    columns = (
        problem.arrays.cell_names.gather(stays.cell),
        problem.arrays.content_names.gather(stays.content),
        stays.fetch_slot,
        stays.last_slot,
    )
    return pl.DataFrame(dict(zip(PLAN_COLUMNS, columns, strict=True)))
