"""The page of `cacheplan tune --report`: the curves, the classes, and the URLs that matter."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import altair as alt
import polars as pl

from cacheplan.base import format_cost, format_duration, format_share, format_size, parse_duration
from cacheplan.folders import write_text
from cacheplan.report import theme
from cacheplan.report.document import check_page_output, render
from cacheplan.studies import Findings, Tuning, duration_column, size_column
from cacheplan.tables import StrPath

_MOST_CONTENTS = 15
_TTL, _TABLE, _PRICED, _LIMIT = (
    "A TTL",
    "A table of lifetimes",
    "Refreshing by price",
    "Proven limit",
)
_COLOURS = {_TTL: theme.ORANGE, _TABLE: theme.GREEN, _PRICED: theme.BLUE, _LIMIT: theme.INK}
_KINDS = {"current": _TTL, "lifetimes": _TABLE}  # of the settings; the others are priced
_WIDEST, _HIGHEST = 2.2, 2.0  # the chart's reach, in multiples of today's figures


class _Freshness(NamedTuple):
    """What the horizontal axis measures."""

    column: str
    title: str
    text: Callable[[float], str]


_AGE = _Freshness("mean_age_seconds", "Mean age", format_duration)
_OUTDATED = _Freshness("outdated_requests", "Outdated answers", format_cost)


def write_tune_page(name: str, tuning: Tuning, path: StrPath) -> None:
    """Write the page, headed by `name`."""
    check_page_output(path)
    found = tuning.findings
    each = pl.col("size") if found.by == "size" else 1
    changed = found.contents.with_columns(more=pl.col("fetches") - pl.col("fetches_today"))
    changed = changed.with_columns(traffic=pl.col("more") * each)
    has_changes = tuning.current.outdated_requests is not None
    context = {
        "name": name,
        "tuning": tuning,
        "found": found,
        "colours": _COLOURS,
        "has_changes": has_changes,
        "traffic": lambda amount: _traffic_text(found, amount),
        "sizes": lambda sizes: size_column(list(sizes), found.in_bytes),
        "settings": _setting_columns(found),
        "classes": _class_columns(found) if found.logged else None,
        "costly": _costly_columns(found),
        "more_often": changed.filter(pl.col("more") > 0).sort(["more", "content"], descending=True),
        "less_often": changed.filter(pl.col("more") < 0).sort("traffic", "content"),
        "most_contents": _MOST_CONTENTS,
    }
    axes = {"curves": _AGE} | ({"outdated": _OUTDATED} if has_changes else {})
    charts = {key: _curves_chart(found, axis) for key, axis in axes.items() if found.rules}
    write_text(render("tune.html", charts, context), path)


def _setting_columns(found: Findings) -> dict[str, list[str]]:
    """The table of settings, by heading. Its last row may be the log's own count."""
    rows = [
        {"title": found.title(name)} | vars(each) for name, each in found.shown_settings.items()
    ]
    if found.logged:
        rows.append({"title": "Counted in the log"} | vars(found.logged))

    def column(key: str) -> list[Any]:
        return [row.get(key) for row in rows]

    columns = {
        "Setting": column("title"),
        **_size_column(found, column("origin_size")),
        "Origin requests": _counts(column("origin_requests")),
        "Hit ratio": _shares(column("hit_ratio")),
        "Clients waiting": _counts(column("waiting_requests")),
        "Mean age": duration_column(column("mean_age_seconds")),
        "95th percentile": duration_column(column("p95_age_seconds")),
        "Oldest served": duration_column(column("max_age_seconds")),
    }
    if rows[0]["outdated_requests"] is not None:
        columns["Outdated answers"] = _counts(column("outdated_requests"))
    return columns


def _class_columns(found: Findings) -> dict[str, list[str]]:
    def lifetime(ttl: float | None) -> str:
        return "unknown" if ttl is None else format_duration(ttl) if ttl else "none"

    classes = found.classes
    graces = (each.grace_seconds for each in classes)
    return {
        "Busiest URL of the class": [each.example for each in classes],
        "Lifetime": [lifetime(each.ttl_seconds) for each in classes],
        "Grace": [format_duration(grace) if grace else "-" for grace in graces],
        "Requests": _counts(each.requests for each in classes),
        **_size_column(found, [each.settings["current"].origin_size for each in classes]),
        "Replay agrees": _shares(each.agreement for each in classes),
        "What is done": [each.treatment for each in classes],
    }


def _costly_columns(found: Findings) -> dict[str, list[str]]:
    urls, sizes, requests, why = (column.to_list() for column in found.costly)
    traffic = _size_column(found, sizes)
    return {"URL": urls, **traffic, "Origin requests": _counts(requests), "Why": why}


def _size_column(found: Findings, sizes: list[float]) -> dict[str, list[str]]:
    return {"Origin traffic": size_column(sizes, True)} if found.in_bytes else {}


def _counts(counts: Iterable[int | None]) -> list[str]:
    return ["-" if count is None else f"{count:,}" for count in counts]


def _shares(shares: Iterable[float | None]) -> list[str]:
    return ["-" if share is None else format_share(share) for share in shares]


def _curves_chart(found: Findings, axis: _Freshness) -> alt.TopLevelMixin:
    """Origin traffic against freshness, under each kind of policy."""
    reached = {name: getattr(each, axis.column) for name, each in found.settings.items()}
    widest = max(_WIDEST * reached["current"], 1.1 * max(reached.values())) or 1.0
    title, scale = axis.title, 1.0
    if axis is _AGE:
        unit = format_duration(widest).split()[-1]
        title, scale = f"Mean age of what is served ({unit})", parse_duration(f"1{unit}")

    def row(kind: str, freshness: float, traffic: float, name: str = "") -> dict[str, Any]:
        return {
            "kind": kind,
            "name": name or kind,
            "x": freshness / scale,
            "traffic": traffic,
            "xText": axis.text(freshness),
            "trafficText": _traffic_text(found, traffic),
        }

    lines, column = [], f"origin_{found.by}"
    for point in found.curve.to_dicts():
        ttl = point["ttl_seconds"]
        name = f"A TTL of {format_duration(ttl)}" if ttl else ""
        lines.append(row(_TTL if ttl else _PRICED, point[axis.column], point[column], name))
    lines += [row(_TABLE, *point) for point in found.lifetimes_curve[[axis.column, column]].rows()]
    marks = [
        row(_KINDS.get(name, _PRICED), freshness, found.traffic(name), found.title(name))
        for name, freshness in reached.items()
    ]
    limit = [
        row(_LIMIT, *point) for point in found.limit.rows() if axis is _AGE and found.is_bounded
    ]
    highest = max(_HIGHEST * found.traffic("current"), *(mark["traffic"] for mark in marks)) or 1
    encoding = _encoding(found, title, widest / scale, highest)
    tooltip = [
        alt.Tooltip("name:N", title="Setting"),
        alt.Tooltip("xText:N", title=axis.title),
        alt.Tooltip("trafficText:N", title="From the origin"),
    ]

    def chart(rows: list[dict[str, Any]]) -> alt.Chart:
        return alt.Chart(alt.InlineData(values=rows)).encode(**encoding)

    # The table's point lies between two others, so the key names it and no label does.
    today = marks[0]["x"], marks[0]["traffic"]
    labelled = [m for m in marks if m["kind"] == _PRICED and (m["x"], m["traffic"]) != today]
    label: dict[str, Any] = {"fontWeight": "bold"}
    halos: list[dict[str, Any]] = [{"stroke": "white", "strokeWidth": 5}, {}]
    layers = [
        chart(limit).mark_area(opacity=0.06, clip=True),
        chart(limit).mark_line(strokeDash=[4, 3], strokeWidth=1.2, clip=True),
        chart(lines).mark_line(strokeWidth=2, clip=True),
        chart(lines).mark_circle(size=25, opacity=1, clip=True).encode(tooltip=tooltip),
        chart(marks[::-1]).mark_circle(size=130, opacity=1, stroke="white").encode(tooltip=tooltip),
        chart(marks[:1]).mark_text(align="left", dx=9, dy=-9, **label).encode(text="name:N"),
        *(
            chart(labelled)
            .mark_text(align="right", dx=-8, dy=18, **label, **halo)
            .encode(text="name:N")
            for halo in halos
        ),
    ]
    return alt.layer(*layers[0 if limit else 2 :]).properties(height=340)


def _encoding(found: Findings, title: str, widest: float, highest: float) -> dict[str, Any]:
    sizes = "replace(format(datum.value, '.3~s'), /([a-zA-Z]?)$/, ' $1B')"
    return {
        "x": alt.X(
            "x:Q",
            axis=alt.Axis(title=title, tickCount=6),
            scale=alt.Scale(domain=[0, widest], nice=False),
        ),
        "y": alt.Y(
            "traffic:Q",
            axis=alt.Axis(title="Origin traffic", labelExpr=sizes, tickCount=5)
            if found.by == "size"
            else alt.Axis(title="Origin requests", format="~s", tickCount=5),
            scale=alt.Scale(domain=[0, highest], nice=False),
        ),
        "color": alt.Color(
            "kind:N",
            scale=alt.Scale(domain=list(_COLOURS), range=list(_COLOURS.values())),
            legend=None,
        ),
    }


def _traffic_text(found: Findings, amount: float) -> str:
    return format_size(amount) if found.by == "size" else format_cost(round(amount))
