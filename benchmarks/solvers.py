"""The default engine beside rcga, pba, HiGHS and CP-SAT, each in its own process.

A PROBLEM is a folder, a generator preset, or a variation from shapes.py; add :SECONDS for its time
limit. A seed draws the problem and seeds the solver. The table gives medians over the seeds.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path
from statistics import median

from processes import HERE, problem_folder, run_python

SOLVERS = ("auto", "rcga", "pba", "highs", "cp-sat")
DEFAULT_PROBLEMS = ("paper3:60", "paper7:60", "choked7:10", "zipf7:10", "city:15")
LABELS = {"auto": "cacheplan", "highs": "HiGHS", "cp-sat": "CP-SAT"}
GRACE_SECONDS = 45  # for start-up and model building; what comes after the limit is not counted


def trace_of(output, limit):
    """`(seconds, cost, bound, gap)` at each improvement that came within the allowed overshoot."""
    cost, bound, trace = math.inf, 0.0, []
    for line in output.splitlines():
        seconds, new_cost, new_bound = json.loads(line)
        if seconds <= 1.1 * limit + 0.5:
            cost = min(cost, math.inf if new_cost is None else new_cost)
            bound = max(bound, new_bound or 0.0)
            trace.append((seconds, cost, bound, max(cost / bound - 1, 0) if bound else math.inf))
    return trace


def figures_of(trace, megabytes):
    seconds, cost, bound, gap = trace[-1] if trace else (math.inf, math.inf, 0.0, math.inf)
    to_gap = [
        min((t for t, _, _, g in trace if g <= goal), default=math.inf) for goal in (0.01, 0.001)
    ]
    return cost, bound or math.inf, gap, *to_gap, seconds, megabytes


def print_row(problem, limit, solver, runs):
    def shown(value, pattern):
        return "-" if math.isinf(value) else format(value, pattern)

    middle = [median(column) for column in zip(*runs, strict=True)]
    patterns = ",.8g", ",.8g", ".2%", ".3g", ".3g", ".3g", ",.0f"
    cells = [shown(*item) for item in zip(middle, patterns, strict=True)]
    cells.insert(3, shown(max(run[2] for run in runs), ".2%"))
    print(
        f"| {problem}, {limit:g} s | {LABELS.get(solver, solver)} | {' | '.join(cells)} |",
        flush=True,
    )


def draw(points, path):
    import altair as alt

    from cacheplan.report.theme import themed

    seconds = (
        alt.X("seconds:Q", title="Seconds")
        .scale(type="log", nice=False)
        .axis(format="~g", tickCount=4)
    )
    gap = alt.Y("gap:Q", title="Certified gap").scale(type="log", domain=[1e-4, 10], clamp=True)
    lines = (
        alt.Chart(alt.Data(values=points), width=230, height=190)
        .mark_line(interpolate="step-after", point={"size": 12})
        .encode(
            x=seconds,
            y=gap.axis(format="~%", values=[1e-4, 1e-3, 0.01, 0.1, 1, 10]),
            color=alt.Color("solver:N", title=None, sort=[LABELS.get(s, s) for s in SOLVERS]),
        )
    )
    themed(lines.facet(alt.Facet("problem:N", title=None, sort=None), columns=3)).save(path)


def chart_points(problem, solver, trace):
    """The points at which the gap had fallen by a visible step, and the last one."""
    points, shown = [], math.inf
    for number, (seconds, _, _, gap) in enumerate(trace, start=1):
        if gap < 0.8 * shown or (number == len(trace) and gap < math.inf):
            label, shown = LABELS.get(solver, solver), gap
            points.append(
                {"problem": problem, "solver": label, "seconds": seconds, "gap": max(gap, 1e-4)}
            )
    return points


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", default=DEFAULT_PROBLEMS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--seeds", type=int, default=3, help="how many, from 0")
    parser.add_argument("--time-limit", type=float, default=30, help="for a problem without one")
    parser.add_argument(
        "--chart", type=Path, help="draw the first seed's gap over time (.svg, .png)"
    )
    options = parser.parse_args()

    print("| Problem | Solver | Cost | Bound | Gap | Worst gap | s to 1% | s to 0.1% | s | MB |")
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    points = []
    for problem in options.problems:
        name, _, limit = problem.partition(":")
        limit, title = float(limit or options.time_limit), Path(name).name
        with tempfile.TemporaryDirectory() as scratch:
            folders = [problem_folder(name, seed, scratch) for seed in range(options.seeds)]
            for solver in options.solvers:
                runs = []
                for seed, folder in enumerate(folders):
                    arguments = HERE / "contestants.py", solver, folder, limit, seed
                    run = run_python(*arguments, patience=1.1 * limit + GRACE_SECONDS)
                    trace = trace_of(run.output, limit)
                    runs.append(figures_of(trace, run.megabytes))
                    points += chart_points(title, solver, trace) if seed == 0 else []
                print_row(title, limit, solver, runs)
    if options.chart:
        draw(points, options.chart)


if __name__ == "__main__":
    main()
