"""The paper's three result figures, from the tables of its study."""

from pathlib import Path
from typing import Any

import altair as alt
import polars as pl

from cacheplan.files.writing import atomic_file
from cacheplan.report import theme

FORMATS = ("svg", "png")
_METHODS = {"pba": "PBA", "rcga": "RCGA", "auto": "Default engine"}
_REFERENCE = "Optimum (3 cells) or LP bound (7 cells)"
_COLOURS = [theme.GREY, theme.VERMILION, theme.BLUE, theme.INK]
_MARKERS = ["triangle-up", "square", "circle", "cross"]
_PARTS = {"download": theme.SKY, "update": theme.GREEN, "staleness": theme.PINK}


def write_charts(tables: dict[str, pl.DataFrame], folder: Path) -> None:
    """Each figure takes the name of its table."""
    charts = {
        "by_contents": _sweep(tables["by_contents"], "contents"),
        "by_requests": _sweep(tables["by_requests"], "requests"),
        "by_backhaul": _backhaul(tables["by_backhaul"]),
    }
    for name, chart in charts.items():
        for kind in FORMATS:
            with atomic_file(folder / f"{name}.{kind}") as scratch:
                theme.themed(chart).save(scratch, scale_factor=2 if kind == "png" else 1)


def _sweep(table: pl.DataFrame, varied: str) -> Any:
    """Costs, and under them the gaps that are too small to see in the costs."""
    x = alt.X(f"{varied}:Q", title=varied.capitalize()).scale(zero=False, nice=False, padding=10)
    columns = []
    for (cells,), own in table.group_by("cells", maintain_order=True):
        x = x.axis(values=own[varied].unique().to_list())
        costs = _lines(_with_reference(own), x, alt.Y("cost:Q", title="Mean cost"))
        gaps = _lines(
            _named(own.filter(pl.col("method") != "pba")),
            x,
            alt.Y("mean_gap:Q", title="Mean gap").axis(format=".2%", tickCount=3),
        )
        columns.append(
            costs.properties(title=f"{cells} cells", width=330, height=220)
            & gaps.properties(width=330, height=100)
        )
    return alt.hconcat(*columns)


def _backhaul(table: pl.DataFrame) -> Any:
    title = "Backhaul, as a share of all contents"
    x = alt.X("backhaul:Q", title=title).axis(format=".0%", tickCount=6)
    y = alt.Y("cost:Q", title="Mean cost (log scale)").scale(type="log", nice=False, padding=12)
    costs = _lines(_with_reference(table), x, y)
    parts = _named(table).unpivot(list(_PARTS), index=["backhaul", "name"], variable_name="part")
    split = (
        alt.Chart(parts, width=220, height=150)
        .mark_bar()
        .encode(
            alt.X("backhaul:O", title="Backhaul").axis(format=".0%", labelAngle=-60),
            alt.Y("value:Q", title="Share of the cost", stack="normalize"),
            alt.Color("part:N", title=None).scale(domain=list(_PARTS), range=list(_PARTS.values())),
            alt.Column("name:N", title=None, sort=list(_METHODS.values())),
        )
    )
    both = costs.properties(title="7 cells", width=700, height=240) & split
    return both.resolve_scale(color="independent", shape="independent", strokeDash="independent")


def _lines(table: pl.DataFrame, x: alt.X, y: alt.Y) -> Any:
    names = [*_METHODS.values(), _REFERENCE]
    legend = alt.Legend(title=None, labelLimit=0)
    base = alt.Chart(table).encode(
        x, y, alt.Color("name:N", legend=legend).scale(domain=names, range=_COLOURS)
    )
    is_reference = alt.datum.name == _REFERENCE
    return alt.layer(
        base.transform_filter(~is_reference).mark_line(),
        base.mark_point(filled=True, opacity=1, size=55).encode(
            alt.Shape("name:N", legend=legend).scale(domain=names, range=_MARKERS)
        ),
        base.transform_filter(is_reference).mark_line(strokeDash=[4, 4], strokeWidth=1.2),
    )


def _named(table: pl.DataFrame) -> pl.DataFrame:
    shown = table.filter(pl.col("method").is_in(list(_METHODS)))
    return shown.with_columns(name=pl.col("method").replace(_METHODS))


def _with_reference(table: pl.DataFrame) -> pl.DataFrame:
    reference = table.filter(method="rcga").with_columns(cost="reference", name=pl.lit(_REFERENCE))
    return pl.concat([_named(table), reference])
