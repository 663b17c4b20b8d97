"""The paper's three result figures, and the price of not knowing the future."""

from itertools import cycle, islice
from pathlib import Path
from typing import Any

import altair as alt
import polars as pl

from cacheplan.online import Policy
from cacheplan.report import theme
from cacheplan.studies import ONLINE, ONLINE_SHAPE, OwnMethod

FORMATS = ("svg", "png")
_METHODS = {"pba": "PBA", "rcga": "RCGA", "auto": "Default engine"}
_REFERENCE = "Optimum (3 cells) or LP bound (7 cells)"
_COLOURS = [theme.GREY, theme.VERMILION, theme.BLUE]
_MARKERS = ["triangle-up", "square", "circle"]
_OWN_COLOURS = [theme.ORANGE, theme.GREEN, theme.PINK, theme.SKY]
_OWN_MARKERS = ["diamond", "triangle-down", "triangle-right", "triangle-left", "wedge"]
_KNOWS_FUTURE = " (knows the future)"
_ONLINE_METHODS = {
    "lru": "LRU",
    "online": "Online planner",
    "auto": "Default engine" + _KNOWS_FUTURE,
}
_CLOSE_GAP = 0.3  # a method with a wider gap would flatten the others in a chart of gaps
_PARTS = {"download": theme.SKY, "update": theme.GREEN, "staleness": theme.PINK}


def write_charts(tables: dict[str, pl.DataFrame], folder: Path, own: dict[str, OwnMethod]) -> None:
    """Write each table's figure under the table's name. Two of the tables have none."""
    charts = {ONLINE: _online(tables[ONLINE], own)} if ONLINE in tables else {}
    for name in tables.keys() & {"by_contents", "by_requests", "by_backhaul"}:
        table = tables[name].filter(pl.col("method").is_in([*_METHODS, *own]))
        table = table.with_columns(name=pl.col("method").replace(_METHODS))
        if name == "by_backhaul":
            charts[name] = _backhaul(table, list(own))
        else:
            charts[name] = _sweep(table, name.removeprefix("by_"), list(own))
    for name, chart in charts.items():
        for kind in FORMATS:
            path = folder / f"{name}.{kind}"
            theme.themed(chart).save(path, scale_factor=2 if kind == "png" else 1)


def _online(table: pl.DataFrame, own: dict[str, OwnMethod]) -> Any:
    """Chart each cost as a multiple of the offline bound, and under that the small gaps."""
    titles = _ONLINE_METHODS | {
        name: name if isinstance(method, Policy) else name + _KNOWS_FUTURE
        for name, method in own.items()
    }
    names = list(titles.values())
    table = table.with_columns(name=pl.col("method").replace(titles), ratio=1 + pl.col("mean_gap"))
    ratio = alt.Y("ratio:Q", title="Cost over the bound (log scale)")
    ratio = ratio.scale(type="log", nice=False, padding=12)
    gap = alt.Y("mean_gap:Q", title="Mean gap").axis(format=".0%", tickCount=4)

    def column(title: str, rows: pl.DataFrame, x: alt.X) -> Any:
        ratios = _marks(rows, x, ratio, names).properties(title=title, width=330, height=200)
        gaps = _marks(rows.filter(pl.max("mean_gap").over("name") < _CLOSE_GAP), x, gap, names)
        return ratios & gaps.properties(width=330, height=130)

    slack, backhaul = ONLINE_SHAPE.slack, ONLINE_SHAPE.backhaul
    by_backhaul = (
        alt.X("backhaul:Q", title="Backhaul, as a share of all contents (log scale)")
        .scale(type="log", nice=False, padding=10)
        .axis(values=table["backhaul"].unique().sort().to_list(), format=".0%")
    )
    by_slack = (
        alt.X("slack:Q", title="Longest deadline, in slots after the arrival")
        .scale(nice=False, padding=10)
        .axis(values=table["slack"].unique().sort().to_list(), format="d")
    )
    return alt.hconcat(
        column(f"Deadlines of up to {slack} slots", table.filter(slack=slack), by_backhaul),
        column(f"A backhaul of {backhaul:.0%}", table.filter(backhaul=backhaul), by_slack),
    )


def _sweep(table: pl.DataFrame, varied: str, own_methods: list[str]) -> Any:
    """Chart the costs of a sweep, and under them the gaps that are too small to see there."""
    x = alt.X(f"{varied}:Q", title=varied.capitalize()).scale(zero=False, nice=False, padding=10)
    columns = []
    for (cells,), own in table.group_by("cells", maintain_order=True):
        x = x.axis(values=own[varied].unique().to_list())
        costs = _lines(_with_reference(own), x, alt.Y("cost:Q", title="Mean cost"), own_methods)
        gaps = _lines(
            own.filter(pl.col("method") != "pba"),
            x,
            alt.Y("mean_gap:Q", title="Mean gap").axis(format=".2%", tickCount=3),
            own_methods,
        )
        columns.append(
            costs.properties(title=f"{cells} cells", width=330, height=220)
            & gaps.properties(width=330, height=100)
        )
    return alt.hconcat(*columns)


def _backhaul(table: pl.DataFrame, own_methods: list[str]) -> Any:
    title = "Backhaul, as a share of all contents"
    x = alt.X("backhaul:Q", title=title).axis(format=".0%", tickCount=6)
    y = alt.Y("cost:Q", title="Mean cost (log scale)").scale(type="log", nice=False, padding=12)
    costs = _lines(_with_reference(table), x, y, own_methods)
    parts = table.unpivot(list(_PARTS), index=["backhaul", "name"], variable_name="part")
    split = (
        alt.Chart(parts, width=220, height=150)
        .mark_bar()
        .encode(
            alt.X("backhaul:O", title="Backhaul").axis(format=".0%", labelAngle=-60),
            alt.Y("value:Q", title="Share of the cost", stack="normalize"),
            alt.Color("part:N", title=None).scale(domain=list(_PARTS), range=list(_PARTS.values())),
            alt.Column("name:N", title=None, sort=[*_METHODS.values(), *own_methods]),
        )
    )
    both = costs.properties(title="7 cells", width=700, height=240) & split
    return both.resolve_scale(color="independent", shape="independent", strokeDash="independent")


def _lines(table: pl.DataFrame, x: alt.X, y: alt.Y, own_methods: list[str]) -> Any:
    return _marks(table, x, y, [*_METHODS.values(), *own_methods, _REFERENCE])


def _marks(table: pl.DataFrame, x: alt.X, y: alt.Y, names: list[str]) -> Any:
    """A line with markers for each of `names`: three built-in methods, and then any others."""
    own = len(names) - len(_COLOURS) - (_REFERENCE in names)
    colours = [*_COLOURS, *islice(cycle(_OWN_COLOURS), own), theme.INK]
    markers = [*_MARKERS, *islice(cycle(_OWN_MARKERS), own), "cross"]
    legend = alt.Legend(title=None, labelLimit=0)
    base = alt.Chart(table).encode(
        x, y, alt.Color("name:N", legend=legend).scale(domain=names, range=colours)
    )
    is_reference = alt.datum.name == _REFERENCE
    return alt.layer(
        base.transform_filter(~is_reference).mark_line(),
        base.mark_point(filled=True, opacity=1, size=55).encode(
            alt.Shape("name:N", legend=legend).scale(domain=names, range=markers)
        ),
        base.transform_filter(is_reference).mark_line(strokeDash=[4, 4], strokeWidth=1.2),
    )


def _with_reference(table: pl.DataFrame) -> pl.DataFrame:
    reference = table.filter(method="rcga").with_columns(cost="reference", name=pl.lit(_REFERENCE))
    return pl.concat([table, reference])
