"""Find the header, and the separator, in the first lines of a delimited file."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from cacheplan.tables.columns import column_key

MOST_TITLE_ROWS = 100
_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*[\r\n]', re.IGNORECASE | re.ASCII)


class Layout(NamedTuple):
    separator: str
    headings: list[str]
    header_line: int  # from 1; the rows start on the next line
    matches: int  # how many known columns the header names

    @property
    def decimal_mark(self) -> str:
        """Spreadsheets separate by semicolons where the comma is the decimal mark."""
        return "," if self.separator == ";" else "."


def find_layout(head: str, known: Collection[str]) -> Layout | None:
    """The earliest of the lines in `head` that name the most `known` columns.

    Where no line names any, it is the widest line. None if `head` is blank.
    """
    declared = _DECLARED.match(head)
    keys = {column_key(name) for name in known}
    layouts = [
        Layout(separator, fields, line, count_known(fields, keys))
        for separator in (declared[1] if declared else _SEPARATORS)
        for line, fields in _first_rows(head, separator)
        if any(fields)
    ]

    def rank(layout: Layout) -> tuple[int, int, int]:
        width = len(layout.headings)
        return layout.matches, -layout.header_line if layout.matches else width, width

    return max(layouts, key=rank, default=None)


def count_known(fields: Iterable[str], keys: set[str]) -> int:
    """How many columns `fields` names, of those whose `column_key` is in `keys`."""
    return len(keys.intersection(map(column_key, fields)))


def _first_rows(head: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it ends on."""
    lines = list(islice(io.StringIO(head, newline=""), MOST_TITLE_ROWS))
    for number in range(len(lines)):
        # Starting afresh on each line keeps a stray quote in a title from hiding the header.
        reader = csv.reader(lines[number:], delimiter=separator, skipinitialspace=True)
        try:
            fields = next(reader)
        except csv.Error:
            continue
        yield number + reader.line_num, [field.strip() for field in fields]
