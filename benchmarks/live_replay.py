"""A log replayed in real time through Varnish and nginx, under a TTL and under `tune`'s policy.

Varnish runs the VCL of `varnish-config --policy`, and nginx is driven by `cacheplan run`. The log
is sped up, and all its cells count as one. Each has an origin of its own, which dates its answers.

    python benchmarks/live_replay.py LOG [--ttl 1h] [--speed 300] [--since T] [--until T] ...
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from cacheplan.base import format_duration
from cacheplan.base.units import parse_duration
from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.trace import read_trace

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from edge.replay import compare

SMALLEST, LARGEST = 100, 100_000  # bytes of an answer
LONGEST_RUN, MOST_A_SECOND = 3600, 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--ttl", default="1h")
    parser.add_argument("--warm-up", default="4h")
    parser.add_argument("--speed", type=float, default=300)
    for name in ("--since", "--until", "--sample"):
        parser.add_argument(name)
    given = parser.parse_args()
    trace = read_trace(
        read_options_of(given.log, since=given.since, until=given.until, sample=given.sample)
    )
    ttl, size = parse_duration(given.ttl) / given.speed, trace.catalog.size
    size = np.maximum(SMALLEST, size * min(1, LARGEST / size.max())).round()
    time = (trace.time - trace.time[0]) / given.speed
    if ttl % 1:
        sys.exit("nginx counts whole seconds; choose a --speed that divides --ttl")
    if time[-1] > LONGEST_RUN or len(time) > MOST_A_SECOND * time[-1]:
        sys.exit(f"that is {len(time):,} requests in {time[-1]:,.0f} s; give --until or --sample")
    paths = [f"/{content}" for content in trace.content]
    requests = pl.DataFrame({"time": time, "path": paths, "size": size[trace.content]})
    print(f"{len(time):,} requests in {time[-1]:.0f} s, at a TTL of {ttl:g} s", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        warm_up = parse_duration(given.warm_up) / given.speed
        figures, late = compare(Path(folder), requests, int(ttl), warm_up)
    print(f"{'':<18}{'fetches':>9}{'bytes':>14}{'mean age, s':>13}")
    for name, (fetches, fetched, age) in sorted(figures.items(), key=lambda row: row[0][-1]):
        print(f"{name:<18}{fetches:>9,}{fetched:>14,.0f}{age * given.speed:>13,.0f}")
    print(f"99% of the answers came within {format_duration(late)} of their request's time.")


if __name__ == "__main__":
    main()
