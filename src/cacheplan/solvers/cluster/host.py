"""What runs on a worker: a few shards, with their own contents' requests."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.files.problem_folder import read_network, request_blocks
from cacheplan.model import validation
from cacheplan.model.errors import InputError
from cacheplan.model.limits import MAX_ROWS
from cacheplan.model.problem import Problem, with_arrays
from cacheplan.model.table import Table
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.shard import Shard, share_of
from cacheplan.solvers.engine.team import Threads


class Host:
    """A Dask actor. It holds the shards `numbers` out of `shards`, and gives each a thread."""

    def __init__(self, numbers: range, shards: int) -> None:
        self._numbers, self._shards = numbers, shards
        self._team = Threads(len(numbers), len(numbers))

    def load(self, source: Path | list[Problem]) -> None:
        """Take the shards' problems, or read them from a folder."""
        kernels.load()
        if isinstance(source, Path):
            own = _read_own(source, self._numbers, self._shards)
            source = [share_of(own, number, self._shards) for number in self._numbers]
        self._problems = source

    def build(self) -> None:
        self._team.build(lambda place: Shard(self._problems[place]))

    def each(self, call: bytes) -> bytes:
        """Calls and answers travel as one pickle each: Dask would pack every array on its own."""
        return pickle.dumps(self._team.each(*pickle.loads(call)))


def _read_own(folder: Path, numbers: range, shards: int) -> Problem:
    """Stream the whole request table, and keep the rows of this host's contents."""
    if not folder.is_dir():
        raise InputError(f"a worker cannot see {folder}; put the problem on storage that all share")
    network = read_network(folder)
    contents = pl.Enum(network.arrays.content_names)

    def own_rows(block: Table) -> Table:
        owner = block.positions("content", contents) % shards
        rows = np.flatnonzero((numbers.start <= owner) & (owner < numbers.stop))
        return replace(block, frame=block.frame[rows], locate=lambda row: block.locate(rows[row]))

    blocks = map(own_rows, request_blocks(folder, most_rows=MAX_ROWS * shards))
    return with_arrays(network, validation.with_requests(network.arrays, network.slots, blocks))
