"""How long does `cacheplan report` take, and how large is its page?

    python benchmarks/report_size.py [PRESET] [--solve-seconds 20]

The peer is `cacheplan check`, which reads the same problem and plan and scores it: the least that
any report has to do.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cacheplan import solve, write_problem, write_result
from cacheplan.cli.common import print_table
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS

RUNS = 3


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(*arguments):
    """The wall and CPU seconds of a whole process."""
    wall, cpu = time.perf_counter(), cpu_seconds()
    subprocess.run([sys.executable, "-m", "cacheplan", *arguments], check=True, capture_output=True)
    return time.perf_counter() - wall, cpu_seconds() - cpu


def median_run(*arguments):
    return [
        f"{seconds:.1f} s" for seconds in sorted(timed(*arguments) for _ in range(RUNS))[RUNS // 2]
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("preset", nargs="?", default="metro", choices=PRESETS)
    parser.add_argument("--solve-seconds", type=float, default=20)
    options = parser.parse_args()
    problem = generate(PRESETS[options.preset])
    with tempfile.TemporaryDirectory() as scratch:
        folder, result, page = (Path(scratch) / name for name in ("problem", "result", "page.html"))
        write_problem(problem, folder)
        write_result(solve(problem, time_limit=options.solve_seconds), result)
        check = median_run("check", folder, result / "plan.csv")
        report = median_run("report", folder, result, "-o", page)
        size = f"{page.stat().st_size / 1e6:.2f} MB"
    print_table([("", "wall", "CPU", "page"), ("check", *check), ("report", *report, size)], "<>")


if __name__ == "__main__":
    main()
