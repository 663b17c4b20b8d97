"""The one table reader: delimited text (also gzipped), Excel workbooks and Parquet."""

import gzip
import os
import zlib
from bisect import bisect_right
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate, chain
from os import PathLike
from pathlib import Path

import polars as pl

from cacheplan.base import MAX_ROWS, InputError
from cacheplan.tables.delimited import delimited_blocks
from cacheplan.tables.encoding import count_lines
from cacheplan.tables.headings import match_columns, unmatched, warn_of_ignored
from cacheplan.tables.python_rows import Rows, as_table
from cacheplan.tables.table import Table, numbered

StrPath = str | os.PathLike[str]

EXTENSIONS = (".csv", ".tsv", ".xlsx", ".parquet")
_BLOCK_BYTES = 1 << 23
_BLOCK_ROWS = 1 << 20
_GZIP, _PARQUET, _WORKBOOK = b"\x1f\x8b", b"PAR1", b"PK\x03\x04"
_GZIP_RATIO = 1_032  # the most by which it can shrink a file
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or .csv",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
}


def read_table(
    path: StrPath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    most_rows: int = MAX_ROWS,
) -> Table:
    """The wanted columns of a table. Read them with `Table.names`, `Table.numbers` and so on."""
    blocks = list(read_blocks(path, required, optional, most_rows=most_rows))
    starts = [0, *accumulate(map(len, blocks))]

    def locate(row: int) -> str:
        block = bisect_right(starts, row) - 1
        return blocks[block].locate(row - starts[block])

    return replace(blocks[0], frame=pl.concat(block.frame for block in blocks), locate=locate)


def table_from(
    source: StrPath | Rows, name: str, required: Sequence[str], optional: Sequence[str] = ()
) -> Table:
    """A table that is given as a file, or as rows in Python, where errors call it `name`."""
    if isinstance(source, str | PathLike):
        return read_table(source, required, optional)
    return as_table(source, name, (*required, *optional))


def read_blocks(
    path: StrPath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    most_rows: int = MAX_ROWS,
) -> Iterator[Table]:
    """Read a table in one or more blocks of rows, since it may be too large to hold as text."""
    rows = 0
    try:
        for number, block in enumerate(_blocks(Path(path), required, optional, most_rows)):
            if not number:
                absent = [name for name in optional if name not in block.frame.columns]
                warn_of_ignored(block.source, block.ignored, absent)
            rows += len(block)
            _check_rows(path, rows, most_rows)
            yield block
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def find_table(folder: StrPath, name: str) -> Path | None:
    """The one file in `folder` that holds the table `name`, if there is one."""
    found = table_files(Path(folder), name)
    if len(found) > 1:
        both = " and ".join(path.name for path in found)
        raise InputError(f"{folder}: {both} are each the {name} table; keep only one")
    return found[0] if found else None


def table_files(folder: Path, name: str) -> list[Path]:
    """All files in `folder` that are named as the table `name`."""
    names = {name + extension for extension in EXTENSIONS}
    return sorted(path for path in folder.iterdir() if path.name.lower() in names)


def _blocks(
    path: Path, required: Sequence[str], optional: Sequence[str], most_rows: int
) -> Iterator[Table]:
    """Read a file in the format that its first bytes show, whatever its name."""
    with closing(_chunks(path)) as chunks:
        head = next(chunks, b"")
        for start, fault in _OTHER_FORMATS.items():
            if head.startswith(start):
                raise InputError(f"{path} is {fault}")
        if head.startswith(_PARQUET):
            yield from _parquet_blocks(path, required, optional, most_rows)
        elif head.startswith(_WORKBOOK):
            from cacheplan.tables.workbook import read_workbook

            yield read_workbook(b"".join([head, *chunks]), str(path), required, optional)
        else:
            _check_lines(path, max(most_rows, MAX_ROWS))
            yield from delimited_blocks(chain([head], chunks), str(path), required, optional)


def _chunks(path: Path) -> Generator[bytes, None, None]:
    """A file's bytes, a block at a time, and unpacked if it is gzipped text."""
    with path.open("rb") as file:
        if not file.peek(len(_GZIP)).startswith(_GZIP):
            yield from iter(partial(file.read, _BLOCK_BYTES), b"")
            return
        try:
            with gzip.open(file) as unpacked:
                if unpacked.peek(len(_PARQUET)).startswith((_PARQUET, _WORKBOOK)):
                    raise InputError(f"{path} is compressed with gzip, and is no CSV; unpack it")
                yield from iter(partial(unpacked.read, _BLOCK_BYTES), b"")
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(
                f"{path}: its gzip data is damaged or cut short; copy it again"
            ) from None


def _parquet_blocks(
    path: Path, required: Sequence[str], optional: Sequence[str], most_rows: int
) -> Iterator[Table]:
    with opened_parquet(path, str(path)) as scan:
        headings = scan.collect_schema().names()
        columns = match_columns(headings, required, optional, str(path))
        rows = scan.select(pl.len()).collect().item()
        _check_rows(path, rows, most_rows)
        scan = scan.select(pl.nth(place).alias(name) for name, place in columns.items())
        for start in range(0, max(rows, 1), _BLOCK_ROWS):
            frame = scan.slice(start, _BLOCK_ROWS).collect()
            locate = numbered("row", range(start + 1, rows + 1))
            yield Table(frame, str(path), locate, ignored=unmatched(headings, columns))


@contextmanager
def opened_parquet(source: Path | bytes, name: str) -> Iterator[pl.LazyFrame]:
    """Scan a Parquet file. A failure to read it becomes an `InputError` that starts with `name`."""
    try:
        source = source.absolute() if isinstance(source, Path) else source
        yield pl.scan_parquet(source, glob=False, hive_partitioning=False)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{name}: cannot read it as Parquet ({cause}); write or copy it again"
        ) from None


def _check_lines(path: Path, most_rows: int) -> None:
    """Count the lines of a file large enough to pass the limit, before any of it is parsed."""
    size = path.stat().st_size
    if size * _GZIP_RATIO < 2 * most_rows or (size < 2 * most_rows and not _is_gzipped(path)):
        return
    lines = 0
    for chunk in _chunks(path):
        lines += chunk.count(b"\n") or count_lines(chunk)
        _check_rows(path, lines - 1, most_rows)


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_GZIP)) == _GZIP


def _check_rows(path: StrPath, rows: int, most_rows: int) -> None:
    if rows > most_rows:
        raise InputError(f"{path}: more rows than the limit of {most_rows:,}; split the problem")
