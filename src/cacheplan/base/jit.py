"""Decorators that compile kernels with Numba, and the types of their arguments."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from cacheplan.base.kernel_cache import caching

Function = TypeVar("Function", bound=Callable[..., Any])
Records = Any  # a NumPy array of records, whose fields Numba reads as attributes

# Kernels never allocate, so Numba's reference counts (`_nrt`) would only cost atomic operations
# that make threads wait for each other. No `fastmath`: infinite prices are in real use.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# One integer type for all arithmetic: Numba compiles a function again for each new type or
# literal that it is called with, and turns a mix of signed and unsigned into a float.
as_int64 = cast(Callable[[Any], int], np.int64)
as_bool = cast(Callable[[Any], bool], np.bool_)
INTEGER, REAL = numba.int64, numba.float64


def vector(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))[::1]


def matrix(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))[:, ::1]


def cube(dtype: Any) -> Any:
    return numba.from_dtype(np.dtype(dtype))[:, :, ::1]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on its first call, and cache it on disk."""
    return _cached(function, None)


def typed_kernel(*argument_types: Any) -> Callable[[Function], Function]:
    """Compile a function that Python calls, on import and for these types alone, and cache it.

    The steps that it calls must therefore be defined above it.
    """
    return lambda function: _cached(function, [argument_types])


def kernel_step(function: Function) -> Function:
    """Compile a part of a kernel into each of its callers."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )


def large_kernel_step(function: Function) -> Function:
    """Compile a large part of a kernel once, however many callers it has."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def slice_step(function: Function) -> Function:
    """Compile a step that returns a slice, which Numba allows only inline without `_nrt`."""
    return cast(Function, numba.njit(inline="always")(function))


def _cached(function: Function, signatures: list[Any] | None) -> Function:
    with caching(Path(inspect.getfile(function)).parent):
        return cast(Function, numba.njit(signatures, cache=True, **_OPTIONS)(function))
