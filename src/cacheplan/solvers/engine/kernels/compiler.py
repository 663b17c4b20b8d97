"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from cacheplan.solvers.kernel_cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so Numba's reference counts (`_nrt`) would only cost atomic operations
# that make threads wait for each other. No `fastmath`: infinite prices are in real use.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# One integer type for all arithmetic: Numba compiles a function again for each new type or
# literal that it is called with, and turns a mix of signed and unsigned into a float.
index = cast(Callable[[Any], int], np.int64)
INTEGER, REAL = numba.int64, numba.float64


def vector(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))[::1]


def matrix(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))[:, ::1]


def cube(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))[:, :, ::1]


def kernel(*argument_types: Any) -> Callable[[Function], Function]:
    """An entry point from Python: compiled for these types alone, on import, and cached.

    So a kernel stands below the steps that it calls.
    """

    def compile_now(function: Function) -> Function:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            return cast(Function, numba.njit([argument_types], cache=True, **_OPTIONS)(function))
        finally:
            numba.config.CACHE_DIR = previous

    return compile_now


def step(function: Function) -> Function:
    """A part of a kernel, compiled into its callers."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )


def view(function: Function) -> Function:
    """A step that returns a slice. Without reference counts, Numba allows that only inline."""
    return cast(Function, numba.njit(inline="always")(function))
