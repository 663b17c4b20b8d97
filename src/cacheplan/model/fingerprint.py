"""What ties a stored result to the problem that its bound was proven for.

The layout below is part of the format, so it uses no library's own hash. A cell or content is known
by the rank of its name in byte order, which makes the order of the rows irrelevant. The clock and
the names of the staleness profiles are left out, since no cost depends on them.
"""

import hashlib
import struct
from collections.abc import Iterable
from itertools import chain

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from cacheplan.base import Longs
from cacheplan.model.arrays import Arrays
from cacheplan.model.problem import Problem
from cacheplan.model.staleness import PARAMETERS, Staleness

Words = NDArray[np.uint64]

_WORD = 1 << 64
_ROWS_AT_ONCE = 1 << 15


def fingerprint_of(network: Problem, checksum: int) -> str:
    """A hash of all that a problem's costs depend on.

    `checksum` stands for the requests, which `network` need not hold.
    """
    arrays = network.arrays
    cells, contents = _by_name(arrays.cell_names), _by_name(arrays.content_names)
    profiles = [_profile_bytes(profile) for profile in network.staleness.values()]
    used = sorted({profiles[number] for number in np.unique(arrays.profile)})
    place = {profile: number for number, profile in enumerate(used)}
    profile = np.array([place.get(profile, -1) for profile in profiles])[arrays.profile]
    holder, held = _ranks(cells)[arrays.initial_cell], _ranks(contents)[arrays.initial_content]
    copies = np.lexsort((held, holder))
    parts: Iterable[bytes] = (
        struct.pack("<Q", checksum % _WORD),
        _doubles([network.slots, network.cloud_price, network.update_price]),
        *_texts(arrays.cell_names.gather(cells)),
        _doubles([arrays.cache_capacity[cells], arrays.backhaul_capacity[cells]]),
        *_texts(arrays.content_names.gather(contents)),
        _doubles([arrays.size[contents], profile[contents]]),
        _doubles(np.stack([holder, held, arrays.initial_age])[:, copies]),
        *used,
    )
    if network.format > 1:
        # By their effect, so that two calendars that say the same are the same.
        limits = (_doubles(values[cells]) for values in network.limits_and_prices)
        parts = chain(parts, [_doubles(arrays.released(contents))], limits)
    digest = hashlib.sha256()
    for part in parts:
        digest.update(struct.pack("<Q", len(part)) + part)
    return digest.hexdigest()


def request_checksum(arrays: Arrays) -> int:
    """A hash of the requests. It is a sum over rows, so those of a table's parts add up to it."""
    cell = _mixed(_ranks(_by_name(arrays.cell_names)) + np.uint64(1))
    running = np.append(np.uint64(0), np.cumsum(cell[arrays.area_cells]))
    area = np.diff(running[arrays.area_start])
    content = _ranks(_by_name(arrays.content_names)) << np.uint64(32)
    total = 0
    for begin in range(0, len(arrays.request_count), _ROWS_AT_ONCE):
        rows = slice(begin, begin + _ROWS_AT_ONCE)
        window = arrays.request_slot[rows] << 16 | arrays.request_deadline[rows]
        word = content[arrays.request_content[rows]] + window.astype(np.uint64)
        word = _mixed(word + area[arrays.request_area[rows]])
        count = np.add(arrays.request_count[rows], 0.0, dtype=np.float64)
        total += int(_mixed(word + count.view(np.uint64)).sum())
    return total % _WORD


def _mixed(words: Words) -> Words:
    """The output function of SplitMix64, in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def _by_name(names: pl.Series) -> Longs:
    return np.asarray(names.arg_sort().to_numpy(), np.int64)


def _ranks(order: Longs) -> Words:
    ranks = np.empty(len(order), np.uint64)
    ranks[order] = np.arange(len(order), dtype=np.uint64)
    return ranks


def _doubles(values: ArrayLike) -> bytes:
    """`values` as little-endian doubles. Adding zero turns -0 into 0."""
    return (np.asarray(values, np.float64) + 0.0).astype("<f8").tobytes()


def _texts(names: pl.Series) -> tuple[bytes, bytes]:
    return _doubles(names.str.len_bytes().to_numpy()), "".join(names.to_list()).encode()


def _profile_bytes(profile: Staleness) -> bytes:
    max_age = -1 if profile.max_age is None else profile.max_age
    numbers = np.hstack([max_age, *(getattr(profile, name) for name in PARAMETERS[profile.kind])])
    return f"{profile.kind}:".encode() + _doubles(numbers)
