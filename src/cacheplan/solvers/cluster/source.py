"""Where the requests come from: a problem in memory, or a folder that all workers see."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import MAX_ROWS, InputError
from cacheplan.folders import (
    SETTINGS,
    check_unchanged,
    read_lock,
    read_network,
    request_blocks,
    version_of,
)
from cacheplan.model import (
    Evaluation,
    Problem,
    Stays,
    combine,
    evaluate_stays,
    with_arrays,
    with_requests,
)
from cacheplan.solvers.engine.shard import shard_problem
from cacheplan.tables import Table, table_files

_LEAST_ROWS_AT_ONCE = 2_000_000


class MemorySource:
    """A problem in the master's memory, which sends each worker its shards' requests."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.megabytes = problem.arrays.request_count.nbytes * 3 / 1e6  # about

    def to_send(self, numbers: range, shards: int) -> Path | list[Problem]:
        return [shard_problem(self._problem, number, shards) for number in numbers]

    def check_unchanged(self) -> None:
        """Do nothing, since a problem in memory cannot change."""

    def evaluate(self, network: Problem, stays: Stays, shards: int) -> Evaluation:
        return evaluate_stays(self._problem, stays)


class FolderSource:
    """A problem folder, from which each worker reads its own shards' requests."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        files = folder / SETTINGS, *table_files(folder, "requests")
        self._versions = {file: version_of(file) for file in files}
        self.megabytes = sum(file.stat().st_size for file in files) / 1e6

    def to_send(self, numbers: range, shards: int) -> Path | list[Problem]:
        return self._folder

    def check_unchanged(self) -> None:
        """Raise if the folder was rewritten, since shards of two problems would prove nothing."""
        for file, version in self._versions.items():
            check_unchanged(file, version)

    def evaluate(self, network: Problem, stays: Stays, shards: int) -> Evaluation:
        """Evaluate a plan without the workers, reading the requests a part at a time."""
        with read_lock(self._folder, SETTINGS):
            self.check_unchanged()
            blocks = request_blocks(self._folder, most_rows=MAX_ROWS * shards)
            first, *others = (
                evaluate_stays(_with_requests(network, run), stays)
                for run in _runs(blocks, max(_LEAST_ROWS_AT_ONCE, len(stays.cell)))
            )
        # Each run was scored with the whole plan, whose fetches and loads count once.
        none = np.zeros_like(first.cache_load)
        others = [replace(part, update=0.0, cache_load=none, backhaul_load=none) for part in others]
        return combine(network, [first, *others])


def read_shard_problems(folder: Path, numbers: range, shards: int) -> list[Problem]:
    """Stream the whole request table, and keep the rows of the shards `numbers`."""
    if not folder.is_dir():
        raise InputError(f"a worker cannot see {folder}; put the problem on storage that all share")

    def own_rows(block: Table) -> Table:
        owner = block.positions("content", contents) % shards
        rows = np.flatnonzero((numbers.start <= owner) & (owner < numbers.stop))
        return replace(block, frame=block.frame[rows], locate=lambda row: block.locate(rows[row]))

    with read_lock(folder, SETTINGS):
        network = read_network(folder)
        contents = pl.Enum(network.arrays.content_names)
        blocks = request_blocks(folder, most_rows=MAX_ROWS * shards)
        own = _with_requests(network, map(own_rows, blocks))
    return [shard_problem(own, number, shards) for number in numbers]


def _with_requests(network: Problem, blocks: Iterator[Table]) -> Problem:
    return with_arrays(network, with_requests(network.arrays, network.slots, blocks))


def _runs(blocks: Iterator[Table], rows: int) -> Iterator[Iterator[Table]]:
    """Group blocks into runs of about `rows` rows. Use each up before asking for the next."""

    def rest(left: int) -> Iterator[Table]:
        while left > 0 and (block := next(blocks, None)) is not None:
            left -= len(block)
            yield block

    for block in blocks:
        yield chain([block], rest(rows - len(block)))
