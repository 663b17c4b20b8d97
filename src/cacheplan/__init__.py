"""Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

__all__ = [
    "Evaluation",
    "InputError",
    "InvalidPlan",
    "NoPlanFound",
    "Problem",
    "Result",
    "Staleness",
    "evaluate",
    "read_problem",
    "read_result",
    "solve",
    "write_problem",
    "write_result",
]

if TYPE_CHECKING:
    from cacheplan.files.problem_folder import read_problem, write_problem
    from cacheplan.files.result_folder import read_result, write_result
    from cacheplan.model.errors import InputError, InvalidPlan, NoPlanFound
    from cacheplan.model.evaluation import Evaluation, evaluate
    from cacheplan.model.problem import Problem
    from cacheplan.model.result import Result
    from cacheplan.model.staleness import Staleness
    from cacheplan.solvers.dispatch import solve

# Names load on first use, so that `cacheplan --help` pays for neither NumPy nor Polars.
_HOMES = {
    "Evaluation": "model.evaluation",
    "InputError": "model.errors",
    "InvalidPlan": "model.errors",
    "NoPlanFound": "model.errors",
    "Problem": "model.problem",
    "Result": "model.result",
    "Staleness": "model.staleness",
    "evaluate": "model.evaluation",
    "read_problem": "files.problem_folder",
    "read_result": "files.result_folder",
    "solve": "solvers.dispatch",
    "write_problem": "files.problem_folder",
    "write_result": "files.result_folder",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cacheplan' has no attribute {name!r}")
    return getattr(import_module(f"cacheplan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
