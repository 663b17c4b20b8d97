"""Rows from a file or from Python, read column by column with errors that name the row."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import polars as pl

from cacheplan.model.arrays import Flags, Floats, Ints
from cacheplan.model.errors import InputError, did_you_mean
from cacheplan.model.limits import BYTES_PER_UNIT, MAX_NUMBER, MAX_ROWS

# A data frame (Polars or pandas), a dict of columns, or a list of dicts or of tuples.
Rows = Any

_MOST_NAMES_TO_SUGGEST_FROM = 5_000


@dataclass(frozen=True, eq=False)
class Table:
    frame: pl.DataFrame
    source: str  # the file, or the argument's name
    locate: Callable[[int], str] = lambda row: f"row {row + 1}"

    def __len__(self) -> int:
        return self.frame.height

    def place(self, row: int) -> str:
        return f"{self.source}, {self.locate(row)}"

    def fail(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.place(row)}: {message}")

    def reject(self, bad: Flags | pl.Series, message: Callable[[int], str]) -> None:
        """Fail on the first row where `bad` holds."""
        if bad.any():
            row = int(np.argmax(np.asarray(bad)))
            self.fail(row, message(row))

    def column(self, name: str, *, optional: bool = False) -> pl.Series:
        if name in self.frame.columns:
            return self.frame[name]
        if optional or not len(self):
            return pl.repeat(None, len(self), dtype=pl.Null, eager=True)
        found = ", ".join(self.frame.columns)
        raise InputError(f"{self.source}: no column {name!r} among {found}; add or rename one")

    def names(self, column: str, default: str | None = None) -> pl.Series:
        names = self.column(column, optional=default is not None).cast(pl.String)
        empty = (names == "").fill_null(True)
        if default is not None:
            return names.set(empty, default)
        self.reject(empty, lambda _: f"{column} is empty; give it a name")
        return names

    def unique_names(self, column: str) -> pl.Series:
        names = self.names(column)
        if names.n_unique() < len(names):
            self.reject(
                ~names.is_first_distinct(),
                lambda row: (
                    f"{column} {names[row]!r} is already in "
                    f"{self.locate(names.index_of(names[row]) or 0)}; rename or remove one"
                ),
            )
        return names

    def positions(self, column: str, known: pl.Series) -> Ints:
        """Where each name of `column` stands in `known`."""
        names = self.names(column)
        found = positions_in(names, known)
        self.reject(found < 0, lambda row: unknown_name(column, names[row], known))
        return found

    def numbers(
        self, column: str, default: float | Ints | None = None, *, units: bool = False
    ) -> Floats:
        """Finite, non-negative numbers. With `units`, `1.5GB` is a number of bytes."""
        values = self._floats(column, default, units)
        self.reject(
            ~((values >= 0) & (values <= MAX_NUMBER)),
            lambda row: (
                f"{column} is {values[row]:g}; use a finite number from 0 to {MAX_NUMBER:g}"
            ),
        )
        return values

    def whole_numbers(
        self, column: str, least: int, most: int, default: Ints | None = None
    ) -> Ints:
        values = self._floats(column, default, units=False)
        self.reject(
            ~((values >= least) & (values <= most) & (values == np.floor(values))),
            lambda row: f"{column} is {values[row]:g}; use a whole number from {least} to {most}",
        )
        return values.astype(np.int32)

    def _floats(self, column: str, default: float | Ints | None, units: bool) -> Floats:
        given = self.column(column, optional=default is not None)
        if given.dtype.is_numeric() or given.dtype == pl.Null:
            values, empty = given.cast(pl.Float64), given.is_null()
        else:
            text = given.cast(pl.String).str.strip_chars()
            values, empty = text.cast(pl.Float64, strict=False), (text == "").fill_null(True)
            if units and values.has_nulls():
                values = values.fill_null(bytes_of(text))
            example = "a number such as 1500, 1.5GB or 512 MiB" if units else "a number"
            self.reject(
                values.is_null() & ~empty, lambda row: f"{column} is {text[row]!r}; write {example}"
            )
        if default is None:
            self.reject(empty, lambda _: f"{column} is empty; fill it in")
            return np.array(values.to_numpy(), np.float64)
        return np.where(empty.to_numpy(), default, values.to_numpy()).astype(np.float64, copy=False)


def bytes_of(text: pl.Series) -> pl.Series:
    """Sizes such as `1.5GB` as bytes; null where the text is no size with a unit."""
    parts = text.str.to_lowercase().str.extract_groups(r"^(.*?)\s*([kmgtp]i?b|b)$").struct
    unit = parts.field("2").replace_strict(BYTES_PER_UNIT, default=None, return_dtype=pl.Float64)
    # Rounding undoes the binary error in a product such as 1.1 * 1000.
    return (parts.field("1").cast(pl.Float64, strict=False) * unit).round_sig_figs(15)


def positions_in(names: pl.Series, known: pl.Series) -> Ints:
    """Where each name stands in `known`, or -1."""
    if known.is_empty():
        return np.full(len(names), -1, np.int32)
    order = pl.int_range(len(known), dtype=pl.Int32, eager=True)
    found = names.replace_strict(known, order, default=-1, return_dtype=pl.Int32)
    return np.array(found.to_numpy(), np.int32)


def unknown_name(kind: str, name: str, known: pl.Series) -> str:
    hint = did_you_mean(name, known.head(_MOST_NAMES_TO_SUGGEST_FROM))
    return f"unknown {kind} {name!r}{hint}; correct it, or add it to the problem"


def as_table(rows: Rows, source: str, columns: Sequence[str]) -> Table:
    """`rows` as a table. Tuples follow the order of `columns`."""
    if isinstance(rows, Table):
        table = rows
    elif isinstance(rows, pl.DataFrame):
        table = Table(rows, source)
    else:
        given = _columns_of(rows, source, columns)
        if len({len(values) for values in given.values()}) > 1:
            raise InputError(f"{source}: the columns differ in length; give each one value a row")
        table = Table(pl.DataFrame([_series(*item) for item in given.items()]), source)
    if len(table) > MAX_ROWS:
        raise InputError(f"{table.source}: {len(table):,} rows; the limit is {MAX_ROWS:,}")
    return table


def _columns_of(rows: Rows, source: str, columns: Sequence[str]) -> dict[str, Any]:
    if hasattr(rows, "isna"):  # pandas, which marks an empty field with NaN
        return {
            str(name): values.astype(object).where(values.notna(), None).tolist()
            if values.hasnans
            else values.to_numpy()
            for name, values in rows.items()
        }
    if isinstance(rows, Mapping) and all(_is_collection(values) for values in rows.values()):
        return dict(rows)
    if isinstance(rows, Mapping) or not _is_collection(rows):
        raise InputError(
            f"{source}: give a data frame, a dict of columns, or a list of dicts or tuples, "
            f"with the columns {', '.join(columns)}"
        )
    records = []
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, Mapping):
            if not _is_collection(row) or len(row) > len(columns):
                raise InputError(f"{source}, row {number}: give a tuple ({', '.join(columns)})")
            row = dict(zip(columns, row, strict=False))
        records.append(row)
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values.alias(name)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        return pl.Series(name, values)
    # Going through text lets one column mix 1500 with "1.5GB", and "a|b" with ["a", "b"].
    return pl.Series(name, [_text(value) for value in values], dtype=pl.String)


def _text(value: Any) -> str | None:
    if value is None:
        return None
    return "|".join(map(str, value)) if _is_collection(value) else str(value)
