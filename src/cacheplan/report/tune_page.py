"""The page of `cacheplan tune --report`: both curves, the limit, and what is refreshed when."""

from typing import Any

import altair as alt
import polars as pl

from cacheplan.base import format_cost, format_duration, format_size, parse_duration
from cacheplan.folders import write_text
from cacheplan.report import theme
from cacheplan.report.document import check_page_output, render
from cacheplan.studies import SETTING_TITLES, Tuning
from cacheplan.tables import StrPath

_MOST_CONTENTS = 15
_TTL, _PRICED, _LIMIT = "One TTL for all", "Refreshing by price", "Proven limit"
_COLOURS = {_TTL: theme.ORANGE, _PRICED: theme.BLUE, _LIMIT: theme.INK}
_WIDEST_AGE, _HIGHEST_TRAFFIC = 2.2, 2.0  # of the chart, in multiples of today's


def write_tune_page(name: str, tuning: Tuning, path: StrPath) -> None:
    """`name` heads the page."""
    check_page_output(path)
    each = pl.col("size") if tuning.rule.by == "size" else 1
    changed = tuning.contents.with_columns(more=pl.col("fetches") - pl.col("fetches_today"))
    changed = changed.with_columns(traffic=pl.col("more") * each)
    context = {
        "name": name,
        "tuning": tuning,
        "titles": SETTING_TITLES,
        "colours": _COLOURS.items(),
        "traffic": lambda amount: _traffic_text(tuning, amount),
        "size": format_size,
        "more_often": changed.filter(pl.col("more") > 0).sort(["more", "content"], descending=True),
        "less_often": changed.filter(pl.col("more") < 0).sort("traffic", "content"),
        "most_contents": _MOST_CONTENTS,
    }
    write_text(render("tune.html", {"curves": curves_chart(tuning)}, context), path)


def curves_chart(tuning: Tuning) -> alt.TopLevelMixin:
    today, column = tuning.current, "origin_size" if tuning.rule.by == "size" else "origin_requests"
    chosen_age = tuning.settings[tuning.choice].mean_age_seconds
    widest = max(_WIDEST_AGE * today.mean_age_seconds, 1.1 * chosen_age) or 1.0
    unit = format_duration(widest).split()[-1]

    def row(kind: str, age: float, traffic: float, name: str = "") -> dict[str, Any]:
        return {
            "kind": kind,
            "name": name or kind,
            "age": age / parse_duration(f"1{unit}"),
            "traffic": traffic,
            "ageText": format_duration(age),
            "trafficText": _traffic_text(tuning, traffic),
        }

    lines = []
    for point in tuning.curve.sort("mean_age_seconds").to_dicts():
        age, ttl = point["mean_age_seconds"], point["ttl_seconds"]
        name = f"A TTL of {format_duration(ttl)}" if ttl else ""
        lines.append(row(_TTL if ttl else _PRICED, age, point[column], name))
    marks = [
        row(
            _TTL if name == "current" else _PRICED,
            setting.mean_age_seconds,
            tuning.traffic(name),
            SETTING_TITLES[name],
        )
        for name, setting in tuning.settings.items()
    ]
    highest = max(_HIGHEST_TRAFFIC * tuning.traffic("current"), *(m["traffic"] for m in marks)) or 1
    sizes = "replace(format(datum.value, '.3~s'), /([a-zA-Z]?)$/, ' $1B')"
    encoding: dict[str, Any] = {
        "x": alt.X(
            "age:Q",
            axis=alt.Axis(title=f"Mean age of what is served ({unit})", tickCount=6),
            scale=alt.Scale(domain=[0, widest / parse_duration(f"1{unit}")], nice=False),
        ),
        "y": alt.Y(
            "traffic:Q",
            axis=alt.Axis(title="Origin traffic", labelExpr=sizes, tickCount=5)
            if column == "origin_size"
            else alt.Axis(title="Origin requests", format="~s", tickCount=5),
            scale=alt.Scale(domain=[0, highest], nice=False),
        ),
        "color": alt.Color(
            "kind:N",
            scale=alt.Scale(domain=list(_COLOURS), range=list(_COLOURS.values())),
            legend=None,
        ),
    }
    tooltip = [
        alt.Tooltip("name:N", title="Setting"),
        alt.Tooltip("ageText:N", title="Mean age"),
        alt.Tooltip("trafficText:N", title="From the origin"),
    ]

    def chart(rows: list[dict[str, Any]]) -> alt.Chart:
        return alt.Chart(alt.InlineData(values=rows)).encode(**encoding)

    limit = chart([row(_LIMIT, *point) for point in tuning.limit.rows()])
    runnable = chart(lines)
    distinct = [
        m for m in marks[1:] if (m["age"], m["traffic"]) != (marks[0]["age"], marks[0]["traffic"])
    ]
    label: dict[str, Any] = {"fontWeight": "bold"}
    halos: list[dict[str, Any]] = [{"stroke": "white", "strokeWidth": 5}, {}]
    layers = [
        limit.mark_area(opacity=0.06, clip=True),
        limit.mark_line(strokeDash=[4, 3], strokeWidth=1.2, clip=True),
        runnable.mark_line(strokeWidth=2, clip=True),
        runnable.mark_circle(size=25, opacity=1, clip=True).encode(tooltip=tooltip),
        chart(marks[::-1]).mark_circle(size=130, opacity=1, stroke="white").encode(tooltip=tooltip),
        chart(marks[:1]).mark_text(align="left", dx=9, dy=-9, **label).encode(text="name:N"),
        *(
            chart(distinct)
            .mark_text(align="right", dx=-8, dy=18, **label, **halo)
            .encode(text="name:N")
            for halo in halos
        ),
    ]
    return alt.layer(*layers).properties(height=340)


def _traffic_text(tuning: Tuning, amount: float) -> str:
    return format_size(amount) if tuning.rule.by == "size" else format_cost(round(amount))
