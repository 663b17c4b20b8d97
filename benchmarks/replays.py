"""The time and memory of `tune` and `backtest`, beside `import` of the same log.

    python benchmarks/replays.py [LOG | REQUESTS] [--ttl 1h | --status] [--commands import tune]

With a number, it generates that many requests over three days: a million contents with Zipf
popularity and lognormal sizes, in eight cells. With --status, `tune` gets no TTL, and the log has
the statuses of a cache that keeps most contents for an hour, and a tenth of them for ten minutes.
"""

import argparse
import tempfile
from pathlib import Path

import numba
import numpy as np
import polars as pl
from processes import run_python

from cacheplan.cli.common import print_table

CONTENTS, CELLS, SECONDS, ROWS_A_FILE = 1_000_000, 8, 3 * 86_400, 5_000_000


@numba.njit
def misses(time, content, cell, fetched):
    missed = np.zeros(len(time), np.bool_)
    for row in range(len(time)):
        lifetime = 3600 if content[row] % 10 else 600
        if time[row] - fetched[content[row], cell[row]] >= lifetime:
            missed[row], fetched[content[row], cell[row]] = True, time[row]
    return missed


def generate(requests, folder, with_status):
    rng = np.random.default_rng(0)
    popularity = np.cumsum(np.arange(1, CONTENTS + 1) ** -0.9)
    size = np.ceil(rng.lognormal(9, 1.5, CONTENTS)).astype(np.int64)
    fetched = np.zeros((CONTENTS, CELLS), np.int64)
    folder.mkdir()
    for first in range(0, requests, ROWS_A_FILE):
        rows = np.arange(first, min(requests, first + ROWS_A_FILE))
        content = np.searchsorted(popularity, rng.random(len(rows)) * popularity[-1])
        columns = {
            "time": 1_767_571_200 + rows * SECONDS // requests,
            "content": content,
            "size": size[content],
            "cell": rng.integers(CELLS, size=len(rows)),
        }
        if with_status:
            missed = misses(columns["time"], content, columns["cell"], fetched)
            columns["cache_status"] = pl.Series(["HIT", "MISS"]).gather(missed.astype(np.int8))
        pl.DataFrame(columns).write_parquet(folder / f"{first:012}.parquet")
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log", nargs="?", default="5000000")
    parser.add_argument("--ttl", default="1h")
    parser.add_argument("--status", action="store_true")
    parser.add_argument("--commands", nargs="+", default=["import", "tune", "backtest"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        log = arguments.log
        if log.isdigit():
            log = generate(int(log), Path(scratch) / "logs", arguments.status)
        ttl = () if arguments.status else ("--ttl", arguments.ttl)
        options = {"import": ("-o", f"{scratch}/problem"), "tune": ttl}
        rows = [("command", "seconds", "CPU seconds", "MB")]
        for command in arguments.commands:
            run = run_python("-m", "cacheplan", command, str(log), *options.get(command, ()))
            figures = f"{run.seconds:.1f}", f"{run.cpu_seconds:.1f}", f"{run.megabytes:,.0f}"
            rows.append((command, *figures))
    print_table(rows, align="<>")


if __name__ == "__main__":
    main()
