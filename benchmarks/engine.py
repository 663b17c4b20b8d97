"""The default engine against itself: threads, size and start-up.

Usage: python benchmarks/engine.py [threads] [growth] [start-up]
"""

import sys
import tempfile
from statistics import median

import numpy as np
import shapes
from processes import problem_folder, run_python

from cacheplan import solve

SWEEPS = 8  # the first ascent reports after each of them


def seconds_per_sweep(problem, threads):
    """The mean over the first ascent, which is the same work for any thread count."""

    class Enough(Exception):
        pass

    times = []

    def listen(seconds, cost, bound):
        times.append(seconds)
        if len(times) == SWEEPS:
            raise Enough

    try:
        solve(problem, threads=threads, time_limit=np.inf, progress=listen)
    except Enough:
        return (times[-1] - times[0]) / (SWEEPS - 1)


def threads():
    problem = shapes.load("metro", 0)
    runs = [[seconds_per_sweep(problem, count) for count in (1, 2)] for _ in range(3)]
    one, two = np.median(runs, axis=0)
    print(f"metro sweep: {one:.3f} s on one thread, {two:.3f} s on two: {one / two:.2f} times")


def growth():
    metro, nation = (seconds_per_sweep(shapes.load(name, 0), 2) for name in ("metro", "nation"))
    print(f"sweep: metro {metro:.3f} s, nation {nation:.3f} s: {nation / metro:.1f} times")


def start_up():
    with tempfile.TemporaryDirectory() as scratch:
        folder = problem_folder("paper7", 0, scratch)
        solving = "-m", "cacheplan", "solve", folder, "-o", f"{scratch}/result"
        empty_cache = {"NUMBA_CACHE_DIR": f"{scratch}/kernels"}
        run_python(*solving, environment=empty_cache)
        commands = {
            "solve paper7": solving,
            "--help": ("-m", "cacheplan", "--help"),
            "import numba, polars": ("-c", "import numba, polars"),
        }
        for name, arguments in commands.items():
            runs = [run_python(*arguments, environment=empty_cache).seconds for _ in range(7)]
            print(f"{name}: {median(runs):.2f} s")


if __name__ == "__main__":
    parts = {
        "threads": threads,
        "growth": growth,
        "start-up": start_up,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
