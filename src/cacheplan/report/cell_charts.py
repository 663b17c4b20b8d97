"""Charts of cells over time, and the compact tables that page.js feeds them.

Marks refer to cells, contents and columns by position. Names are looked up in parameters, so
they are only ever values: never part of an expression, a field name or a scale's domain.
"""

from itertools import takewhile
from typing import Any

import altair as alt
import numpy as np
from numpy.typing import NDArray

from cacheplan.base import UNLIMITED, Floats
from cacheplan.model import Evaluation, Problem
from cacheplan.report import theme
from cacheplan.report.charts import time_axis
from cacheplan.report.grid import CopyTimeline, Grid
from cacheplan.report.labels import Labels
from cacheplan.report.service import AgeBands
from cacheplan.studies import Resource

_LONGEST_NAME = 300  # so that 5,000 signed URLs cannot swell the page
_NO_LIMIT = UNLIMITED / 2  # the margin allows for rounding
_WHEN = alt.Tooltip("when:N", title="When")


def shared_data(
    problem: Problem,
    evaluation: Evaluation,
    grid: Grid,
    timelines: list[CopyTimeline],
    bands: AgeBands,
    labels: Labels,
) -> dict[str, Any]:
    """Parameters and tables for all charts, and those that change with the chosen cell."""
    arrays = problem.arrays
    cache = grid.peaks(evaluation.cache_load)
    lasts = [min(first + grid.span, grid.slots) - 1 for first in grid.starts]
    parameters = {
        **_names("cellNames", arrays.cell_names.gather(grid.cells).to_list()),
        "cacheLimits": _limits(evaluation.cache_capacity, evaluation, grid),
        "backhaulLimits": _limits(evaluation.backhaul_capacity, evaluation, grid),
        "whens": list(map(labels.when, grid.starts, lasts)),
    }
    loads = _table(cache=cache, backhaul=grid.peaks(evaluation.backhaul_load))
    cells = [
        {
            "parameters": {
                **_names("contents", arrays.content_names.gather(timeline.contents).to_list()),
                "sizes": [labels.size(size) for size in arrays.size[timeline.contents]],
            },
            "tables": {
                "timeline": _table(
                    age=timeline.age,
                    band=bands.band(timeline.age),
                    fetches=timeline.fetches,
                    requests=timeline.requests,
                )
            },
        }
        for timeline in timelines
    ]
    return {"parameters": parameters, "tables": {"loads": loads}, "cells": cells}


def _limits(capacity: Floats, evaluation: Evaluation, grid: Grid) -> list[list[float]]:
    """A limit by cell and column. A limit that never changes has one value for all columns."""
    peaks = grid.peaks(np.broadcast_to(capacity, evaluation.cache_load.shape))
    return _table(limit=peaks[:, : capacity.shape[1]])["limit"]


def use_map(resource: Resource, grid: Grid, labels: Labels) -> alt.TopLevelMixin:
    """Every cell's use of `resource`, as a share of its limit. The chosen cell is outlined."""
    row_height = min(26, max(3, 420 // max(1, len(grid.cells))))
    axis = _name_axis("cellNames", "Cell", share_of_width=0.25)
    base = _loads(resource, labels).encode(y=alt.Y("row:O", axis=axis))
    legend = alt.Legend(
        title="Share of the limit", format=".0%", gradientLength=120, gradientThickness=9,
        titleOrient="left", values=[0, 0.5, 1], offset=8,
    )  # fmt: skip
    seams = 0 if len(grid.starts) > 48 else 1 if row_height >= 14 else 0.15
    squares = base.mark_rect(
        aria=False, cursor="pointer", stroke="white", strokeWidth=1, strokeOpacity=seams
    ).encode(
        x=time_axis(grid.starts, labels),
        color=alt.when("datum.limit > 0")
        .then(alt.Color("share:Q", scale=alt.Scale(domain=[0, 1]), legend=legend))
        .otherwise(alt.value(theme.CLOSED)),
        tooltip=_load_tooltip(resource),
    )
    outline = base.transform_filter("datum.row === cell && datum.column === 0").mark_rect(
        aria=False, filled=False, stroke=theme.ORANGE, strokeWidth=2
    )
    chart = alt.layer(squares, outline).properties(height=alt.Step(row_height))
    return _with_parameters(chart, "cell", "cellNames", "cellNamesTail", f"{resource}Limits")


def cell_use(
    resource: Resource, grid: Grid, labels: Labels, limit_varies: bool
) -> alt.TopLevelMixin:
    """The chosen cell's use of `resource`, under a line at its limit."""
    base = _loads(resource, labels).transform_filter("datum.row === cell")
    title = "Size held" if resource == "cache" else "Size fetched"
    axis = alt.Axis(title=title, labelExpr=labels.size_expression("datum.value"), tickCount=4)
    bars = base.mark_bar(aria=False, color=theme.AMOUNT_RAMP[3]).encode(
        x=time_axis(grid.starts, labels),
        y=alt.Y(f"{resource}:Q", axis=axis, scale=alt.Scale(nice=False)),
        tooltip=_load_tooltip(resource),
    )
    style: dict[str, Any] = {"color": theme.VERMILION, "strokeWidth": 1.5}
    # A cell with no limit in any slot keeps its line, hidden: Vega warns of a layer without data.
    base = (
        base.transform_joinaggregate(least="min(limit)")
        .transform_calculate(hidden=f"datum.least >= {_NO_LIMIT}")
        .transform_filter(f"datum.hidden || datum.limit < {_NO_LIMIT}")
        .transform_calculate(limit="datum.hidden ? 0 : datum.limit")
        .encode(opacity=alt.when("datum.hidden").then(alt.value(0)).otherwise(alt.value(1)))
    )
    limit = base.transform_filter("datum.column === 0").encode(y="limit:Q")
    line = limit.mark_rule(strokeDash=[5, 3], **style)
    text = "'Limit: ' + datum.limitText"
    if limit_varies:
        line = base.mark_line(aria=False, interpolate="step", **style)
        line = line.encode(x=time_axis(grid.starts, labels), y="limit:Q")
        limit = base.transform_aggregate(limit="max(limit)", groupby=["hidden"]).encode(y="limit:Q")
        text = f"'Limit: up to ' + {labels.size_expression('datum.limit')}"
    caption = limit.transform_calculate(text=text).mark_text(
        align="right", baseline="bottom", dy=-3, x="width"
    )
    chart = alt.layer(bars, line, caption.encode(text="text:N")).properties(height=120)
    return _with_parameters(chart, "cell", "cellNames", "cellNamesTail", f"{resource}Limits")


def timeline_chart(grid: Grid, colours: list[str], labels: Labels) -> alt.TopLevelMixin:
    """The chosen cell's main contents, coloured by age, with a mark on each fetch."""
    merged = grid.span > 1
    tooltip = [
        alt.Tooltip("content:N", title="Content"),
        alt.Tooltip("size:N", title="Size"),
        _WHEN,
        alt.Tooltip("state:N", title="Oldest copy" if merged else "Copy"),
        *([alt.Tooltip("fetches:Q", title="Fetches")] if merged else []),
        alt.Tooltip("requests:Q", title="Requests in reach", format=",.6~r"),
    ]
    base = (
        alt.Chart(alt.NamedData("timeline"))
        .transform_calculate(
            content="contents[datum.row]",
            size="sizes[datum.row]",
            when="whens[datum.column]",
            state="datum.age < 0 ? 'not held' : datum.age === 0 ? 'just fetched' : "
            f"{labels.duration_expression('datum.age')} + ' old'",
        )
        .encode(
            x=time_axis(grid.starts, labels),
            y=alt.Y(
                "row:O",
                axis=_name_axis("contents", "Content", share_of_width=0.27),
                scale=alt.Scale(paddingInner=0.18),
            ),
            tooltip=tooltip,
        )
    )
    scale = alt.Scale(domain=list(range(-1, len(colours))), range=[theme.FAINT, *colours])
    copies = base.mark_rect(aria=False).encode(color=alt.Color("band:O", scale=scale, legend=None))
    fetches = base.transform_filter("datum.fetches > 0").mark_point(
        aria=False,
        shape="triangle-right",
        filled=True,
        opacity=1,
        color=theme.INK,
        size=alt.expr(f"clamp(pow(width / {len(grid.starts)}, 2) * 0.6, 9, 50)"),
    )
    chart = alt.layer(copies, fetches).properties(height=alt.Step(21))
    return _with_parameters(chart, "cell", "contents", "contentsTail", "sizes")


def _loads(resource: Resource, labels: Labels) -> alt.Chart:
    limits = f"{resource}Limits[datum.row]"
    limit_text = labels.size_expression("datum.limit")
    return alt.Chart(alt.NamedData("loads")).transform_calculate(
        name="cellNames[datum.row]",
        when="whens[datum.column]",
        limit=f"{limits}[min(datum.column, length({limits}) - 1)]",
        share=f"datum.limit ? datum.{resource} / datum.limit : 0",
        limitText=f"datum.limit < {_NO_LIMIT} ? {limit_text} : 'unlimited'",
        use=f"{labels.size_expression(f'datum.{resource}')} + ' of ' + datum.limitText",
    )


def _load_tooltip(resource: Resource) -> list[alt.Tooltip]:
    return [
        alt.Tooltip("name:N", title="Cell"),
        _WHEN,
        alt.Tooltip("use:N", title=resource.capitalize()),
        alt.Tooltip("share:Q", title="Share of the limit", format=".1%"),
    ]


def _name_axis(names: str, title: str, share_of_width: float) -> alt.Axis:
    """An axis of names. A long one loses the tail that all share, and then its beginning."""
    letters = f"floor(chartWidth * {share_of_width} / 6)"
    name = f"{names}[datum.value]"
    cut = f"{names}Tail > 3 && length({name}) > {letters}"
    kept = f"{cut} ? slice({name}, 0, -{names}Tail) + '…' : {name}"
    return alt.Axis(
        title=title,
        labelExpr=f"truncate({kept}, {letters}, 'left')",
        labelLimit=400,
        maxExtent=400,
        labelOverlap=True,
        labelSeparation=2,
        labelPadding=6,
        domain=False,
        ticks=False,
    )


def _with_parameters(chart: Any, *names: str) -> alt.TopLevelMixin:
    """Declare the parameters that page.js gives values to."""
    declared = [alt.param(name=name) for name in ("chartWidth", "whens", *names)]
    complete: alt.TopLevelMixin = chart.add_params(*declared)
    return complete


def _table(**fields: NDArray[Any]) -> dict[str, list[list[float]]]:
    """Matrices of one shape, which page.js turns into a record for each row and column."""
    return {
        name: [[_short(value) for value in row] for row in matrix.tolist()]
        for name, matrix in fields.items()
    }


def _short(value: float) -> float:
    return int(value) if value % 1 == 0 else float(f"{value:.6g}")


def _names(parameter: str, names: list[str]) -> dict[str, Any]:
    """Parameters that hold `names`, and the length of the tail that they all share."""
    half = _LONGEST_NAME // 2
    names = [n if len(n) <= _LONGEST_NAME else f"{n[:half]}…{n[-half:]}" for n in names]
    backwards = zip(*(name[:0:-1] for name in names), strict=False)
    tail = list(takewhile(lambda letters: len(set(letters)) == 1, backwards))
    return {parameter: names, f"{parameter}Tail": len(tail) if len(names) > 1 else 0}
