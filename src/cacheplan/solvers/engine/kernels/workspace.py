"""All of a shard's arrays, in the one tuple that its kernels take."""

from typing import NamedTuple

import numba
import numpy as np

from cacheplan.model.arrays import Floats
from cacheplan.solvers.engine.kernels.records import ENTRY, PAIR, SLOT, STATE, STAY, Records


class Workspace(NamedTuple):
    pairs: Records
    state: Records  # by pair
    entries: Records
    stays: Records  # as long as `entries`
    offers: Floats  # by entry: what it would pay in its own cell, over a fresh copy
    trend: Floats  # by entry: the ascent's averaged direction for its group
    excess: Floats
    update_price: float
    slots: Records  # scratch from here on
    new_stays: Records
    new_offers: Floats


def new_workspace(
    pairs: Records, entries: Records, excess: Floats, update_price: float, slots: int
) -> Workspace:
    return Workspace(
        pairs=pairs,
        state=np.zeros(len(pairs), STATE),
        entries=entries,
        stays=np.zeros(len(entries), STAY),
        offers=entries["value"].copy(),
        trend=np.zeros(len(entries)),
        excess=excess,
        update_price=update_price,
        slots=np.zeros(slots + 1, SLOT),
        new_stays=np.zeros(slots, STAY),
        new_offers=np.zeros((pairs["stop"] - pairs["start"]).max(initial=0)),
    )


WORKSPACE = numba.typeof(new_workspace(np.zeros(0, PAIR), np.zeros(0, ENTRY), np.zeros(0), 0.0, 0))
