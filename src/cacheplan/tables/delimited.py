"""CSV and its relatives, a block at a time: Polars parses regular blocks, `csv` all others."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import polars as pl

from cacheplan.base import InputError, Longs
from cacheplan.tables.encoding import count_lines, utf8_blocks
from cacheplan.tables.headings import Layout, find_layout, match_columns, unmatched
from cacheplan.tables.table import Table, numbered

_RISKY_START = r"'*[=+\-@\s]"
_RISKY_END = r"\s'*"
_PLAIN_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


def escape_formulas(text: pl.Series) -> pl.Series:
    """Add the apostrophes that keep text intact in a CSV file.

    A spreadsheet runs text that starts with `=`, `+`, `-` or `@`, and our reader trims spaces. So
    such a start gains an apostrophe before it, and a final space gains one after it. Text that
    already looks escaped gains one too, which makes `unescape_formulas` an exact inverse.
    """
    before = text.str.contains(f"^{_RISKY_START}") & ~text.str.contains(_PLAIN_NUMBER)
    after = text.str.contains(f"{_RISKY_END}$")
    if before.any():
        text = ("'" + text).zip_with(before, text).alias(text.name)
    return (text + "'").zip_with(after, text) if after.any() else text


def unescape_formulas(text: pl.Series) -> pl.Series:
    """Take off the apostrophes that `escape_formulas` adds."""
    if text.str.starts_with("'").any():
        text = text.str.replace(f"^'({_RISKY_START})", "${1}")
    if text.str.ends_with("'").any():
        text = text.str.replace(f"({_RISKY_END})'$", "${1}")
    return text


_HEAD_BYTES = 1 << 18
_CODE_FENCE = b"```"


def delimited_blocks(
    chunks: Iterable[bytes], source: str, required: Sequence[str], optional: Sequence[str]
) -> Iterator[Table]:
    """Read the wanted columns from the bytes of a delimited file, as one table a block."""
    blocks = utf8_blocks(chunks, source)
    first = next(blocks, b"")
    layout = find_layout(first[:_HEAD_BYTES].decode(errors="ignore"), (*required, *optional))
    if layout is None or not layout.matches:
        raise no_header(source, required, empty=not first.strip())
    line = layout.header_line
    columns = match_columns(layout.headings, required, optional, f"{source}, line {line}")
    ignored = unmatched(layout.headings, columns)
    blocks = chain([re.split(rb"\r\n?|\n", first, maxsplit=line)[-1]], blocks)
    lines: Longs | range
    for block in blocks:
        if first.startswith(_CODE_FENCE):  # pasted from a chat or a README
            block = block.rstrip().removesuffix(_CODE_FENCE).rstrip() + b"\n"
        frame = _parse_regular(block, layout, columns)
        if frame is None:
            frame, lines, line = _parse_any(block, blocks, layout, columns, line, source)
        else:
            lines, line = range(line + 1, line + 1 + len(frame)), line + len(frame)
            if not block.isascii() or any(mark in block for mark in _untidy_marks(layout)):
                frame = _tidied(frame)
        table = Table(frame, source, numbered("line", lines), layout.decimal_mark, ignored)
        yield without_empty_rows(table)


def no_header(source: str, required: Sequence[str], *, empty: bool) -> InputError:
    """The error for a file in which no row names the wanted columns."""
    fault = "the file is empty" if empty else "no row names the columns"
    return InputError(f"{source}, line 1: {fault}; start with the header {','.join(required)}")


def without_empty_rows(table: Table) -> Table:
    """`table` without the rows that have no value at all."""
    if not all(column.has_nulls() for column in table.frame):
        return table
    filled = table.frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return table.take(np.flatnonzero(filled.to_numpy()))


def _parse_regular(block: bytes, layout: Layout, columns: dict[str, int]) -> pl.DataFrame | None:
    """Parse a block with Polars, or give None unless each line is one well-formed row."""
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b'"' in block:
        mark = f"\\x{ord(layout.separator):02x}"
        regular = rf'\A(?:(?:"(?:[^"\n]|"")*"|[^"\n{mark}]*)[{mark}\n])*\z'
        if not pl.Series([block.decode()]).str.contains(regular).item():
            return None
    # One spare column takes the separator that some programs end each row with.
    names = [str(place) for place in range(len(layout.headings) + 1)]
    header = layout.separator.join(names).encode() + b"\n"
    try:
        frame = pl.read_csv(header + block, separator=layout.separator, infer_schema=False)
    except (pl.exceptions.PolarsError, ValueError):
        return None
    if frame[names[-1]].count() or len(frame) != count_lines(block):
        return None
    return pl.DataFrame({name: frame[str(place)] for name, place in columns.items()})


def _parse_any(
    block: bytes,
    later: Iterator[bytes],
    layout: Layout,
    columns: dict[str, int],
    line: int,
    source: str,
) -> tuple[pl.DataFrame, Longs, int]:
    """Parse any block that follows `line`: its rows, their first lines, and the last line read."""
    waiting = deque(block.splitlines(keepends=True))

    def lines() -> Iterator[str]:
        while True:
            # The reader asks past the end of a block only while a quote is open.
            waiting.extend(() if waiting else next(later, b"").splitlines(keepends=True))
            if not waiting:
                return
            yield waiting.popleft().decode()

    reader = csv.reader(lines(), delimiter=layout.separator, skipinitialspace=True, strict=True)
    width = len(layout.headings)
    rows, starts = [], []
    while waiting:
        starts.append(line + reader.line_num + 1)
        try:
            fields = next(reader)
        except csv.Error:
            raise InputError(
                f"{source}, line {starts[-1]}: a quote is not closed at the end of its field; "
                'put the whole field in quotes, and write a quote within it as ""'
            ) from None
        if any(field.strip() for field in fields[width:]):
            raise InputError(
                f"{source}, line {starts[-1]}: {len(fields)} fields under a header of {width}; "
                f"remove the extra ones, or put quotes round any that has a {layout.separator!r}"
            )
        rows.append([fields[place] if place < len(fields) else "" for place in columns.values()])
    frame = pl.DataFrame(rows, schema=dict.fromkeys(columns, pl.String), orient="row")
    return _tidied(frame), np.array(starts, np.int64), line + reader.line_num


def _untidy_marks(layout: Layout) -> list[bytes]:
    return [mark.encode() for mark in " \t\v\f'\"" if mark != layout.separator]


def _tidied(frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([unescape_formulas(column) for column in trimmed(frame)])


def trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    """Text without the spaces round it, and null where none is left."""
    text = pl.all().str.strip_chars()
    return frame.select(pl.when(text != "").then(text))
