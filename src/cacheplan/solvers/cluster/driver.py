"""The default method, on a cluster."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cacheplan.model.evaluation import Evaluation, combine
from cacheplan.model.problem import Problem
from cacheplan.solvers.cluster.connection import Client, connected
from cacheplan.solvers.cluster.workers import Workers
from cacheplan.solvers.engine.rounds import run_on
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.engine.team import deal
from cacheplan.solvers.interface import Options, Solution


@contextmanager
def loaded_workers(
    cluster: Client | str, source: Problem | Path, local_workers: int
) -> Iterator[Workers]:
    """Workers that have their kernels and their requests: all that is start-up or file I/O."""
    with connected(cluster, local_workers) as client, closing(Workers(client, source)) as team:
        team.load()
        yield team


def run(team: Workers, network: Problem, options: Options) -> tuple[Solution, Evaluation]:
    """Each shard passes its own part of the plan through the evaluator."""
    team.build()
    solution = run_on(team, network, options, options.clock.elapsed())
    return solution, combine(network, deal(team, Shard.evaluate, solution.stays))
