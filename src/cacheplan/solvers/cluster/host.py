"""What runs on a worker: a few shards, with their own contents' requests."""

import pickle
import threading
import warnings
from pathlib import Path

from cacheplan.base import InputWarning
from cacheplan.model import Problem
from cacheplan.solvers.cluster.source import read_shares
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.team import Threads

_CATCHING = threading.Lock()  # Warnings are caught for a whole process, which workers may share.


class Host:
    """A Dask actor. It holds the shards `numbers` out of `shards`, and gives each a thread."""

    def __init__(self, numbers: range, shards: int) -> None:
        self._numbers, self._shards = numbers, shards
        self._team = Threads(len(numbers), len(numbers))

    def load(self, source: Path | list[Problem]) -> list[str]:
        """Take the shards' problems, or read them from a folder. Returns the reader's warnings."""
        kernels.load()
        with _CATCHING, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            if isinstance(source, Path):
                source = read_shares(source, self._numbers, self._shards)
        self._problems = source
        return [str(warning.message) for warning in caught if warning.category is InputWarning]

    def build(self) -> None:
        self._team.build(lambda place: Shard(self._problems[place]))

    def each(self, call: bytes) -> bytes:
        """Calls and answers travel as one pickle each: Dask would pack every array on its own."""
        return pickle.dumps(self._team.each(*pickle.loads(call)))
