"""What the parser of any format gives: a description of the log, and jobs that parse it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from cacheplan.logs.parse.columns import Columns

# Parses one batch, on any thread: `line`, perhaps `text`, and a column for each role that the log
# has. An unreadable row has no time and no content.
Job = Callable[[], pl.DataFrame]


@dataclass(frozen=True)
class Format:
    """What was found out about a log from its start."""

    name: str
    columns: Columns
    wrappers: tuple[str, ...] = ()  # the outermost first
    zone: str | None = None  # if the format fixes it
    time_format: str | None = None
    of_http: bool = True  # false for a trace, which has no status or method to miss


@dataclass(frozen=True)
class Source:
    """An opened log: its format, and a job for each batch."""

    format: Format
    jobs: Iterator[Job]
