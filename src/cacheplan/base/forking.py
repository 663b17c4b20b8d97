"""Fail at once in a forked process, where Polars would wait for ever for its parent's threads."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_POLARS_WORKER = re.compile(r"polars-\d|async-executor")
_has_worked = _parent_has_workers = _is_stranded = False


def refuse_after_fork() -> None:
    """Raise a `RuntimeError` if this process was forked after Polars had started its threads."""
    global _has_worked
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after its parent had used Polars, which would hang here. "
            'Start workers with spawn: multiprocessing.get_context("spawn").Pool(), or '
            'context="spawn" for Gymnasium\'s AsyncVectorEnv'
        )
    _has_worked = True


def fork_guarded(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`function`, which first calls `refuse_after_fork`."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        refuse_after_fork()
        return function(*arguments, **keywords)

    return guarded


def _before_fork() -> None:
    global _parent_has_workers
    if sys.platform != "linux":  # Threads cannot be listed, so any earlier call counts.
        _parent_has_workers = _has_worked
        return
    _parent_has_workers = False
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # The thread has just ended.
            _parent_has_workers |= bool(_POLARS_WORKER.match(name.read_text(errors="replace")))


def _in_child() -> None:
    global _is_stranded
    _is_stranded |= _parent_has_workers


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
