"""Run the default method on a cluster."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from cacheplan.base import NoPlanFound, warn_of_input
from cacheplan.model import Evaluation, Problem, combine
from cacheplan.solvers.cluster.connection import connected, wait_for_workers
from cacheplan.solvers.cluster.registry import Client, WorkerRegistry
from cacheplan.solvers.cluster.source import FolderSource, MemorySource
from cacheplan.solvers.cluster.workers import DaskPool
from cacheplan.solvers.engine.pool import PoolLost, ShardLost, scatter
from cacheplan.solvers.engine.rounds import solve_on
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.interface import Options, Solution


@contextmanager
def loaded_workers(
    cluster: Client | str, problem: Problem | Path, local_workers: int
) -> Iterator[DaskPool]:
    """Connect to a cluster, and load the kernels and the requests on its workers."""
    source = FolderSource(problem) if isinstance(problem, Path) else MemorySource(problem)
    try:
        with (
            connected(cluster, local_workers) as client,
            closing(WorkerRegistry(client)) as registry,
            closing(DaskPool(registry, wait_for_workers(registry), source)) as pool,
        ):
            pool.load()
            yield pool
    except PoolLost as error:
        raise NoPlanFound(f"{error}. There was no plan yet, so solve again after that") from None


def run(pool: DaskPool, network: Problem, options: Options) -> tuple[Solution, Evaluation]:
    """Solve on the workers, and have them evaluate the plan; if they are lost, evaluate it here."""
    solution, build_seconds = None, pool.build(options.clock)
    while solution is None:
        with suppress(ShardLost):  # The rounds see to a loss themselves, once they have begun.
            solution = solve_on(pool, network, options, build_seconds)
    if pool.lost and not len(solution.stays.cell):
        raise pool.lost
    try:
        return solution, combine(network, scatter(pool, Shard.evaluate, solution.stays))
    except PoolLost as error:
        warn_of_input(f"{error}. This is the best plan so far, and a warm start can go on from it")
        return solution, pool.source.evaluate(network, solution.stays, pool.size)
