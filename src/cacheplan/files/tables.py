"""The one table reader."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from cacheplan.files.guarding import unguarded
from cacheplan.files.writing import StrPath
from cacheplan.model.errors import InputError
from cacheplan.model.table import Table

EXTENSIONS = (".csv", ".tsv", ".xlsx", ".parquet")


def read_table(path: StrPath, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The wanted columns of a table. Read them with `Table.names`, `Table.numbers` and so on."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.suffix == ".parquet":
        frame = pl.read_parquet(path)
    else:
        frame = pl.read_csv(path, infer_schema=False, separator=",\t"[path.suffix == ".tsv"])
        frame = pl.DataFrame([unguarded(column.str.strip_chars()) for column in frame])
    for name in required:
        if name not in frame.columns:
            raise InputError(f"{path}: no column {name!r}; add or rename one")
    frame = frame.select(name for name in (*required, *optional) if name in frame.columns)
    return Table(frame, str(path), lambda row: f"line {row + 2}")


def find_table(folder: StrPath, name: str) -> Path | None:
    """The one file in `folder` that holds the table `name`, if there is one."""
    found = table_files(Path(folder), name)
    if len(found) > 1:
        both = " and ".join(path.name for path in found)
        raise InputError(f"{folder}: {both} are each a {name} table; keep only one")
    return found[0] if found else None


def table_files(folder: Path, name: str) -> list[Path]:
    names = {name + extension for extension in EXTENSIONS}
    return sorted(path for path in folder.iterdir() if path.name.lower() in names)
