"""Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"

__all__ = [
    "Evaluation",
    "InputError",
    "InputWarning",
    "InvalidPlan",
    "NoPlanFound",
    "Orders",
    "Policy",
    "Problem",
    "Result",
    "Staleness",
    "backtest",
    "check_bound",
    "evaluate",
    "forecast",
    "generate",
    "import_logs",
    "read_problem",
    "read_result",
    "reproduce",
    "solve",
    "tune",
    "write_problem",
    "write_report",
    "write_result",
]

if TYPE_CHECKING:
    from cacheplan.files.plans import evaluate
    from cacheplan.files.problem_folder import read_problem, write_problem
    from cacheplan.files.result_folder import read_result, write_result
    from cacheplan.forecasting.from_logs import forecast
    from cacheplan.logs.problem.importing import import_logs
    from cacheplan.model.errors import InputError, InputWarning, InvalidPlan, NoPlanFound
    from cacheplan.model.evaluation import Evaluation
    from cacheplan.model.problem import Problem
    from cacheplan.model.result import Result
    from cacheplan.model.staleness import Staleness
    from cacheplan.policies.interface import Orders, Policy
    from cacheplan.report.pages import write_report
    from cacheplan.report.reproduction import reproduce
    from cacheplan.solvers.checking import check_bound
    from cacheplan.solvers.dispatch import solve
    from cacheplan.studies.backtest.study import backtest
    from cacheplan.studies.paper.generator import generate
    from cacheplan.studies.tune.study import tune

# Names load on first use, so that `cacheplan --help` pays for neither NumPy nor Polars.
_HOMES = {
    "Evaluation": "model.evaluation",
    "InputError": "model.errors",
    "InputWarning": "model.errors",
    "InvalidPlan": "model.errors",
    "NoPlanFound": "model.errors",
    "Orders": "policies.interface",
    "Policy": "policies.interface",
    "Problem": "model.problem",
    "Result": "model.result",
    "Staleness": "model.staleness",
    "backtest": "studies.backtest.study",
    "check_bound": "solvers.checking",
    "evaluate": "files.plans",
    "forecast": "forecasting.from_logs",
    "generate": "studies.paper.generator",
    "import_logs": "logs.problem.importing",
    "read_problem": "files.problem_folder",
    "read_result": "files.result_folder",
    "reproduce": "report.reproduction",
    "solve": "solvers.dispatch",
    "tune": "studies.tune.study",
    "write_problem": "files.problem_folder",
    "write_report": "report.pages",
    "write_result": "files.result_folder",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cacheplan' has no attribute {name!r}")
    return getattr(import_module(f"cacheplan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
