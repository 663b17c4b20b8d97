"""The engine's compiled loops, which release the GIL, allocate nothing and work on flat records.

Modules load on first use, so that a cluster's master never has to import Numba.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from cacheplan.base import is_compiled, usable_cores

FIRST_RUN_NOTE = (
    "First run: compiling the solver, which takes about 15 s. Later runs start at once."
)
_PATIENCE = 60  # seconds, for a child that should end at about the same time as its parent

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
    """Read the engine's kernels from their cache, or compile them, on two cores if possible."""
    if must_compile() and usable_cores() > 1:
        with _compiling_beside("repacking"):
            for name in ("layout", "lagrangian", "knapsack"):
                __getattr__(name)
    for name in __all__:
        __getattr__(name)


@contextmanager
def _compiling_beside(module: str) -> Iterator[None]:
    """Have a child process compile `module` into the cache. If it fails, that only costs time."""
    command = [sys.executable, "-P", "-c", f"import {__name__}.{module}"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = None
    if sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            nowhere = subprocess.DEVNULL
            child = subprocess.Popen(
                command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=environment
            )
    try:
        yield
        if child:
            with suppress(subprocess.TimeoutExpired):
                child.wait(_PATIENCE)
    finally:
        if child:
            child.kill()
            child.wait()


def must_compile(method: str = "auto") -> bool:
    """Whether this is the method's first run, which takes some seconds longer."""
    module = {"auto": "repacking", "ilp": "repacking", "pba": "layout"}.get(method, "pricing")
    return not is_compiled(Path(__file__).parent, module)
