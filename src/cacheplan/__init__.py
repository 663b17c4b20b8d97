"""Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""

from functools import cache
from importlib import import_module
from types import FunctionType

import lazy_loader

from cacheplan.base import fork_guarded

__version__ = "1.1.0"

# Here and in each package, `__init__.pyi` lists the names that others may import. They load on
# first use, so that `cacheplan --help` pays for neither NumPy nor Polars.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Load a public name, guarded against a forked process in which it would hang."""
    found = _load(name)
    _guard_methods()
    if name == "tune":
        tuning = import_module("cacheplan.studies").Tuning
        tuning.summary = fork_guarded(tuning.summary)
    if isinstance(found, FunctionType):
        found = fork_guarded(found)
        found.__module__ = __name__  # where pickle looks for it
    globals()[name] = found
    return found


@cache
def _guard_methods() -> None:
    """Guard the methods that need Polars' threads. Unpickling needs none, and must not fail."""
    problem, result, evaluation = map(_load, ("Problem", "Result", "Evaluation"))
    problem.__init__ = fork_guarded(problem.__init__)
    result.summary = fork_guarded(result.summary)
    evaluation.loads = property(fork_guarded(evaluation.loads.fget))
