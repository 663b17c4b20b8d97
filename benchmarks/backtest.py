"""When does planning from a forecast beat a reactive cache?

    python benchmarks/backtest.py [WORKLOAD ...] [--seed 0]

Each workload is five days of generated requests in three overlapping cells, with a daily rhythm and
lognormal sizes. Two days are warm-up. For real logs, run `cacheplan backtest` itself.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cacheplan.cli.common import print_table
from cacheplan.studies.backtesting.study import backtest

POLICIES = ("lru", "gdsf", "s3fifo", "refresh-ahead", "plan", "hybrid", "oracle")
HOUR = 3600
HOURS, WARM_UP, REQUESTS = 120, 48, 40_000
AREAS = ("north", "east", "west", "east|north")
MIDNIGHT = 1_767_571_200


class Workload(NamedTuple):
    contents: int
    cache_share: float
    life: float | None = None  # mean hours from a content's release to a request for it
    max_age: float = 6 * HOUR
    update_price: float = 1.0


WORKLOADS = {
    "steady": Workload(1_000, 0.5),
    "steady-small-cache": Workload(1_000, 0.03),
    "steady-no-expiry": Workload(1_000, 0.1, max_age=math.inf),
    "steady-equal-prices": Workload(1_000, 0.5, update_price=11),
    "news": Workload(4_000, 0.2, life=8),
    "bursts": Workload(10_000, 0.1, life=0.1),
}


def write_log(workload, path, seed):
    rng = np.random.default_rng(seed)
    popularity = np.arange(1, workload.contents + 1) ** -0.8
    content = rng.choice(workload.contents, 2 * REQUESTS, p=popularity / popularity.sum())
    if workload.life is None:
        hour = rng.uniform(0, HOURS, len(content))
    else:
        release = rng.uniform(-3 * workload.life, HOURS, workload.contents)
        hour = release[content] + rng.exponential(workload.life, len(content))
    awake = rng.random(len(hour)) < 0.5 - 0.4 * np.cos(hour * math.tau / 24)
    columns = {
        "time": MIDNIGHT + hour * HOUR,
        "url": content,
        "bytes": np.ceil(rng.lognormal(9, 1, workload.contents)).astype(int)[content],
        "cells": rng.choice(AREAS, len(content)),
    }
    pl.DataFrame(columns).filter(awake & (hour >= 0) & (hour < HOURS)).write_csv(path)


def measure(name, seed):
    workload = WORKLOADS[name]
    with tempfile.TemporaryDirectory() as folder:
        write_log(workload, path := Path(folder) / "log.csv", seed)
        began = time.process_time()
        result = backtest(
            path,
            slot=HOUR,
            cache=f"{100 * workload.cache_share:g}%",
            max_age=workload.max_age,
            update_price=workload.update_price,
            warm_up=WARM_UP * HOUR,
        )
    seconds, no_cache = time.process_time() - began, result.scores["none"].cost
    scores = (result.scores.get(policy) for policy in POLICIES)
    shares = (f"{score.cost / no_cache:.3f}" if score else "-" for score in scores)
    return name, *shares, f"{seconds:.0f}", result.verdict.headline


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    header = "workload", *POLICIES, "CPU s", ""
    rows = [measure(name, arguments.seed) for name in arguments.workloads or WORKLOADS]
    print_table([header, *rows], align="<>>>>>>>><")


if __name__ == "__main__":
    main()
