"""CloudFront, IIS and others. Each `#Fields:` line sets the columns of the rows after it."""

from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from cacheplan.logs.open.lines import Block, job_for, lines_of, without_comments
from cacheplan.logs.open.wrappers import Wrapper, unwrapped
from cacheplan.logs.parse.columns import Columns
from cacheplan.logs.parse.tables import RowParser
from cacheplan.logs.source import Job
from cacheplan.tables import Layout

_DIRECTIVE = r"(?i)^\s*#Fields:(.*)"


def first_directive(lines: pl.DataFrame) -> str | None:
    directives = lines["text"].str.extract(_DIRECTIVE).drop_nulls()
    return directives[0] if len(directives) else None


class W3cJobs:
    def __init__(self, columns: Columns, wrappers: Sequence[Wrapper]) -> None:
        self._columns, self._wrappers = columns, wrappers
        self._names: list[str] = []
        self._roles: dict[str, int] = {}

    def __call__(self, block: Block) -> Iterator[Job]:
        start = block.first_line
        if b"#" in block.data:
            lines = unwrapped(lines_of(block), self._wrappers)
            directives = lines.select("line", pl.col("text").str.extract(_DIRECTIVE)).drop_nulls()
            for line, text in directives.rows():
                if text.split() != self._names:
                    earlier = lines.filter(pl.col("line").is_between(start, line))
                    yield partial(_parse, self._names, self._roles, earlier)
                    start, self._names = line, text.split()
                    self._roles = self._columns.roles(self._names)
        names, roles = self._names, self._roles

        def parse(lines: pl.DataFrame) -> pl.DataFrame:
            later = unwrapped(lines, self._wrappers).filter(pl.col("line") >= start)
            return _parse(names, roles, later)

        yield job_for(block, parse)


def _parse(names: list[str], roles: dict[str, int], lines: pl.DataFrame) -> pl.DataFrame:
    lines = without_comments(lines)
    if not roles:
        return lines
    tabs = lines["text"].str.contains("\t", literal=True).sum() * 2 > len(lines)
    return RowParser(Layout("\t" if tabs else " ", names, 0, 0), roles)(lines)
