"""What long jobs share: how they report progress, and how many cores they may use."""

import os
from collections.abc import Callable

Progress = Callable[[str, float | None], None]  # what is going on, and the share done if known


def silent(text: str, done: float | None) -> None:
    """The `Progress` that shows nothing."""


def usable_cores() -> int:
    """The number of cores that this process may run on, which `taskset` or a container limits."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
