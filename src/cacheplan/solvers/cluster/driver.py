"""The default method, on a cluster."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cacheplan.base import NoPlanFound, warn_of_input
from cacheplan.model import Evaluation, Problem, combine
from cacheplan.solvers.cluster.connection import Client, connected, ready_roster
from cacheplan.solvers.cluster.source import InFolder, InMemory
from cacheplan.solvers.cluster.workers import Workers
from cacheplan.solvers.engine.pool import TeamLost, deal
from cacheplan.solvers.engine.rounds import run_on
from cacheplan.solvers.engine.shard import Shard
from cacheplan.solvers.interface import Options, Solution


@contextmanager
def loaded_workers(
    cluster: Client | str, problem: Problem | Path, local_workers: int
) -> Iterator[Workers]:
    """Workers that have their kernels and their requests: all that is start-up or file I/O."""
    source = InFolder(problem) if isinstance(problem, Path) else InMemory(problem)
    try:
        with (
            connected(cluster, local_workers) as client,
            closing(Workers(client, ready_roster(client), source)) as team,
        ):
            team.load()
            yield team
    except TeamLost as error:
        raise NoPlanFound(f"no plan yet, and {error}; mend the cluster, and solve again") from None


def run(team: Workers, network: Problem, options: Options) -> tuple[Solution, Evaluation]:
    """Each shard passes its own part of the plan through the evaluator, if the cluster lasts."""
    team.build(options.clock)
    solution = run_on(team, network, options, options.clock.elapsed())
    if team.lost and not len(solution.stays.cell):
        raise team.lost
    try:
        return solution, combine(network, deal(team, Shard.evaluate, solution.stays))
    except TeamLost as error:
        warn_of_input(f"{error}; this is the best plan so far, and a warm start can go on from it")
        return solution, team.source.evaluate(network, solution.stays, team.size)
