"""Load a `LinearModel` into HiGHS, or write it as an MPS file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import highspy
import numpy as np

from cacheplan.base import InputError
from cacheplan.folders import check_ending
from cacheplan.solvers.exact.linear import LinearModel, names

Highs = Any
# Solvers take a difference of 1e-6 for none, and a cost of 1e20 for an infinite one.
_LEAST_COST, _MOST_COST = 1e-2, 1e15


def new_highs(**options: bool | int | float | str) -> Highs:
    """A silent HiGHS instance with these options."""
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        check(highs.setOptionValue(name, value), f"set {name} to {value}")
    return highs


def check(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError(f"HiGHS failed to {action}")


def load(highs: Highs, model: LinearModel) -> None:
    variables = len(model.cost)
    status = highs.passModel(
        variables,
        len(model.row_upper),
        len(model.value),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        model.offset,
        model.cost,
        np.zeros(variables),
        model.upper,
        model.row_lower,
        model.row_upper,
        model.row_start,
        model.column,
        model.value,
        model.integer.astype(np.int32),
    )
    check(status, "load the model")


def write_mps(model: LinearModel, path: Path) -> float:
    """Write the model to `path`, which must end in `.mps`. Returns the factor on its costs.

    That is 1, so that a solver's objective is the plan's cost, unless the costs are so small or so
    large that a solver's tolerances would swallow them. Then it is a power of ten.
    """
    scale = _objective_scale(model)
    model = replace(model, cost=model.cost * scale, offset=model.offset * scale)
    least = 1e-12
    if np.any(np.abs(model.value) <= least):
        raise InputError(f"a size is {least:g} or less, which solvers drop; use a smaller unit")
    highs = new_highs(
        small_matrix_value=least,
        large_matrix_value=np.inf,
        infinite_cost=np.inf,
        infinite_bound=np.inf,
    )
    load(highs, model)
    if not len(model.cost):
        # Without a variable, solvers report 0 instead of the constant cost.
        highs.addVar(0, 0)
        highs.passColName(0, "unused")
    for column, name in enumerate(names(model.variable_labels)):
        highs.passColName(column, name)
    for row, name in enumerate(names(model.row_labels)):
        highs.passRowName(row, name)
    check(highs.writeModel(str(path)), f"write {path}")
    check_ending(path, b"ENDATA")
    return scale


def _objective_scale(model: LinearModel) -> float:
    costs = np.abs(model.cost[model.cost != 0])
    if not len(costs):
        return 1.0
    small, large = np.quantile(costs, 0.1), costs.max()
    if small >= _LEAST_COST and large <= _MOST_COST:
        return 1.0
    return 10.0 ** min(-math.floor(math.log10(small)), math.floor(math.log10(_MOST_COST / large)))
