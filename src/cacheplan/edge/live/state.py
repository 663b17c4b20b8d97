"""What the live loop remembers: the numbers of the contents, and the file of the copies held."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import Floats, InputError, Ints, no_ints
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
    """The copies that the cells held at one moment. Demand is read again from the logs."""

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
    """Put the saved copies into `caches`. `content` has the number of each one's content."""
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


MOST_CONTENTS = 1_000_000
_FEWEST_TO_SWEEP = 1_000
_GROWTH_BETWEEN_SWEEPS = 1.25
_RECENT_SIZES = 10
_UNUSED = np.iinfo(np.int64).min


class LiveContents:
    """Numbers the contents of an endless log. Numbers long out of use go to new contents."""

    def __init__(self) -> None:
        self._recent_sizes = np.zeros((0, _RECENT_SIZES), np.float32)  # newest first, or NaN
        self.names = pl.Series("content", [], pl.String)
        self.size: Floats = np.zeros(0)  # 0 if none was shown
        self._last_slot = np.zeros(0, np.int64)
        self._numbers: dict[str, int] = {}
        self._free: list[int] = []
        self._next_sweep = _FEWEST_TO_SWEEP

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def sweep_is_due(self) -> bool:
        return len(self) >= self._next_sweep

    def note(self, names: pl.Series, sizes: Floats, slot: int, stored: bool) -> Ints:
        """The number of each name. A size is NaN where it is not known.

        A content gets its largest size, or else an estimate of the size that is `stored`.
        """
        if names.is_empty():
            return no_ints()
        distinct = names.unique(maintain_order=True).to_list()
        if new := [name for name in distinct if name not in self._numbers]:
            self._add(new)
        own = [self._numbers[name] for name in distinct]
        numbers: Ints = names.replace_strict(distinct, own, return_dtype=pl.Int32).to_numpy()
        self._last_slot[own] = slot
        if stored:
            self._note_stored(numbers[sizes > 0], sizes[sizes > 0])
        else:
            np.fmax.at(self.size, numbers, sizes)
        return numbers

    def sweep(self, held: Ints, first_slot: int) -> Ints:
        """Free the numbers that are neither held nor asked for since `first_slot`.

        Past the limit, the least recently asked for go as well.
        """
        used = np.flatnonzero(self._last_slot != _UNUSED)
        wanted = (self._last_slot[used] >= first_slot) | np.isin(used, held)
        by_recency = used[wanted][np.argsort(-self._last_slot[used[wanted]], kind="stable")]
        freed = np.concatenate([used[~wanted], by_recency[MOST_CONTENTS:]]).astype(np.int32)
        for name in self.names.gather(freed):
            del self._numbers[name]
        self._last_slot[freed], self.size[freed] = _UNUSED, 0
        self._recent_sizes[freed[freed < len(self._recent_sizes)]] = np.nan
        self._free += freed.tolist()
        # A column of text keeps the bytes of the names that were overwritten, until it is rebuilt.
        self.names = pl.Series("content", self.names.to_list(), pl.String)
        self._next_sweep = max(_FEWEST_TO_SWEEP, int(len(self) * _GROWTH_BETWEEN_SWEEPS))
        return freed

    def _note_stored(self, numbers: Ints, sizes: Floats) -> None:
        """As in `tune`, a cache stores the smallest size that a fifth of the requests get."""
        if added := len(self.size) - len(self._recent_sizes):
            padding = (0, added), (0, 0)
            self._recent_sizes = np.pad(self._recent_sizes, padding, constant_values=np.nan)
        recent = self._recent_sizes
        later = pl.DataFrame({"n": numbers}).select(pl.int_range(pl.len()).reverse().over("n"))
        places = later.to_series().to_numpy()
        for place in reversed(range(_RECENT_SIZES)):
            own = numbers[places == place]
            recent[own] = np.column_stack([sizes[places == place], recent[own, :-1]])
        own = np.unique(numbers)
        ordered = np.sort(recent[own], axis=1)
        self.size[own] = ordered[np.arange(len(own)), (ordered > 0).sum(axis=1) // 5]

    def _add(self, names: list[str]) -> None:
        reused = sorted(self._free.pop() for _ in range(min(len(names), len(self._free))))
        first, added = len(self.size), names[len(reused) :]
        numbers = [*reused, *range(first, first + len(added))]
        self._numbers.update(zip(names, numbers, strict=True))
        if reused:
            self.names = self.names.clone().scatter(reused, names[: len(reused)])
        if added:
            self.names = pl.concat([self.names, pl.Series("content", added)], rechunk=True)
            self.size = np.pad(self.size, (0, len(added)))
            self._last_slot = np.pad(self._last_slot, (0, len(added)))
