"""How long do the paper's methods take, beside the default engine?

    python benchmarks/paper_methods.py [--seeds 3]

The first table is for seed 0. The second has medians over the seeds.
"""

import argparse
from dataclasses import replace
from statistics import median

from cacheplan import solve
from cacheplan.cli.common import print_table
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS

CASES = {
    "paper3": ("auto", "rcga", "nrs", "ilp", "pba"),
    "paper7": ("auto", "rcga", "nrs", "ilp", "pba"),
    "choked7": ("auto", "rcga", "pba"),
    "zipf7": ("auto", "rcga", "pba"),
    "metro": ("pba",),
}
TIME_LIMITS = {"auto": 5, "rcga": 20}


def run(shape, method, seed=0):
    return solve(generate(shape, seed), method=method, time_limit=TIME_LIMITS.get(method, 60))


def compare_methods():
    yield "problem", "method", "status", "cost", "own gap", "seconds"
    for name, methods in CASES.items():
        for method in methods:
            result = run(PRESETS[name], method)
            gap = "-" if result.gap is None else f"{result.gap:.2%}"
            yield name, method, result.status, f"{result.cost:,.1f}", gap, f"{result.seconds:.2f}"


def vary_multi_cell_share(seeds):
    yield "share", "triples:pairs", "rcga seconds", "auto seconds"
    for share in 0.2, 0.4, 0.6:
        for label, ratio in ("3:1", 3), ("1:1", 1), ("1:3", 1 / 3):
            shape = replace(PRESETS["paper7"], multi_cell=share, triple_ratio=ratio)
            times = (
                median(run(shape, method, seed).seconds for seed in range(seeds))
                for method in ("rcga", "auto")
            )
            yield f"{share:.0%}", label, *(f"{seconds:.2f}" for seconds in times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    print_table(compare_methods(), "<<<>")
    print()
    print_table(vary_multi_cell_share(seeds), ">")
