"""How a study of a log says what it is doing."""

from collections.abc import Callable

from cacheplan.logs import ReadOptions, Trace, read_trace

Progress = Callable[[str, float | None], None]  # what is going on, and the share done if known


def silent(text: str, done: float | None) -> None:
    pass


def read_with_progress(reading: ReadOptions, progress: Progress) -> Trace:
    return read_trace(reading, lambda done, rows: progress(f"reading, {rows:,} rows", done))
