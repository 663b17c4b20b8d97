"""The page of `cacheplan backtest --report`: the policies side by side, and the verdict."""

from typing import Any

import altair as alt
import numpy as np

from cacheplan.base import format_rounded, format_share
from cacheplan.folders import write_text
from cacheplan.report import charts, theme
from cacheplan.report.document import check_page_output, render
from cacheplan.report.labels import Labels
from cacheplan.studies import POLICY_TITLES, Backtest, duration_column, number_column, size_column
from cacheplan.tables import StrPath

_MOST_BARS = 60
_PART_COLOURS = {"Misses": theme.GREY, "Planned fetches": theme.BLUE}
_SAVING_COLOURS = {"Less than LRU": theme.BLUE, "More than LRU": theme.VERMILION}


def write_backtest_page(name: str, backtest: Backtest, path: StrPath) -> None:
    """Write the page of `backtest`, headed by `name`."""
    check_page_output(path)
    seconds, runnable = backtest.config.slot_seconds, backtest.runnable
    labels = Labels(backtest.in_bytes, backtest.slots, seconds, backtest.start)
    span = labels.round_step(backtest.slots, _MOST_BARS)
    titles = {policy: POLICY_TITLES.get(policy, policy) for policy in backtest.scores}
    chosen = runnable.get(backtest.verdict.policy, backtest.verdict.policy)
    rival = max(runnable.values(), key=backtest.saving) if chosen == "lru" else chosen
    drawn = {
        "cost": _totals_chart(backtest, titles, labels),
        "saving": _saving_chart(backtest, rival, span, labels),
    }
    simple = "refresh-ahead" if "refresh-ahead" in runnable else "plan"
    context = {
        "name": name,
        "backtest": backtest,
        "titles": titles,
        "chosen": chosen,
        "rival": rival,
        "tiled": (max(("gdsf", "s3fifo"), key=backtest.saving), simple, "hybrid", "oracle"),
        "columns": _columns(backtest),
        "labels": labels,
        "span": span,
        "parts_key": _PART_COLOURS.items(),
        "saving_key": _SAVING_COLOURS.items(),
    }
    write_text(render("backtest.html", drawn, context), path)


def _columns(backtest: Backtest) -> dict[str, list[str]]:
    """The table's figures, by heading."""
    scores, in_bytes = backtest.scores.values(), backtest.in_bytes
    unit = "" if in_bytes else ", in contents"
    return {
        f"Origin traffic{unit}": size_column([score.origin_size for score in scores], in_bytes),
        "Cost": number_column([score.cost for score in scores]),
        "Hits, by request": [format_share(score.hit_ratio, figures=3) for score in scores],
        "Hits, by size": [format_share(score.size_hit_ratio, figures=3) for score in scores],
        f"Peak backhaul{unit}": size_column([score.peak_backhaul for score in scores], in_bytes),
        "Mean age of a hit": duration_column(backtest.mean_ages),
    }


def _text(backtest: Backtest, labels: Labels, figure: float) -> str:
    return format_rounded(figure) if backtest.measure == "cost" else labels.size(figure)


def _axis(backtest: Backtest, labels: Labels, title: str) -> alt.Axis:
    if backtest.measure == "cost" or not backtest.in_bytes:
        return charts.cost_axis(title if backtest.measure == "cost" else f"{title} (contents)")
    return alt.Axis(
        title=title,
        labelExpr=labels.size_expression("datum.value"),
        tickCount=4,
        labelSeparation=6,
        labelFlush=False,
    )


def _totals_chart(backtest: Backtest, titles: dict[str, str], labels: Labels) -> alt.TopLevelMixin:
    parts: list[dict[str, Any]] = []
    totals = []
    for policy, score in backtest.scores.items():
        planned = score.update if backtest.measure == "cost" else score.fetched_size
        total, title = float(backtest.by_slot(policy).sum()), titles[policy]
        totals.append({"policy": title, "figure": total, "text": _text(backtest, labels, total)})
        for (kind, colour), figure in zip(
            _PART_COLOURS.items(), (total - planned, planned), strict=True
        ):
            text = f"{kind}: {_text(backtest, labels, figure)}"
            parts.append({"policy": title, "colour": colour, "figure": figure, "text": text})
            parts[-1]["planned"] = int(colour == theme.BLUE)
    x = alt.X(
        "figure:Q",
        axis=_axis(backtest, labels, backtest.measure.capitalize()),
        scale=alt.Scale(nice=False),
    )
    names = alt.Axis(title=None, ticks=False, labelPadding=8, labelColor=theme.INK)
    y = alt.Y("policy:N", axis=names, scale=alt.Scale(domain=list(titles.values()), padding=0.28))
    bars = (
        alt.Chart(alt.InlineData(values=parts))
        .mark_bar()
        .encode(
            x=x,
            y=y,
            color=alt.Color("colour:N", scale=None),
            order="planned:Q",
            tooltip="text:N",
        )
    )
    ends = alt.Chart(alt.InlineData(values=totals)).mark_text(align="left", dx=6, fontWeight="bold")
    return alt.layer(bars, ends.encode(x=x, y=y, text="text:N")).properties(height=alt.Step(32))


def _saving_chart(backtest: Backtest, rival: str, span: int, labels: Labels) -> alt.TopLevelMixin:
    starts = range(0, backtest.slots, span)
    lru, other = (
        np.add.reduceat(backtest.by_slot(each), starts).tolist() for each in ("lru", rival)
    )
    less, more = _SAVING_COLOURS.values()
    rows = [
        {
            "column": column,
            "from": labels.date(first),
            "saving": before - after,
            "lru": _text(backtest, labels, before),
            "rival": _text(backtest, labels, after),
            "colour": less if after <= before else more,
        }
        for column, (first, before, after) in enumerate(zip(starts, lru, other, strict=True))
    ]
    bars = alt.Chart(alt.InlineData(values=rows), height=220).mark_bar()
    chart: alt.TopLevelMixin = bars.encode(
        x=charts.time_axis(starts, labels),
        y=alt.Y("saving:Q", axis=_axis(backtest, labels, f"{backtest.measure.capitalize()} saved")),
        color=alt.Color("colour:N", scale=None),
        tooltip=[
            alt.Tooltip("from:N", title="From"),
            alt.Tooltip("lru:N", title="LRU"),
            alt.Tooltip("rival:N", title=POLICY_TITLES[rival]),
        ],
    )
    return chart
