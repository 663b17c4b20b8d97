"""The `cacheplan` command: one module a command, for argument handling and printing only.

Command modules import NumPy, Polars and the rest inside their functions, so `--help` stays fast.
"""

import sys
from typing import Annotated

import typer

from cacheplan import __version__
from cacheplan.cli import apply, import_logs, report, solve, varnish_config
from cacheplan.model.errors import InputError, InvalidPlan, NoPlanFound

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("solve")(solve.solve)
app.command("import")(import_logs.import_logs)
app.command("report")(report.report)
app.command("varnish-config")(varnish_config.varnish_config)
app.command("apply")(apply.apply)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cacheplan {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Plan what edge caches fetch, refresh and drop, with a proven bound on the best cost."""


def main() -> None:
    try:
        app(prog_name="cacheplan")
    except (InputError, InvalidPlan, NoPlanFound) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
