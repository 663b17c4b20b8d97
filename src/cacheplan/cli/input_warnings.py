"""The library's warnings about input, as lines on standard error."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cacheplan.base import InputWarning
from cacheplan.cli.common import warn


@contextmanager
def showing_input_warnings() -> Iterator[list[str]]:
    """Each is shown once, however often its table is read. Gives those shown so far."""
    shown: list[str] = []
    with warnings.catch_warnings(action="always", category=InputWarning):
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if category is not InputWarning:
                show_other(message, category, *rest, **more)
            elif str(message) not in shown:
                shown.append(str(message))
                warn(str(message))

        warnings.showwarning = show
        yield shown
