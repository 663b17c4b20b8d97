"""Excel workbooks: the one sheet that has the wanted header, with its cells as text."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import fastexcel
import polars as pl

from cacheplan.base import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES, InputError
from cacheplan.tables.delimited import no_header, trimmed, without_empty_rows
from cacheplan.tables.headings import (
    MOST_TITLE_ROWS,
    column_key,
    count_known,
    match_columns,
    unmatched,
)
from cacheplan.tables.table import Table

_CELL = r'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3}[0-9]{1,9})"'
# The reader gives both of these as empty cells, which would silently take a default.
_ERROR = r'<(?:\w+:)?c\s[^>]*\bt="e"[^>]*>'
_UNCOMPUTED = r"<c\s[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v\s*/>|<v></v>)?</c>"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, UnicodeError, KeyError),
    *(ElementTree.ParseError, fastexcel.FastExcelError),
)


class _Sheet(NamedTuple):
    """One sheet's cells as text, and where its header is."""

    name: str
    text: pl.DataFrame
    header: int  # the row's position
    matches: int
    first_column: int
    failed_cells: list[str]

    @property
    def headings(self) -> list[str]:
        return [heading or "" for heading in self.text.row(self.header)] if self.matches else []


def read_workbook(
    data: bytes, source: str, required: Sequence[str], optional: Sequence[str]
) -> Table:
    """Read the wanted columns from the bytes of an `.xlsx` file."""
    try:
        return _read(data, source, required, optional)
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{source}: not a readable workbook ({cause}); save it again") from None


def _read(data: bytes, source: str, required: Sequence[str], optional: Sequence[str]) -> Table:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
        raise InputError(f"{source}: unpacks to over {MAX_WORKBOOK_BYTES:,} bytes; save it as CSV")
    book = fastexcel.read_excel(data)
    keys = {column_key(name) for name in (*required, *optional)}
    sheets = [
        _load(book, name, archive.read(part).decode(errors="replace"), keys, source)
        for name, part in _visible_sheets(archive).items()
    ]
    sheet = _choose(sheets, source, required)
    source = f"{source}, sheet {sheet.name!r}"
    columns = match_columns(sheet.headings, required, optional, f"{source}, row {sheet.header + 1}")
    for reference in sheet.failed_cells:
        column, row = _position(reference)
        if row > sheet.header and column - sheet.first_column in columns.values():
            raise InputError(
                f"{source}, cell {reference}: the formula failed or was never calculated; "
                "correct it in a spreadsheet, and save again"
            )
    numbers = book.load_sheet(sheet.name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    frame = pl.DataFrame(
        {name: _exact(sheet.text[:, place], numbers[:, place]) for name, place in columns.items()}
    )
    table = Table(frame, source, ignored=unmatched(sheet.headings, columns))
    return without_empty_rows(table.take(range(sheet.header + 1, len(frame))))


def _visible_sheets(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's name, and the member of `archive` that holds it."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    sheets = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet"):
        about = {key.rpartition("}")[2]: value for key, value in sheet.items()}
        part = parts[about["id"]]
        if about.get("state", "visible") == "visible" and "chartsheets" not in part:
            sheets[about["name"]] = part[1:] if part.startswith("/") else f"xl/{part}"
    return sheets


def _load(book: fastexcel.ExcelReader, name: str, xml: str, keys: set[str], source: str) -> _Sheet:
    # A cell with no value closes itself; only the others make the reader allocate.
    filled = _find_all(xml, rf"{_CELL}(?:[^>]*[^/>])?>").str.extract(_CELL)
    letters = filled.str.strip_chars_end("0123456789").unique()
    used = [_position(f"{column}1")[0] for column in letters] or [0]
    height = filled.str.extract("([0-9]+)").cast(pl.Int64).to_numpy().max(initial=0)
    if height * (max(used) - min(used) + 1) > MAX_SHEET_CELLS:
        raise InputError(
            f"{source}: sheet {name!r} spans over {MAX_SHEET_CELLS:,} cells; "
            "delete stray cells far from the table, or save it as CSV"
        )
    failed = _find_all(xml, f"{_ERROR}|{_UNCOMPUTED}")
    failed = failed.filter(~failed.str.contains('t="str"')).str.extract(_CELL).drop_nulls()
    text = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    text = trimmed(text) if text.width else text
    matches = [count_known(filter(None, row), keys) for row in text.head(MOST_TITLE_ROWS).rows()]
    best = max(matches, default=0)
    return _Sheet(name, text, matches.index(best) if best else 0, best, min(used), failed.to_list())


def _choose(sheets: list[_Sheet], source: str, required: Sequence[str]) -> _Sheet:
    most = max((sheet.matches for sheet in sheets), default=0)
    if not most:
        raise no_header(source, required, empty=all(sheet.text.is_empty() for sheet in sheets))
    fitting = [sheet for sheet in sheets if sheet.matches == most]
    keys = {column_key(name) for name in required}
    if len(keys) > 1:  # a lone heading may well be a title
        fitting = [
            sheet for sheet in sheets if count_known(sheet.headings, keys) == len(keys)
        ] or fitting
    named = [sheet for sheet in fitting if column_key(sheet.name) == column_key(Path(source).stem)]
    first, *others = named or fitting
    if others:
        raise InputError(
            f"{source}: sheets {first.name!r} and {others[0].name!r} both have this table; "
            f"name the right one {Path(source).stem!r}, or remove the other"
        )
    return first


def _exact(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """`text` with the digits put back that the reader loses by rounding to nine decimals."""
    rounded = (text.cast(pl.Float64, strict=False) != numbers) & numbers.is_finite()
    return numbers.cast(pl.String).zip_with(rounded.fill_null(False), text)


def _find_all(xml: str, pattern: str) -> pl.Series:
    found: pl.Series = pl.Series([xml]).str.extract_all(pattern).item()
    return found


def _position(reference: str) -> tuple[int, int]:
    """The column and row, from 0, of a cell such as `B7`."""
    letters, digits = re.split(r"(?=\d)", reference, maxsplit=1)
    column = 0
    for letter in letters:
        column = column * 26 + ord(letter) - ord("A") + 1
    return column - 1, int(digits) - 1
