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


def print_warnings(made: "Imported") -> None:
    warnings = made.accounting.warnings
    if (hidden := len(warnings) - _MOST_WARNINGS) > 0:
        # Those about single files come first, and those about the whole problem last.
        warnings = [f"{hidden:,} earlier warnings are shown by --json", *warnings[hidden:]]
    for warning in warnings:
        warn(warning)


def problem_figures(made: "Imported", table_warnings: list[str]) -> dict[str, Any]:
    arrays = made.problem.arrays
    return made.accounting.summary() | {
        "cells": len(arrays.cell_names),
        "contents": len(arrays.size),
        "request_rows": len(arrays.request_count),
        **made.config.summary(),
        "assumed": made.assumed,
        "warnings": [*table_warnings, *made.accounting.warnings],
    }


def print_problem(made: "Imported", output: Path, more: Iterable[tuple[str, str]]) -> None:
    from cacheplan.logs import printable

    print_table([("problem", printable(output)), *_description(made), *more])
    if made.assumed:
        print("\nAssumed:", *made.assumed, sep="\n  ")


def _description(made: "Imported") -> list[tuple[str, str]]:
    from cacheplan.base import format_time
    from cacheplan.scenario import format_amount

    settled, arrays, terms = made.config, made.problem.arrays, made.problem.limits_and_prices

    def size(amount: float) -> str:
        return format_amount(amount, made.in_bytes)

    cells = arrays.cell_names
    names = f" ({', '.join(cells)})" if len(cells) <= _MOST_CELLS_TO_NAME else ""
    cache, backhaul = (format_span(term.max(axis=1), size) for term in terms[:2])
    length = format_duration(settled.slot_seconds)
    rows = [
        ("slots", f"{settled.slots:,} of {length}, from {format_time(settled.start)}"),
        ("cells", f"{len(cells):,}{names}; each holds {cache} and fetches {backhaul} a slot"),
    ]
    if closed := int((~terms.backhaul_capacity.any(axis=0)).sum()):
        rows.append(("fetches", f"allowed in {counted(settled.slots - closed, 'slot')}"))
    if settled.prices_given:
        miss, fetch = (
            format_span(term, format_price) for term in (terms.cloud_price, terms.update_price)
        )
        rows.append(("prices", f"a miss costs {miss}, and a planned fetch {fetch}"))
    total = f", {size(arrays.size.sum())} in all" if made.in_bytes else ""
    return [*rows, ("contents", f"{len(arrays.size):,}{total}")]
