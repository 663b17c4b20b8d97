"""Fail at once in a forked process, where Polars would wait for ever for its parent's threads."""

import os
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from types import FunctionType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_POLARS_WORKER = re.compile(r"polars-\d|async-executor")
_THREADS = Path("/proc/self/task")
_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
_polars_came_first = "polars" in sys.modules
_has_worked = _parent_has_workers = _is_stranded = False


def _refuse_after_fork() -> None:
    """Raise a `RuntimeError` if this process was forked after Polars had started its threads."""
    global _has_worked, _is_stranded
    if _polars_came_first and not _has_worked:
        _is_stranded |= _lost_workers_before_import()
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after its parent had used Polars, which would hang here. "
            'Start workers with spawn: multiprocessing.get_context("spawn").Pool(), or '
            'context="spawn" for Gymnasium\'s AsyncVectorEnv'
        )
    _has_worked = True


def fork_guarded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make `function` raise, in a forked process in which it would hang."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        _refuse_after_fork()
        return function(*arguments, **keywords)

    return guarded


def with_fork_guards(load: Callable[[str], object], package: str) -> Callable[[str], object]:
    """A package's lazy `__getattr__`, changed so that its functions come `fork_guarded`."""

    def load_guarded(name: str) -> object:
        found = load(name)
        if isinstance(found, FunctionType):
            found = fork_guarded(found)
            found.__module__ = package  # where pickle looks for it
        setattr(sys.modules[package], name, found)  # `load` may have left it there unguarded.
        return found

    return load_guarded


def _lost_workers_before_import() -> bool:
    """Whether Polars lost its threads in a fork that came before this module could watch for it."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except OSError:  # not Linux
        return False
    if not flags & _FORKED_WITHOUT_EXEC:
        return False
    # Asking starts the workers, unless Polars believes that they are running.
    workers: int = sys.modules["polars"].thread_pool_size()
    return len(list(_THREADS.iterdir())) - threading.active_count() < workers


def _before_fork() -> None:
    global _parent_has_workers
    if sys.platform != "linux":  # Threads cannot be listed, so any earlier call counts.
        _parent_has_workers = _has_worked
        return
    _parent_has_workers = False
    for name in _THREADS.glob("*/comm"):
        with suppress(OSError):  # The thread has just ended.
            _parent_has_workers |= bool(_POLARS_WORKER.match(name.read_text(errors="replace")))


def _in_child() -> None:
    global _is_stranded
    _is_stranded |= _parent_has_workers


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
