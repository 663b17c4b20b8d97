"""What the commands share: figures go to standard output, all else to standard error."""

import json
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, Protocol

import typer

from cacheplan.base import InputWarning

JsonOption = Annotated[
    bool, typer.Option("--json", help="Print the figures as one JSON object, and nothing else.")
]
PROBLEM_OUTPUT = typer.Option(
    "-o", "--output", metavar="PROBLEM", help="The problem folder to write."
)
ProblemArgument = Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem folder.")]

_SECONDS_BETWEEN_LOG_LINES = 10
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class ShowProgress(Protocol):
    """The `Progress` of a command."""

    def __call__(self, text: str = "", done: float | None = None) -> None:
        """Show `text` beside the title and, if known, the fraction `done`."""


def print_json(figures: dict[str, Any]) -> None:
    print(json.dumps(figures, indent=2, allow_nan=False))


def note(message: str) -> None:
    """Print a line on standard error."""
    if sys.stderr:
        print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


def print_table(rows: Iterable[Sequence[str]], align: str = "<") -> None:
    """Print aligned columns. `align` has a `<` or `>` for each; the last one repeats."""
    for line in table_lines(rows, align):
        print(line)


def table_lines(rows: Iterable[Sequence[str]], align: str) -> Iterator[str]:
    """The lines that `print_table` prints."""
    table = [[printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip_longest(*table, fillvalue="")]
    align = align.ljust(len(widths), align[-1])
    for row in table:
        fields = zip(row, align, widths, strict=False)
        yield "  ".join(f"{text:{side}{width}}" for text, side, width in fields).rstrip()


@contextmanager
def progress(title: str) -> Iterator[ShowProgress]:
    """Show progress as a live line on a terminal, and elsewhere as a line every ten seconds."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield _log_lines(title)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.fields[text]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as display:
        task = display.add_task(title, total=None, text="")

        def show(text: str = "", done: float | None = None) -> None:
            total = None if done is None else 1
            display.update(task, text=printable(text), completed=done, total=total)

        yield show


def _log_lines(title: str) -> ShowProgress:
    last = time.monotonic()

    def show(text: str = "", done: float | None = None) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES:
            last = time.monotonic()
            note(f"{title}{'' if done is None else f' ({done:.0%})'}: {text}".rstrip(": "))

    return show


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot steer the terminal."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


@contextmanager
def showing_input_warnings() -> Iterator[list[str]]:
    """Print the library's warnings about input on standard error, each only once.

    It yields the list of those that have been printed so far.
    """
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
