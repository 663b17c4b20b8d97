"""What a study of a log concludes, in plain words."""

import html
import textwrap
from dataclasses import dataclass

import polars as pl

from cacheplan.base import format_share

WIDTH = 80
FEW_REQUESTS = 1_000


@dataclass(frozen=True, kw_only=True)
class Verdict:
    policy: str  # the one to run
    headline: str  # one sentence, such as "Keep your LRU."
    assumes: str  # what the headline rests on
    reasons: tuple[str, ...]  # whole sentences

    @property
    def sentences(self) -> str:
        return " ".join([self.headline, self.assumes, *self.reasons])

    def __str__(self) -> str:
        reasons = [wrapped(reason, "- ") for reason in self.reasons]
        return "\n".join([wrapped(self.headline), wrapped(self.assumes), "", *reasons]).rstrip()

    def html(self, table: pl.DataFrame) -> str:
        """For a notebook."""
        reasons = "".join(f"<li>{html.escape(reason)}</li>" for reason in self.reasons)
        with pl.Config(tbl_rows=-1, tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
            shown = table._repr_html_()
        opening = f"<b>{html.escape(self.headline)}</b> {html.escape(self.assumes)}"
        return f"<p>{opening}</p>{shown}<ul>{reasons}</ul>"


def wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )


def saving(amount: float, baseline: float) -> float:
    return 1 - amount / baseline if baseline else 0.0


def compared(amount: float, baseline: float) -> str:
    gain = saving(amount, baseline)
    if abs(gain) < 0.0005:
        return "the same"
    return f"{format_share(abs(gain))} {'less' if gain > 0 else 'more'}"
