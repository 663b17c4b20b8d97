"""The `cacheplan` command: one module a command, for argument handling and printing only.

Command modules import NumPy, Polars and the rest inside their functions, so `--help` stays fast.
"""

import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from cacheplan import __version__
from cacheplan.base import InputError, InvalidPlan, NoPlanFound
from cacheplan.cli import (
    apply,
    backtest,
    check,
    export,
    forecast,
    generate,
    import_logs,
    report,
    reproduce,
    run,
    solve,
    tune,
    varnish_config,
)
from cacheplan.cli.common import note, showing_input_warnings
from cacheplan.cli.options import Command, Commands

app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, dict[str, Callable[..., object]]] = {
    "If you study caching": {
        "generate": generate.generate,
        "solve": solve.solve,
        "check": check.check,
        "report": report.report,
        "export": export.export,
        "reproduce": reproduce.reproduce,
    },
    "If you run a cache": {
        "tune": tune.tune,
        "backtest": backtest.backtest,
        "run": run.run,
        "varnish-config": varnish_config.varnish_config,
        "import": import_logs.import_logs,
        "forecast": forecast.forecast,
        "apply": apply.apply,
    },
}
for _section, _commands in _COMMANDS.items():
    for _name, _function in _commands.items():
        app.command(_name, cls=Command, rich_help_panel=_section)(_function)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cacheplan {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""
    context.with_resource(showing_input_warnings())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, by default with the arguments of this process, and exit with its status."""
    # Our matrices are small, and idle BLAS threads spin on the cores that our own threads need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Libraries make many objects that live for good. Scanning them for cycles, as they load and
    # again at exit, would take a third of a small solve.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not suit the terminal
    try:
        try:
            app(arguments, prog_name="cacheplan")
        finally:
            gc.freeze()
            _flush()
    except InputError as error:
        _fail(str(error), 2)
    except (InvalidPlan, NoPlanFound) as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory; split the problem, or use a larger machine", 1)
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            sys.exit(1)
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}", 1)
    except KeyboardInterrupt:
        sys.exit(130)


def _flush() -> None:
    try:
        print(end="", flush=True)
    except OSError:
        # Python flushes once more as it exits, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        raise


def _fail(message: str, code: int) -> NoReturn:
    with suppress(OSError):
        note(f"error: {message}")
    sys.exit(code)
