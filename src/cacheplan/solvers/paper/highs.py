"""Hand a `LinearModel` to HiGHS."""

from pathlib import Path
from typing import Any

import highspy
import numpy as np

from cacheplan.model.errors import InputError
from cacheplan.solvers.paper.linear import LinearModel, names

Highs = Any


def new_highs(**options: bool | int | float | str) -> Highs:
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
        np.ones(variables),
        model.row_lower,
        model.row_upper,
        model.row_start,
        model.column,
        model.value,
        model.integer.astype(np.int32),
    )
    check(status, "load the model")


def write_mps(model: LinearModel, path: Path) -> None:
    """Unscaled, so that a solver's objective is the plan's cost. `path` must end in `.mps`."""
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
