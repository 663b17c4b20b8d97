"""The state file: the copies that the cells held at one moment. Demand is read again from logs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import InputError, Ints
from cacheplan.folders import atomic_file
from cacheplan.replay import Caches, Copies
from cacheplan.tables import positions_in

FORMAT = "1"
# Times are epoch seconds. `last_hit` is the middle of the slot of the last hit, or NaN.
SCHEMA = pl.Schema(
    {
        "cell": pl.String,
        "content": pl.String,
        "size": pl.Float64,
        "fetched": pl.Float64,
        "hits": pl.Int32,
        "last_hit": pl.Float64,
    }
)


class State(NamedTuple):
    time: float
    copies: pl.DataFrame


def state_of(caches: Caches) -> State:
    held, catalog, config = caches.held(), caches.site.catalog, caches.site.config
    middle = config.start + (held.last_hit + 0.5) * config.slot_seconds
    columns = (
        pl.Series(catalog.cell_names).gather(held.cell),
        catalog.content_names.gather(held.content),
        catalog.size[held.content],
        held.fetched,
        held.hits,
        np.where(held.last_hit < 0, np.nan, middle),
    )
    return State(caches.time, pl.DataFrame(dict(zip(SCHEMA, columns, strict=True)), SCHEMA))


def restore(caches: Caches, state: State, content: Ints) -> None:
    """`content` has the number of each saved copy's content."""
    saved, config = state.copies, caches.site.config
    cell = positions_in(saved["cell"], pl.Series(caches.site.catalog.cell_names))
    fetched, last_hit = saved["fetched"].to_numpy(), saved["last_hit"].to_numpy()
    # A slot's own start must not be rounded into the slot before.
    age = caches.slot - config.clock.slots_at(fetched + config.slot_seconds / 1000)
    last_slot = config.clock.slots_at(np.fmax(last_hit, config.start - config.slot_seconds / 2))
    copies = Copies(
        cell, content, age.clip(0), fetched, saved["hits"].to_numpy(), last_slot.astype(np.int32)
    )
    caches.restore(Copies._make(column[cell >= 0] for column in copies), caches.eviction)


def write_state(state: State, path: Path) -> None:
    marks = {"cacheplan_state": FORMAT, "time": repr(state.time)}
    with atomic_file(path) as scratch, scratch.open("wb") as file:
        state.copies.write_parquet(file, metadata=marks)


def read_state(path: Path) -> State | None:
    if not path.exists():
        return None
    try:
        data = path.read_bytes()
        marks, copies = pl.read_parquet_metadata(data), pl.read_parquet(data)
        if marks["cacheplan_state"] == FORMAT and copies.schema == SCHEMA:
            return State(float(marks["time"]), copies)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, KeyError, ValueError):
        pass
    raise InputError(
        f"{path} is not a state file that this version wrote; remove it, or give another --state"
    )
