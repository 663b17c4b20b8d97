"""Two one-thread Dask workers beside two threads: time to a 0.5% gap, memory, and traffic.

Usage: python benchmarks/cluster.py [PROBLEM] [--phases]

With --phases: what a large cluster's few phases do to the messages and to the plan, on threads.
"""

import argparse
import json
import math
import tempfile
import time
from collections import Counter, defaultdict
from statistics import median

from processes import problem_folder, run_python

# The driver's own peak: the figure for a whole process also covers the workers that it waits for.
SOLVE = """
import json, resource, sys, cacheplan
if __name__ == "__main__":
    result = cacheplan.solve(sys.argv[1], gap=0.005, time_limit=600, threads=2, cluster={cluster!r})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(json.dumps([result.seconds, result.gap, peak]))
"""


def compare(folder, repeats):
    runs = defaultdict(list)
    for _ in range(repeats):
        for cluster in (None, "local"):
            run = run_python("-c", SOLVE.format(cluster=cluster), folder)
            runs[cluster].append([*json.loads(run.output), run.seconds])
    for cluster, figures in runs.items():
        seconds, gap, megabytes, whole = map(median, zip(*figures, strict=True))
        name = "two workers" if cluster else "two threads"
        print(f"{name}: {seconds:.1f} s to {gap:.2%}, {whole:.1f} s in all, {megabytes:,.0f} MB")


def traffic(folder):
    import pickle

    from cacheplan import solve
    from cacheplan.solvers.cluster.workers import DaskPool
    from cacheplan.solvers.engine.shard import Shard

    calls, each = defaultdict(list), DaskPool.map

    def measured(pool, method, arguments):
        began = time.perf_counter()
        answers = each(pool, method, arguments)
        took = time.perf_counter() - began
        calls[method.__name__].append(
            (took, len(pickle.dumps(arguments[0])), len(pickle.dumps(answers[0])))
        )
        if method is Shard.solve_subproblems:
            began = time.perf_counter()
            each(pool, id, [()] * pool.size)
            calls["an empty call"].append((time.perf_counter() - began, 0, 0))
        return answers

    DaskPool.map = measured
    solve(folder, gap=0.005, time_limit=600, threads=2, cluster="local")
    for name, figures in calls.items():
        seconds, sent, received = map(median, zip(*figures, strict=True))
        print(
            f"{name}: {len(figures)} rounds of {seconds * 1e3:,.1f} ms; "
            f"{sent / 1e3:,.1f} kB to a shard, {received / 1e3:,.1f} kB back"
        )


def count_messages(folder):
    """One round of the engine for each count of shards. A call stands for a message to each."""
    from cacheplan import read_problem
    from cacheplan.model.evaluation import evaluate_stays
    from cacheplan.solvers.cluster.workers import MOST_PHASES
    from cacheplan.solvers.engine.pool import LocalPool
    from cacheplan.solvers.engine.rounds import solve_on
    from cacheplan.solvers.engine.shard import Shard, shard_problem
    from cacheplan.solvers.interface import Clock, Options

    class Counting(LocalPool):
        def map(self, method, arguments):
            messages[self] += self.size
            return super().map(method, arguments)

    problem, messages = read_problem(folder), Counter()
    for shards, most in ((8, 8), (16, MOST_PHASES), (64, MOST_PHASES), (64, 64)):
        pool = Counting(shards, 2)
        pool.phases = min(shards, most)
        pool.build(lambda number, shards=shards: Shard(shard_problem(problem, number, shards)))
        solution = solve_on(pool, problem, Options(Clock(math.inf), gap=0, most_rounds=1), 0.0)
        gap = evaluate_stays(problem, solution.stays).cost / solution.lower_bound - 1
        sent = messages.pop(pool)
        print(
            f"{shards} shards, {pool.phases} phases: {sent:,} messages, gap {gap:.2%}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("problem", nargs="?", default="metro")
    parser.add_argument("--phases", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = problem_folder(given.problem, 0, scratch)
        if given.phases:
            count_messages(folder)
        else:
            compare(folder, repeats=1 if given.problem == "nation" else 3)
            traffic(folder)
