"""`cacheplan reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cacheplan.base import format_duration, format_share
from cacheplan.cli.common import JsonOption, note, print_json, print_table, progress

if TYPE_CHECKING:
    import polars as pl


def reproduce(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FOLDER", help="The folder to write.")
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer seeds and points: under two minutes.")
    ] = False,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Run just this experiment: by_contents, by_requests, by_backhaul, rounding, "
            "multi_cell or online. Repeat for more.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run the paper's experiments, and chart the results.

    After an interruption, the same command goes on from the last finished run.
    """
    from cacheplan.report import reproduce as run_reproduce
    from cacheplan.solvers import FIRST_RUN_NOTE, must_compile

    if must_compile():
        note(FIRST_RUN_NOTE)
    try:
        with progress("Reproducing") as show:
            tables = run_reproduce(output, quick=quick, only=only, progress=show)
    except KeyboardInterrupt:
        note("Interrupted. Finished runs are saved: give the same command to go on.")
        raise
    if as_json:
        print_json({name: table.to_dicts() for name, table in tables.items()})
    else:
        _print_tables(tables)
        print(f"Wrote {', '.join(tables)} and every run to {output}")


def _print_tables(tables: "dict[str, pl.DataFrame]") -> None:
    def figures(row: dict[str, Any]) -> list[str]:
        seconds = "-" if row["seconds"] is None else format_duration(row["seconds"])
        gaps = (format_share(row[name], 2) for name in ("mean_gap", "worst_gap"))
        return [row["method"], str(row["seeds"]), format_share(row["feasible"], 0), *gaps, seconds]

    header = ["method", "seeds", "feasible", "mean gap", "worst gap", "time"]
    if "rounding" in tables:
        print("Rounding. Gaps are over the optimum on 3 cells, and over the LP bound on 7.\n")
        rows = [
            [str(row["cells"]), format_share(row["backhaul"], 0), *figures(row)]
            for row in tables["rounding"].to_dicts()
        ]
        print_table([["cells", "backhaul", *header], *rows], ">><>")
        print()
    if "multi_cell" in tables:
        print("Multi-cell requests, on 7 cells.\n")
        rows = [
            [format_share(row["multi_cell"], 0), f"{row['triple_ratio']:.2g}", *figures(row)]
            for row in tables["multi_cell"].to_dicts()
        ]
        print_table([["share", "triples per pair", *header], *rows], ">><>")
        print()
    if "online" in tables:
        print("Online methods, on 7 cells. Gaps are over the bound that knows the future.\n")
        rows = [
            [format_share(row["backhaul"], 0), str(row["slack"]), *figures(row)]
            for row in tables["online"].to_dicts()
        ]
        print_table([["backhaul", "slack", *header], *rows], ">><>")
        print()
