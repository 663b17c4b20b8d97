"""The copies that an earlier plan leaves in the caches."""

import json
import math
from contextlib import suppress
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from cacheplan.base import MAX_AGE, InputError, checked_number, format_duration, format_time
from cacheplan.folders import SUMMARY, read_lock, read_plan
from cacheplan.model import PLAN_COLUMNS, Result
from cacheplan.scenario import SiteConfig
from cacheplan.tables import StrPath

_ROUNDING = 1e-9


class EarlierPlan(NamedTuple):
    """A plan from an earlier run, with the times of its slots."""

    stays: pl.DataFrame  # cell, content, fetch_slot, last_slot
    start: float  # epoch seconds
    slot_seconds: float
    slots: int


def read_earlier_plan(source: Result | StrPath) -> EarlierPlan:
    """Read the plan that `--held` names: a result, or its folder."""
    if isinstance(source, Result):
        return _on_the_clock(source.plan, source.summary(), "held")
    if not (isinstance(source, str | PathLike) and Path(source, SUMMARY).is_file()):
        raise InputError(f"--held is {str(source)[:80]!r}; give a result folder, from `solve`")
    with read_lock(Path(source), SUMMARY):
        plan, summary = read_plan(source), {}
        with suppress(ValueError):
            summary = json.loads(Path(source, SUMMARY).read_bytes())
    names = {column: plan.names(column) for column in PLAN_COLUMNS[:2]}
    slots = {column: plan.whole_numbers(column, -MAX_AGE, MAX_AGE) for column in PLAN_COLUMNS[2:]}
    return _on_the_clock(pl.DataFrame({**names, **slots}), summary, str(source))


def _on_the_clock(stays: pl.DataFrame, summary: Any, name: str) -> EarlierPlan:
    with suppress(KeyError, TypeError, ValueError):
        start = datetime.fromisoformat(summary["start"]).timestamp()
        if slot_seconds := checked_number("slot_seconds", summary["slot_seconds"]):
            return EarlierPlan(stays, start, slot_seconds, int(summary["slots"]))
    raise InputError(
        f"{name} does not say when its slots were; give its problem start and slot_seconds if it "
        "lacks them, and solve it again"
    )


def held_copies(earlier: EarlierPlan, coming: SiteConfig) -> tuple[pl.DataFrame, list[str]]:
    """The copies that the plan holds just before `coming` starts, and warnings about them.

    The copies are a table of `cell, content, age`.
    """
    elapsed = coming.start - earlier.start
    if elapsed < 0:
        raise InputError(
            f"--held: that plan starts at {format_time(earlier.start)}, after this forecast "
            f"({format_time(coming.start)}); give an earlier result, or later logs"
        )
    warnings = []
    if (gap := elapsed - earlier.slots * earlier.slot_seconds) > _ROUNDING:
        warnings.append(
            f"--held: that plan ended {format_duration(gap)} before this forecast starts; its last "
            "copies are taken to be there still"
        )
    slot = min(math.ceil(elapsed / earlier.slot_seconds - _ROUNDING), earlier.slots) - 1
    age = (elapsed - pl.col("fetch_slot") * float(earlier.slot_seconds)) / coming.slot_seconds
    held = earlier.stays.filter(pl.col("fetch_slot") <= slot, pl.col("last_slot") >= slot)
    known = pl.col("cell").is_in(coming.cell_names)
    if len(unknown := held.filter(~known)["cell"].unique(maintain_order=True)):
        warnings.append(
            f"--held: the logs lack {len(unknown):,} of that plan's cells, such as "
            f"{unknown[0]!r}; their copies are left out"
        )
    age = (age - _ROUNDING).ceil().clip(1, MAX_AGE).cast(pl.Int32)
    return held.filter(known).select("cell", "content", age=age), warnings
