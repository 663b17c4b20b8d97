"""`reproduce`: the paper's experiments, as tables and figures in a folder."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import polars as pl

from cacheplan.base import Progress, silent, warn_of_input
from cacheplan.folders import atomic_folder, check_writable, refuse_to_overwrite, write_csv
from cacheplan.report.paper_charts import FORMATS, write_charts
from cacheplan.solvers import ONLINE_METHODS
from cacheplan.studies import (
    ONLINE,
    OwnMethod,
    checked_methods,
    chosen_experiments,
    journal_name,
    run_study,
)
from cacheplan.tables import StrPath


def reproduce(
    output: StrPath,
    *,
    quick: bool = False,
    only: str | Iterable[str] | None = None,
    methods: Mapping[str, OwnMethod] | None = None,
    progress: Progress | None = None,
) -> dict[str, pl.DataFrame]:
    """Run the paper's experiments, and write their tables and figures.

    Finished runs of the built-in methods are kept in `output` and are not repeated, so a study
    that was stopped goes on where it left off. Your own methods always run again.

    Args:
        output: The folder to write.
        quick: Whether to use fewer seeds and points, and shorter time limits.
        only: The experiments to run, out of `"by_contents"`, `"by_requests"`, `"by_backhaul"`,
            `"rounding"`, `"multi_cell"` and `"online"`. The default is all of them.
        methods: Your own methods, by name. Each is a function from a `Problem` to a plan, or a
            `Policy`, which is copied for each run.
        progress: A function that is called before each run, with its name and the share done.

    Returns:
        A data frame for each experiment, by name, with a row for each setting and method.

    Raises:
        InputError: An experiment is unknown, one of `methods` is not usable, or `output` cannot
            be written without overwriting other files.

    Example:
        >>> methods = {"cache nothing": lambda problem: []}
        >>> tables = cacheplan.reproduce("study", quick=True, only="by_backhaul", methods=methods)
        >>> "cache nothing" in tables["by_backhaul"]["method"]
        True
    """
    folder, own = Path(output), checked_methods(methods or {})
    plan = chosen_experiments(quick, only, list(own))
    files = {name: [f"{name}.{kind}" for kind in ("csv", *FORMATS)] for name in plan}
    names = [file for name in plan for file in files[name]]
    ours = [file for name in plan for file in files[name] if (folder / journal_name(name)).exists()]
    check_writable(folder, folder=True)
    refuse_to_overwrite(folder, names, ours)
    for name in ONLINE_METHODS:
        if name in own and ONLINE in plan:
            warn_of_input(f"your method {name!r} takes the place of the built-in one of that name")

    tables = run_study(plan, folder, own, progress or silent)
    with atomic_folder(folder, lambda _: names) as scratch:
        for name, table in tables.items():
            write_csv(table, scratch / f"{name}.csv")
            if late := table.filter(table["method"] != "auto")["timed_out"].sum():
                warn_of_input(f"{name}: the paper's methods ran out of time in {late} of the runs")
        write_charts(tables, scratch, own)
    return tables
