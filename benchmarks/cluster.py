"""Two Dask workers across a network: speed under delay, and what a cut link does to a solve.

Usage: python benchmarks/cluster.py [PROBLEM] [--only speed|cuts|phases] [--time-limit SECONDS]

The master, the scheduler and each one-thread worker get a host of their own from network.py, which
needs root. `--time-limit` replaces the limits of the solves with a cut. `--only phases` needs no
network: it shows on threads what a large cluster's few phases do to the messages and to the plan.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import contextmanager

from network import network, wait_until
from processes import problem_folder

WORKERS = "worker 1", "worker 2"
# The host that is cut off, the seconds until it is back, and the solve's time limit.
CUTS = ("worker 1", 3, 10), ("worker 1", None, 20), ("scheduler", None, 10), ("master", None, 10)
# It prints an empty line when it has a plan, and its figures at the end.
SOLVE = """
import json, resource, sys, warnings, cacheplan
folder, options, costs = sys.argv[1], json.loads(sys.argv[2]), []

def progress(seconds, cost, bound):
    if costs and costs[-1] == costs[0] > cost:
        print(flush=True)
    costs.append(cost)

with warnings.catch_warnings(record=True) as caught:
    result = cacheplan.solve(folder, threads=2, progress=progress, **options)
figures = result.summary() | {"warnings": [str(warning.message) for warning in caught]}
figures["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
figures["best_reported"] = min(costs)
if sys.argv[3:]:
    result.plan.write_parquet(sys.argv[3])
print(json.dumps(figures))
"""


@contextmanager
def dask_cluster(delay_ms):
    """A network with a scheduler and its workers, and the scheduler's address."""
    with network(("master", "scheduler", *WORKERS), delay_ms) as hosts:

        def start(host, *command):
            own = hosts.address[host]
            bound = "--host", own, "--dashboard-address", f"{own}:0", "--no-dashboard"
            dask = sys.executable, "-m", "dask"
            hosts.start(host, *dask, *command, *bound, stderr=subprocess.DEVNULL)

        address = f"tcp://{hosts.address['scheduler']}:8786"
        start("scheduler", "scheduler")
        for worker in WORKERS:
            scratch = "--local-directory", hosts.scratch
            start(worker, "worker", address, "--nthreads", 1, "--no-nanny", *scratch)
        # Each has two ports, one of them for HTTP.
        for host in ("scheduler", *WORKERS):
            wait_until(lambda host=host: len(hosts.listening(host)) == 2, f"Dask on {host}")
            assert {at.rpartition(":")[0] for at in hosts.listening(host)} == {hosts.address[host]}
        yield hosts, address


def solve(hosts, folder, *plan_file, with_plan=lambda: None, **options):
    """Solve on the master, and call `with_plan` as soon as it has one. Returns its figures."""
    command = sys.executable, "-c", SOLVE, folder, json.dumps(options), *plan_file
    began = time.perf_counter()
    master = hosts.start("master", *command, stdout=subprocess.PIPE)
    killer = threading.Timer(options["time_limit"] + 300, master.kill)
    killer.daemon = True
    killer.start()
    if master.stdout.readline() == "\n":
        with_plan()
    output = master.stdout.read()
    killer.cancel()
    if master.wait():
        sys.exit("the solve failed or hung")
    return json.loads(output) | {"in_all": time.perf_counter() - began}


def speed(folder, repeats):
    def row(name, hosts, cluster, repeats=repeats):
        options = {"gap": 0.005, "time_limit": 600, "cluster": cluster}
        runs = [solve(hosts, folder, **options) for _ in range(repeats)]
        seconds, in_all, megabytes = (
            min(run[key] for run in runs) for key in ("seconds", "in_all", "megabytes")
        )
        print(f"| {name} | {seconds:.1f} | {in_all:.1f} | {megabytes:,.0f} MB |", flush=True)

    print("| | Seconds of solving | With start-up and reading | The master's memory |")
    print("|---|--:|--:|--:|")
    with network(["master"]) as hosts:
        row("Two threads, no cluster", hosts, None)
    for delay_ms in (0, 1, 5):
        with dask_cluster(delay_ms) as (hosts, address):
            trip = hosts.round_trip("master", WORKERS[0])
            row(f"Two workers, round trip of {trip * 1e3:.2f} ms", hosts, address)
            if delay_ms == 5:
                for worker in WORKERS:
                    hosts.cut(worker, only_from="master")
                row("The same, through the scheduler", hosts, address, repeats=1)


def cuts(folder, time_limit):
    from cacheplan import evaluate, read_problem

    print("| Link cut | Time limit | Seconds of solving | In all | Gap | Warnings |")
    print("|---|--:|--:|--:|--:|---|")
    problem, runs = read_problem(folder), []
    for host, seconds, usual_limit in CUTS:
        limit = time_limit or usual_limit
        with dask_cluster(delay_ms=1) as (hosts, address):

            def cut(hosts=hosts, host=host, seconds=seconds):
                hosts.cut(host)
                if seconds:
                    time.sleep(seconds)
                    hosts.mend()

            plan = hosts.scratch / "plan.parquet"
            options = {"gap": 0, "time_limit": limit, "cluster": address}
            runs.append(run := solve(hosts, folder, plan, with_plan=cut, **options))
            # The evaluator refuses a plan over capacity.
            assert math.isclose(evaluate(problem, plan).cost, run["cost"])
        assert run["cost"] <= run["best_reported"] * (1 + 1e-9)
        print(
            f"| {host}, for {f'{seconds} s' if seconds else 'good'} | {limit:g} "
            f"| {run['seconds']:.1f} "
            f"| {run['in_all']:.1f} | {run['gap']:.2%} | {'. '.join(run['warnings']) or 'none'} |",
            flush=True,
        )
    assert max(run["lower_bound"] for run in runs) <= min(run["cost"] for run in runs)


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
    parser.add_argument("--only", choices=("speed", "cuts", "phases"))
    parser.add_argument("--time-limit", type=float)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = problem_folder(given.problem, 0, scratch)
        if given.only == "phases":
            count_messages(folder)
        if given.only in (None, "speed"):
            speed(folder, repeats=1 if given.problem == "nation" else 2)
        if given.only in (None, "cuts"):
            cuts(folder, given.time_limit)
