"""How close do the report's estimates come to what re-solving with more capacity really saves?

    python benchmarks/capacity_advice.py [PROBLEM ...] [--seconds 1.5]

With no folders, it uses three generated problems whose cells differ in capacity.
"""

import argparse
from pathlib import Path

import numpy as np

from cacheplan import read_problem, solve
from cacheplan.base import format_cost
from cacheplan.cli.common import print_table
from cacheplan.studies.capacity import RESOURCES, STEP, estimate_savings, scaled
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape

SHAPES = {
    "roomy": Shape(7, 3_000, 30_000, cache=0.06, backhaul=0.025, zipf=0.8),
    "tight": Shape(7, 200, 5_000, cache=0.1, backhaul=0.04, zipf=0.8),
    "heavy-tailed": Shape(7, 1_000, 10_000, cache=0.08, backhaul=0.03, zipf=0.8, size_tail=1.2),
}
HEADER = (
    "problem", "resource", "gap", "estimate", "plan saves",
    "cell ratios", "rank correlation", "first pick",
)  # fmt: skip


def uneven(shape, seed):
    rng = np.random.default_rng(seed)
    problem = generate(shape, seed)
    for resource in RESOURCES:
        problem = scaled(problem, resource, rng.uniform(0.6, 1.4, shape.cells))
    return problem


def ranks(values):
    return np.argsort(np.argsort(values))


def compare(name, problem, seconds):
    """A row for each resource: `STEP` more in all cells at once, and then in each cell alone."""

    def resolve(changed):
        return solve(changed, time_limit=seconds, gap=0, warm_start=first)

    first = solve(problem, time_limit=4 * seconds, gap=0)
    # A warm re-solve gains a little by working longer, so savings are measured from one too.
    control = resolve(problem)
    savings = estimate_savings(problem, first)
    cells = problem.cells.select("cell")
    for resource in RESOURCES:
        own = cells.join(savings.filter(resource=resource), on="cell", maintain_order="left")
        estimate, capacity = own["saving"].to_numpy(), own["capacity"].to_numpy()
        everywhere = resolve(scaled(problem, resource, 1 + STEP))
        alone = [resolve(scaled(problem, resource, 1 + STEP * one)) for one in np.eye(len(cells))]
        real = np.array([control.cost - result.cost for result in alone])
        # Savings that are tiny beside the largest are mostly noise, and decide no purchase.
        matters = estimate > 0.25 * estimate.max()
        ratios = real[matters] / estimate[matters] if matters.any() else np.zeros(1)
        promised, delivered = estimate / capacity, real / capacity
        yield (
            name,
            resource,
            f"{first.gap:.2%}",
            format_cost(estimate.sum(), 3),
            format_cost(control.cost - everywhere.cost, 3),
            f"{ratios.min():.2f} to {ratios.max():.2f}",
            f"{np.corrcoef(ranks(promised), ranks(delivered))[0, 1]:.2f}",
            f"{delivered[promised.argmax()] / delivered.max():.0%}" if real.max() > 0 else "-",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path, metavar="PROBLEM")
    parser.add_argument("--seconds", type=float, default=1.5, help="for each re-solve")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    problems = {folder.name: read_problem(folder) for folder in options.folders} or {
        name: uneven(shape, options.seed) for name, shape in SHAPES.items()
    }
    rows = [row for case in problems.items() for row in compare(*case, options.seconds)]
    print_table([HEADER, *rows], "<<>")


if __name__ == "__main__":
    main()
