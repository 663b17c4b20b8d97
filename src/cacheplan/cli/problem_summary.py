"""What `import` and `forecast` print about the problem that they wrote."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cacheplan.base import counted, format_duration, format_price, format_span
from cacheplan.cli.common import print_table, warn

if TYPE_CHECKING:
    from cacheplan.scenario import Imported

_MOST_CELLS_TO_NAME = 8
_MOST_WARNINGS = 20


def print_warnings(imported: "Imported") -> None:
    """Print the warnings about the logs, or the last ones if there are many."""
    warnings = imported.accounting.warnings
    if (hidden := len(warnings) - _MOST_WARNINGS) > 0:
        # Those about single files come first, and those about the whole problem last.
        warnings = [f"{hidden:,} earlier warnings are shown by --json", *warnings[hidden:]]
    for warning in warnings:
        warn(warning)


def problem_figures(imported: "Imported", table_warnings: list[str]) -> dict[str, Any]:
    """What `--json` prints about a problem that was made from logs."""
    arrays = imported.problem.arrays
    return imported.accounting.summary() | {
        "cells": len(arrays.cell_names),
        "contents": len(arrays.size),
        "request_rows": len(arrays.request_count),
        **imported.config.summary(),
        "assumed": imported.assumed,
        "warnings": [*table_warnings, *imported.accounting.warnings],
    }


def print_problem(imported: "Imported", output: Path, more: Iterable[tuple[str, str]]) -> None:
    """Print a problem's shape, the rows `more`, and what was assumed."""
    from cacheplan.logs import printable

    print_table([("problem", printable(output)), *_description(imported), *more])
    if imported.assumed:
        print("\nAssumed:", *imported.assumed, sep="\n  ")


def _description(imported: "Imported") -> list[tuple[str, str]]:
    from cacheplan.base import format_amount, format_time

    config, arrays, limits = (
        imported.config,
        imported.problem.arrays,
        imported.problem.limits_and_prices,
    )

    def size(amount: float) -> str:
        return format_amount(amount, imported.in_bytes)

    cells = arrays.cell_names
    names = f" ({', '.join(cells)})" if len(cells) <= _MOST_CELLS_TO_NAME else ""
    cache, backhaul = (format_span(values.max(axis=1), size) for values in limits[:2])
    length = format_duration(config.slot_seconds)
    rows = [
        ("slots", f"{config.slots:,} of {length}, from {format_time(config.start)}"),
        ("cells", f"{len(cells):,}{names}; each holds {cache} and fetches {backhaul} a slot"),
    ]
    if closed := int((~limits.backhaul_capacity.any(axis=0)).sum()):
        rows.append(("fetches", f"allowed in {counted(config.slots - closed, 'slot')}"))
    if config.prices_given:
        miss, fetch = (
            format_span(values, format_price)
            for values in (limits.cloud_price, limits.update_price)
        )
        rows.append(("prices", f"a miss costs {miss}, and a planned fetch {fetch}"))
    total = f", {size(arrays.size.sum())} in all" if imported.in_bytes else ""
    return [*rows, ("contents", f"{len(arrays.size):,}{total}")]
