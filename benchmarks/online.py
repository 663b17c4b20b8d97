"""How near do the online methods come to the bound that knows the future, and how fast are they?

    python benchmarks/online.py [--seeds 3 4 5] [--presets paper3 city] [--bound-seconds 10]

Ratios are means over the seeds. Times are CPU time on one thread, without start-up.
"""

import argparse
import math
import time
from statistics import mean

import gymnasium
import numpy as np

from cacheplan import generate, solve
from cacheplan.cli.common import print_table

EPISODES = 300


def cpu_timed(problem, method):
    began = time.process_time()
    cost = solve(problem, method=method, time_limit=math.inf).cost
    return cost, time.process_time() - began


def compare(presets, seeds, bound_seconds):
    solve(generate("paper3", requests=10), method="online")  # loads the kernels
    yield "problem", "lru", "online", "worst online", "auto", "seconds a slot"
    for preset in presets:
        rows = []
        for seed in seeds:
            problem = generate(preset, seed)
            offline = solve(problem, time_limit=bound_seconds, threads=1)
            (lru, _), (online, seconds) = (cpu_timed(problem, m) for m in ("lru", "online"))
            ratios = (cost / offline.lower_bound for cost in (lru, online, offline.cost))
            rows.append((*ratios, seconds / problem.slots))
        lru, online, auto, seconds = zip(*rows, strict=True)
        figures = mean(lru), mean(online), max(online), mean(auto), mean(seconds)
        yield preset, *(f"{figure:.3f}" for figure in figures)


def steps_a_second(choose):
    """On `paper3`, with the resets and the scoring of each plan."""
    env, steps = gymnasium.make("cacheplan.gym:Caching-v0", problem="paper3"), 0
    began = time.process_time()
    for seed in range(EPISODES):
        (observation, _), is_over = env.reset(seed=seed), False
        while not is_over:
            observation, _, is_over, _, _ = env.step(choose(observation))
            steps += 1
    return steps / (time.process_time() - began)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    presets = ["paper3", "paper7", "choked7", "zipf7", "city"]
    parser.add_argument("--presets", nargs="*", default=presets)
    parser.add_argument("--bound-seconds", type=float, default=10)
    arguments = parser.parse_args()
    print_table(compare(arguments.presets, arguments.seeds, arguments.bound_seconds), "<>")
    rng = np.random.default_rng(0)
    for name, choose in {
        "random actions": lambda seen: rng.integers(0, 3, seen["age"].size),
        "fetching what is due": lambda seen: (seen["waiting"][0] > 0).ravel().astype(int),
    }.items():
        print(f"Environment, {name}: {steps_a_second(choose):,.0f} steps a second")
