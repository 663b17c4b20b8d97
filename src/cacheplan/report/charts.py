"""Charts of totals: cost by kind, requests by age, and cost against capacity."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import altair as alt
import polars as pl

from cacheplan.base import format_cost, format_rounded, format_share
from cacheplan.report import theme
from cacheplan.report.labels import Labels
from cacheplan.studies import Resource

COST_COLOURS = {"Staleness": theme.ORANGE, "Download": theme.GREY, "Update": theme.BLUE}
_MOST_TICKS = 9
_SHORT_NUMBER = (
    "abs(datum.value) >= 10000 ? replace(format(datum.value, '.6~s'), 'G', 'bn') "
    ": format(datum.value, ',.6~r')"
)


class Bar(NamedTuple):
    """One bar of `share_bars`. Its tooltip shows `detail`."""

    name: str
    share: float
    colour: str
    detail: str


def cost_bars(
    costs: Mapping[str, Sequence[float]], lower_bound: float | None = None
) -> alt.TopLevelMixin:
    """One bar for each name in `costs`, split in the order of `COST_COLOURS`."""
    parts = [
        {"plan": plan, "kind": kind, "order": order, "cost": cost, "text": format_cost(cost)}
        for plan, split in costs.items()
        for order, (kind, cost) in enumerate(zip(COST_COLOURS, split, strict=True))
    ]
    totals = [
        {"plan": plan, "cost": sum(split), "text": format_rounded(sum(split))}
        for plan, split in costs.items()
    ]
    x = alt.X("cost:Q", axis=cost_axis(), scale=alt.Scale(nice=False))
    y = _names("plan", list(costs))
    colours = alt.Scale(domain=list(COST_COLOURS), range=list(COST_COLOURS.values()))
    bars = (
        _chart(parts)
        .mark_bar()
        .encode(
            x=x,
            y=y,
            color=alt.Color("kind:N", scale=colours, legend=None),
            order="order:Q",
            tooltip=[_tip("plan", "Plan"), _tip("kind", "Kind"), _tip("text", "Cost")],
        )
    )
    layers = [bars, _end_labels(_chart(totals)).encode(x=x, y=y)]
    if lower_bound is not None:
        bound = _chart([{"cost": lower_bound, "text": format_cost(lower_bound)}])
        rule = bound.mark_rule(color=theme.INK, strokeDash=[4, 3], strokeWidth=1.5)
        layers.insert(1, rule.encode(x=x, tooltip=[_tip("text", "Lower bound")]))
    return alt.layer(*layers).properties(height=alt.Step(44 if len(costs) <= 4 else 32))


def share_bars(bars: Sequence[Bar], names_title: str | None, title: str) -> alt.TopLevelMixin:
    """Horizontal bars, each labelled with its share."""
    rows = [{**bar._asdict(), "text": format_share(bar.share, figures=3)} for bar in bars]
    axis = alt.Axis(title=title, format="%", tickCount=4, labelFlush=False)
    base = _chart(rows).encode(
        x=alt.X("share:Q", axis=axis, scale=alt.Scale(nice=False)),
        y=_names("name", [bar.name for bar in bars], names_title),
        tooltip=[_tip("text", title), _tip("detail", "That is")],
    )
    filled = base.mark_bar().encode(color=alt.Color("colour:N", scale=None))
    return alt.layer(filled, _end_labels(base)).properties(height=alt.Step(30))


def sweep_chart(
    points: pl.DataFrame, resource: Resource, saving_per_scale: float | None
) -> alt.TopLevelMixin:
    """Cost against capacity. `saving_per_scale` is the slope that the prices predict at 100%."""
    # Both resources share one cost axis, so that their slopes can be compared by eye.
    floor, ceiling = min(points["lower_bound"]), max(points["cost"])
    margin = 0.05 * (ceiling - floor) or 0.05 * ceiling or 1.0
    costs = alt.Scale(domain=[max(0, floor - margin), ceiling + margin], nice=False)
    rows = [
        {**row, "costText": format_cost(row["cost"]), "boundText": format_cost(row["lower_bound"])}
        for row in points.filter(resource=resource).to_dicts()
    ]
    title = f"{resource.capitalize()} of every cell, against today's"
    x = alt.X(
        "scale:Q",
        axis=alt.Axis(title=title, format=".0%", tickCount=5),
        scale=alt.Scale(domain=[rows[0]["scale"], rows[-1]["scale"]], nice=False),
    )
    base = _chart(rows).encode(x=x, y=alt.Y("cost:Q", axis=cost_axis(), scale=costs))
    tooltip = [
        alt.Tooltip("scale:Q", title=resource.capitalize(), format=".0%"),
        _tip("costText", "Best plan found"),
        _tip("boundText", "Lower bound"),
    ]
    layers = [
        base.mark_area(color=theme.SKY, opacity=0.4).encode(y2="lower_bound:Q"),
        base.mark_line(color=theme.BLUE, strokeWidth=1.5),
        base.mark_circle(color=theme.BLUE, opacity=1, size=45).encode(tooltip=tooltip),
    ]
    if saving_per_scale is not None:
        today = next(row["cost"] for row in rows if row["scale"] == 1)
        ends = [{"scale": 1 + by, "cost": today - by * saving_per_scale} for by in (-0.5, 1)]
        tangent = _chart(ends).mark_line(color=theme.VERMILION, strokeDash=[5, 3], clip=True)
        layers.insert(1, tangent.encode(x=x, y="cost:Q"))
    return alt.layer(*layers).properties(height=220)


def cost_axis(title: str = "Cost") -> alt.Axis:
    """An axis whose large numbers are shortened, as in `1.2M`."""
    return alt.Axis(
        title=title, labelExpr=_SHORT_NUMBER, tickCount=5, labelFlush=False, labelSeparation=6
    )


def time_axis(starts: range, labels: Labels) -> alt.X:
    """An axis of slots or times, for a field `column` that is a position in `starts`.

    `starts` are the first slots of the columns.
    """
    step = labels.round_step(len(starts), _MOST_TICKS, starts.step)
    ticks = json.dumps([labels.tick(first) for first in starts[::step]])
    axis = alt.Axis(
        title=labels.time_title,
        values=list(range(0, len(starts), step)),
        labelExpr=f"{ticks}[datum.value / {step}]",
        labelAngle=0,
        labelOverlap=True,
        labelSeparation=8,
    )
    return alt.X("column:O", axis=axis)


def _chart(rows: list[dict[str, Any]]) -> alt.Chart:
    return alt.Chart(alt.InlineData(values=rows))


def _tip(field: str, title: str) -> alt.Tooltip:
    return alt.Tooltip(f"{field}:N", title=title)


def _names(field: str, order: list[str], title: str | None = None) -> alt.Y:
    axis = alt.Axis(title=title, ticks=False, labelPadding=8, labelColor=theme.INK)
    return alt.Y(f"{field}:N", axis=axis, scale=alt.Scale(domain=order, padding=0.28))


def _end_labels(chart: alt.Chart) -> alt.Chart:
    marks = chart.mark_text(align="left", dx=6, fontWeight="bold")
    labelled: alt.Chart = marks.encode(text="text:N")
    return labelled
