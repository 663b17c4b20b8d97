"""`cacheplan reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cacheplan.cli.common import JsonOption, note, print_json, print_table, progress, warn
from cacheplan.files.units import format_duration, format_share

if TYPE_CHECKING:
    import polars as pl

    from cacheplan.studies.paper.experiments import Run


def reproduce(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FOLDER", help="The folder to write.")
    ],
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer seeds and points: under two minutes.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Run the paper's experiments, and chart the results.

    After an interruption, the same command goes on from the last finished run.
    """
    from cacheplan.files.writing import check_writable, refuse_to_overwrite, write_csv
    from cacheplan.report.paper_charts import FORMATS, write_charts
    from cacheplan.studies.paper.experiments import experiments
    from cacheplan.studies.paper.journal import JOURNAL

    plan = experiments(quick)
    names = [f"{name}.{kind}" for name in plan for kind in ("csv", *FORMATS)]
    check_writable(output, folder=True)
    refuse_to_overwrite(output, names, names if (output / JOURNAL).exists() else ())

    tables = _run(plan, output)
    for name, table in tables.items():
        write_csv(table, output / f"{name}.csv")
        if late := table.filter(table["method"] != "auto")["timed_out"].sum():
            warn(f"{name}: the paper's methods ran out of time in {late} of the runs")
    write_charts(tables, output)
    if as_json:
        print_json({name: table.to_dicts() for name, table in tables.items()})
    else:
        _print_tables(tables)
        print(f"\nWrote three figures, five tables and every run to {output}")


def _run(plan: "dict[str, list[Run]]", output: Path) -> "dict[str, pl.DataFrame]":
    from cacheplan.solvers.kernel_cache import must_compile
    from cacheplan.studies.paper.study import run_study

    if must_compile():
        note("First run: compiling the solver. Later runs start at once.")
    try:
        with progress("Reproducing") as show:

            def on_run(run: "Run", done: int, total: int) -> None:
                what = f"{run.method} on {run.shape.cells} cells"
                show(f"run {done + 1:,} of {total:,}, {what}", done / total)

            return run_study(plan, output, on_run)
    except KeyboardInterrupt:
        note("Interrupted. Finished runs are saved: give the same command to go on.")
        raise


def _print_tables(tables: "dict[str, pl.DataFrame]") -> None:
    def figures(row: dict[str, Any]) -> list[str]:
        seconds = "-" if row["seconds"] is None else format_duration(row["seconds"])
        gaps = (format_share(row[name], 2) for name in ("mean_gap", "worst_gap"))
        return [row["method"], str(row["seeds"]), format_share(row["feasible"], 0), *gaps, seconds]

    header = ["method", "seeds", "feasible", "mean gap", "worst gap", "time"]
    print("Rounding. Gaps are over the optimum on 3 cells, and over the LP bound on 7.\n")
    rows = [
        [str(row["cells"]), format_share(row["backhaul"], 0), *figures(row)]
        for row in tables["rounding"].to_dicts()
    ]
    print_table([["cells", "backhaul", *header], *rows], ">><>")
    print("\nMulti-cell requests, on 7 cells.\n")
    rows = [
        [format_share(row["multi_cell"], 0), f"{row['triple_ratio']:.2g}", *figures(row)]
        for row in tables["multi_cell"].to_dicts()
    ]
    print_table([["share", "triples per pair", *header], *rows], ">><>")
