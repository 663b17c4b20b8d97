from .base.errors import InputError as InputError
from .base.errors import InputWarning as InputWarning
from .base.errors import InvalidPlan as InvalidPlan
from .base.errors import NoPlanFound as NoPlanFound
from .folders.problem_folder import read_problem as read_problem
from .folders.problem_folder import write_problem as write_problem
from .folders.result_folder import evaluate as evaluate
from .folders.result_folder import read_result as read_result
from .folders.result_folder import write_result as write_result
from .forecasting.from_logs import forecast as forecast
from .model.evaluation import Evaluation as Evaluation
from .model.problem import Problem as Problem
from .model.result import Result as Result
from .model.staleness import Staleness as Staleness
from .online.policy import Orders as Orders
from .online.policy import Policy as Policy
from .report.pages import write_report as write_report
from .report.reproduction import reproduce as reproduce
from .scenario.importing import import_logs as import_logs
from .solvers.checking import check_bound as check_bound
from .solvers.dispatch import solve as solve
from .studies.backtesting.study import backtest as backtest
from .studies.paper.generator import generate as generate
from .studies.tuning.study import tune as tune

__version__: str
