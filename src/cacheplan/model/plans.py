"""A plan as arrays of stays, and the rules that it must keep."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import MAX_AGE, Flags, Floats, Ints, InvalidPlan, Longs, no_ints
from cacheplan.model.problem import Problem
from cacheplan.model.terms import compact
from cacheplan.tables import Table, positions_of_ids

PLAN_COLUMNS = ("cell", "content", "fetch_slot", "last_slot")


class Stays(NamedTuple):
    """A plan as columns, with an item for each stay, and names replaced by positions."""

    cell: Ints
    content: Ints
    fetch_slot: Ints  # minus the age in slot 0, for an initial copy
    last_slot: Ints

    def take(self, rows: Flags | Longs) -> "Stays":
        return Stays(*(column[rows] for column in self))


def no_stays() -> Stays:
    """The empty plan."""
    return Stays(no_ints(), no_ints(), no_ints(), no_ints())


def join_stays(parts: Iterable[Stays]) -> Stays:
    """Several plans as one."""
    return Stays(*map(np.concatenate, zip(no_stays(), *parts, strict=True)))


def stays_of(problem: Problem, plan: Table) -> Stays:
    """The rows of a plan, unchecked against the problem's rules. Unknown names become -1."""
    plan = replace(plan, clock=problem.clock)
    return Stays(
        positions_of_ids(plan.names("cell"), problem.arrays.cell_names),
        positions_of_ids(plan.names("content"), problem.arrays.content_names),
        plan.slots("fetch_slot", -MAX_AGE, MAX_AGE),
        plan.slots("last_slot", -MAX_AGE, MAX_AGE),
    )


def plan_frame(problem: Problem, stays: Stays) -> pl.DataFrame:
    """The plan as users see it, in order of cell, content and slot."""
    stays = stays.take(np.lexsort((stays.fetch_slot, stays.content, stays.cell)))
    columns = (
        problem.arrays.cell_names[stays.cell],
        problem.arrays.content_names[stays.content],
        stays.fetch_slot,
        stays.last_slot,
    )
    return pl.DataFrame(dict(zip(PLAN_COLUMNS, columns, strict=True)))


# Sums of fractional sizes round: three copies of size 0.1 do fit a cache of 0.3.
CAPACITY_TOLERANCE = 1e-12
MOST_LISTED = 100


class Violations:
    """Counts every broken rule, and keeps a message for the first few."""

    def __init__(self) -> None:
        self.listed: list[str] = []
        self.count = 0

    def add(self, broken: Flags, describe: Callable[[int], str]) -> None:
        """Record a violation wherever `broken` holds. `describe` words one, given its place."""
        places = np.flatnonzero(broken)
        self.count += len(places)
        self.listed += map(describe, places[: MOST_LISTED - len(self.listed)].tolist())

    def raise_any(self) -> None:
        """Raise `InvalidPlan` if any rule was broken."""
        if self.count:
            raise InvalidPlan(self.listed, self.count)


def copy_key(problem: Problem, cell: Ints, content: Ints) -> Longs:
    """One number for each pair of a cell and a content, which sorts by content, then cell."""
    return content.astype(np.int64) * len(problem.arrays.cell_names) + cell


def stay_key(problem: Problem, cell: Ints, content: Ints, slot: Ints) -> Longs:
    """One number for each stay, which sorts by content, cell and slot."""
    return copy_key(problem, cell, content) * problem.slots + np.maximum(slot, 0)


def check_stays(problem: Problem, stays: Stays, plan: Table | None, found: Violations) -> Flags:
    """Record the stays that break a rule of their own, and mark the others."""

    def about(message: Callable[[int], str]) -> Callable[[int], str]:
        return lambda row: f"{plan.place(row) if plan else f'stay {row + 1}'}: {message(row)}"

    def unknown(column: str) -> Callable[[int], str]:
        def name(row: int) -> str:
            return repr(str(plan.column(column)[row])) if plan else "-1"

        return about(lambda row: f"the problem has no {column} {name(row)}")

    fetched, last = stays.fetch_slot, stays.last_slot
    first = np.maximum(fetched, 0)
    found.add(stays.cell < 0, unknown("cell"))
    found.add(stays.content < 0, unknown("content"))
    in_range = (first <= last) & (last < problem.slots)
    found.add(
        ~in_range,
        about(
            lambda row: (
                f"a stay from slot {fetched[row]} to {last[row]} is impossible; last_slot must be "
                f"from 0 to {problem.slots - 1}, and not before fetch_slot"
            )
        ),
    )
    sound = in_range & (stays.cell >= 0) & (stays.content >= 0)

    invented = sound & (fetched < 0)
    kept = np.flatnonzero(invented)
    invented[kept] = initial_ages(problem, stays.cell[kept], stays.content[kept]) != -fetched[kept]
    found.add(
        invented, about(lambda row: f"the problem has no such initial copy of age {-fetched[row]}")
    )
    sound &= ~invented

    if (release := problem.arrays.release_slot) is not None:
        due = release[stays.content]
        early = sound & (fetched >= 0) & (fetched < due)
        found.add(
            early,
            about(lambda row: f"fetched in slot {fetched[row]}, before its release in {due[row]}"),
        )
        sound &= ~early

    rows = np.flatnonzero(sound)
    starts = stay_key(problem, stays.cell[rows], stays.content[rows], fetched[rows])
    order = np.argsort(starts, kind="stable")
    rows, starts = rows[order], starts[order]
    held_until = np.maximum.accumulate(starts + (last - first)[rows])
    overlapping = np.zeros(len(sound), np.bool_)
    overlapping[rows[1:]] = starts[1:] <= held_until[:-1]
    found.add(
        overlapping,
        about(lambda row: f"overlaps another stay of this content here, in slot {first[row]}"),
    )
    return sound & ~overlapping


def initial_ages(problem: Problem, cell: Ints, content: Ints) -> Ints:
    """The age in slot 0 of each cell's initial copy of the matching content; 0 if it has none."""
    arrays = problem.arrays
    held = copy_key(problem, arrays.initial_cell, arrays.initial_content)
    if not len(held):
        return np.zeros(len(cell), np.int32)
    order = np.argsort(held)
    wanted = copy_key(problem, cell, content)
    nearest = order[np.minimum(np.searchsorted(held[order], wanted), len(held) - 1)]
    return np.where(held[nearest] == wanted, arrays.initial_age[nearest], 0).astype(np.int32)


def loads(problem: Problem, stays: Stays) -> tuple[Floats, Floats]:
    """The size held, and the size fetched, by cell and slot."""
    shape = len(problem.arrays.cell_names), problem.slots
    held, fetched = np.zeros(shape), np.zeros(shape)
    size = problem.arrays.size[stays.content]
    first = np.maximum(stays.fetch_slot, 0)
    place = stays.cell.astype(np.int64) * problem.slots + first
    np.add.at(fetched.reshape(-1), place, size * (stays.fetch_slot >= 0))
    # Slot by slot: a running sum of arrivals and drops would lose small sizes beside large ones.
    left = stays.last_slot - first
    while len(place):
        np.add.at(held.reshape(-1), place, size)
        alive = left > 0
        place, size, left = place[alive] + 1, size[alive], left[alive] - 1
    return held, fetched


def check_capacities(problem: Problem, held: Floats, fetched: Floats, found: Violations) -> None:
    """Record each cell and slot whose load is over its cache or backhaul capacity."""
    arrays, limits = problem.arrays, problem.limits_and_prices

    def check(load: Floats, capacity: Floats, verb: str, limit: str) -> None:
        def describe(place: int) -> str:
            cell, slot = divmod(place, problem.slots)
            return (
                f"cell {arrays.cell_names[cell]!r} {verb} {load[cell, slot]:,.15g} in slot {slot}, "
                f"over its {limit} capacity of {capacity[cell, slot]:,.15g}"
            )

        found.add(load > compact(capacity) * (1 + CAPACITY_TOLERANCE), describe)

    check(held, limits.cache_capacity, "holds", "cache")
    check(fetched, limits.backhaul_capacity, "fetches", "backhaul")
