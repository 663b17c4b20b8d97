"""The default engine against itself: threads, size, warm starts, time limits and start-up.

Usage: python benchmarks/engine.py [threads] [growth] [warm] [limits] [start-up]
"""

import sys
import tempfile
from statistics import median

import numpy as np
import shapes
from processes import problem_folder, run_python

from cacheplan import solve

SWEEPS = 30  # the first ascent reports after each of them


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


def warm():
    gaps, times = (0.012, 0.005), {"cold": [], "result": [], "plan": []}
    for seed in range(3):
        before = shapes.load("city", seed)
        earlier, after = solve(before, gap=0.005), shapes.shifted(before, 0.1, seed)
        for name, start in zip(times, (None, earlier, earlier.plan), strict=True):
            times[name].append([solve(after, gap=gap, warm_start=start).seconds for gap in gaps])
    for name, runs in times.items():
        figures = zip(np.median(runs, axis=0), gaps, strict=True)
        print(f"city, 10% changed, from {name}:", *(f"{s:.2f} s to {g:.1%};" for s, g in figures))


def limits():
    for name, seconds in {"city": (0.1, 1), "metro": (0.1, 1, 3), "nation": (1, 10, 20)}.items():
        problem = shapes.load(name, 0)
        for limit in seconds:
            result = solve(problem, time_limit=limit)
            saving = result.evaluation.saving
            print(f"{name}, limit {limit} s: took {result.seconds:.2f} s, saving {saving:.1%}")


def start_up():
    with tempfile.TemporaryDirectory() as scratch:
        folder = problem_folder("paper7", 0, scratch)
        solving = "-m", "cacheplan", "solve", folder, "-o", f"{scratch}/result"
        empty_cache = {"NUMBA_CACHE_DIR": f"{scratch}/kernels"}
        print(f"first solve: {run_python(*solving, environment=empty_cache).seconds:.1f} s")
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
        "warm": warm,
        "limits": limits,
        "start-up": start_up,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
