"""What `tune` and `backtest` share: reading the logs, the warm-up, the verdict and the result."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import polars as pl

from cacheplan.base import (
    DAY,
    HOUR,
    WEEK,
    InputError,
    format_cost,
    format_duration,
    format_share,
    warn_of_input,
)
from cacheplan.logs import Accounting
from cacheplan.policies import PolicyFile, write_policy
from cacheplan.tables import StrPath

FEW_REQUESTS = 1_000  # a verdict on fewer says that it may be chance
_LINE_WIDTH = 80
_SIZE_UNITS = {f" {prefix}B": 1000.0**power for power, prefix in enumerate(["", *"kMGTP"])}
_MULTIPLES = {suffix: 1000.0**power for power, suffix in enumerate(["", "k", "M", "bn", "tn"])}
_DURATION_UNITS = {" s": 1.0, " min": 60.0, " h": HOUR, " d": DAY}


def warm_up_seconds(given: float | None, span: float) -> float:
    """How much of the start of a log is replayed but not scored.

    The default is a week, or a third of a `span` that is shorter than two weeks.
    """
    if given is None:
        return WEEK if span >= 2 * WEEK else span / 3
    if given and given >= span:
        raise InputError(
            f"--warm-up is {format_duration(given)} and the logs span {format_duration(span)}, "
            "which leaves nothing to score; give a shorter one, or leave it out"
        )
    return given


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What `tune` or `backtest` advises, in plain words. Printing it shows all of the advice.

    Attributes:
        headline: The advice in one sentence, such as "Keep your LRU."
        assumes: What the headline rests on.
        reasons: The reasons and the caveats, as whole sentences.
        policy: The name of the policy to run.
    """

    policy: str
    headline: str
    assumes: str
    reasons: tuple[str, ...]

    @property
    def sentences(self) -> str:
        return " ".join([self.headline, self.assumes, *self.reasons])

    def __str__(self) -> str:
        reasons = [wrapped(reason, "- ") for reason in self.reasons]
        return "\n".join([wrapped(self.headline), wrapped(self.assumes), "", *reasons]).rstrip()

    def html(self, table: pl.DataFrame) -> str:
        """The verdict and its `table` as HTML, for a notebook."""
        reasons = "".join(f"<li>{html.escape(reason)}</li>" for reason in self.reasons)
        with pl.Config(tbl_rows=-1, tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True):
            shown = table._repr_html_()
        opening = f"<b>{html.escape(self.headline)}</b> {html.escape(self.assumes)}"
        return f"<p>{opening}</p>{shown}<ul>{reasons}</ul>"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Conclusion(ABC):
    """The base class of the results of `tune` and `backtest`."""

    verdict: Verdict
    policy_file: PolicyFile
    accounting: Accounting
    assumed: list[str]

    def __post_init__(self) -> None:
        # A verdict on half a log must not pass in silence. The command prints these warnings.
        for warning in self.accounting.warnings:
            warn_of_input(warning)

    @property
    @abstractmethod
    def table(self) -> pl.DataFrame:
        """A row for each policy or setting that was scored."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """What the command prints with `--json`."""

    def write_policy(self, path: StrPath) -> None:
        """Write the policy file for `cacheplan run` and `cacheplan varnish-config`.

        Args:
            path: The TOML file to write.

        Raises:
            InputError: The file cannot be written.
        """
        write_policy(self.policy_file, path)

    def __repr__(self) -> str:
        return str(self.verdict)

    def _repr_html_(self) -> str:
        return self.verdict.html(self.table)


def wrapped(text: str, bullet: str = "") -> str:
    """`text` broken into lines for a terminal, and indented under its `bullet`."""
    return textwrap.fill(
        text,
        _LINE_WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_on_hyphens=False,
        break_long_words=False,
    )


def saving(amount: float, baseline: float) -> float:
    """The share of `baseline` that `amount` saves. It is negative if `amount` is larger."""
    return 1 - amount / baseline if baseline else 0.0


def compared(amount: float, baseline: float) -> str:
    """`amount` against `baseline` in words: "12.5% less", "3.0% more" or "the same"."""
    gain = saving(amount, baseline)
    if abs(gain) < 0.0005:
        return "the same"
    return f"{format_share(abs(gain))} {'less' if gain > 0 else 'more'}"


def size_column(sizes: Sequence[float], in_bytes: bool) -> list[str]:
    """Sizes for one column of a table, all in the same unit."""
    return _in_one_unit(sizes, _SIZE_UNITS) if in_bytes else number_column(sizes)


def number_column(numbers: Sequence[float | None]) -> list[str]:
    """Costs or counts for one column of a table, all in the same multiple: `950k`, `1,200k`."""
    return _in_one_unit(numbers, _MULTIPLES)


def duration_column(seconds: Sequence[float | None]) -> list[str]:
    """Durations for one column of a table, all in the same unit. None is shown as a dash."""
    return _in_one_unit(seconds, _DURATION_UNITS)


def _in_one_unit(values: Sequence[float | None], units: Mapping[str, float]) -> list[str]:
    """The values to three figures, in the largest of `units` of which the median has two."""
    usual = median([value for value in values if value] or [0])
    fitting = [name for name, size in units.items() if 2 * size <= usual]
    unit = fitting[-1] if fitting else next(iter(units))
    return [
        "-" if value is None else format_cost(value / units[unit], 3) + unit for value in values
    ]
