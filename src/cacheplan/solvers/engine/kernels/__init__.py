"""The engine's compiled loops, which release the GIL, allocate nothing and work on flat records.

Modules load on first use, so that a cluster's master never has to import Numba.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from cacheplan.base import is_compiled

FIRST_RUN_NOTE = (
    "First run: compiling the solver, which takes about 30 s. Later runs start at once."
)

__all__ = ["best_response", "knapsack", "lagrangian", "layout", "repacking", "sharing", "workspace"]

if TYPE_CHECKING:
    from cacheplan.solvers.engine.kernels import (
        best_response,
        knapsack,
        lagrangian,
        layout,
        repacking,
        sharing,
        workspace,
    )


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")


def load() -> None:
    """Read the engine's kernels from their cache, or compile them."""
    for name in __all__:
        __getattr__(name)


def must_compile(method: str = "auto") -> bool:
    """Whether this is the method's first run, which takes some seconds longer."""
    module = {"auto": "repacking", "ilp": "repacking", "pba": "layout"}.get(method, "pricing")
    return not is_compiled(Path(__file__).parent, module)
