"""Rows from a file or from Python, read column by column with errors that name the row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import polars as pl

from cacheplan.base import (
    MAX_NUMBER,
    NUMBER,
    PRICE,
    SIZE,
    SIZE_OR_RATE,
    UNLIMITED,
    AmbiguousTime,
    AmountKind,
    Flags,
    Floats,
    InputError,
    Ints,
    Longs,
    ParsedNumbers,
    SlotClock,
    ambiguous_mark,
    currencies_of,
    did_you_mean,
    parse_table_duration,
    read_written_times,
    unreadable,
    warn_of_input,
)
from cacheplan.tables.headings import no_column

TOTAL = r"(?:grand )?totals?|sum|summe|gesamt"  # what a spreadsheet calls its last row, in any case

_MOST_NAMES_TO_SUGGEST_FROM = 5_000
_LIKE_A_TIME = r"[0-9][-/:][0-9]|[0-9]\.[0-9]+\.[0-9]{4}|\pL{3}.*[0-9]{4}"
_UNLIMITED_WORD = r"(?i)^\s*(unlimited|infinite|\u221e)\s*$"
# A bare size below the first, and so many times smaller than those with units, has lost its own.
_LARGEST_DOUBTFUL_SIZE, _DOUBTFUL_RATIO = 100_000, 100
_TIME_EXAMPLE = "a time such as 2026-12-25 18:00"


def numbered(unit: str, numbers: Longs | range) -> Callable[[int], str]:
    """A function that names each row for a message, such as by its line in the file."""
    return lambda row: f"{unit} {numbers[row]}"


@dataclass(frozen=True, eq=False)
class Table:
    """Unchecked rows, with methods that each read and check one column."""

    frame: pl.DataFrame
    source: str  # the file, or the argument's name
    locate: Callable[[int], str] = lambda row: f"row {row + 1}"
    decimal_mark: str = "."  # the usual one in this kind of file
    ignored: tuple[str, ...] = ()  # the headings of a file's other columns
    clock: SlotClock | None = None  # lets slots be written as times

    def __len__(self) -> int:
        return self.frame.height

    def take(self, rows: Longs | range) -> "Table":
        """Some of the rows, which keep their numbers."""
        locate = self.locate
        return replace(self, frame=self.frame[rows], locate=lambda row: locate(int(rows[row])))

    def blocks(self, rows: int) -> Iterator["Table"]:
        """Runs of at most `rows` rows, so that work on them needs little memory."""
        for start in range(0, len(self), rows):
            yield self.take(range(start, min(start + rows, len(self))))

    def place(self, row: int) -> str:
        """The file and the line of a row, for a message."""
        return f"{self.source}, {self.locate(row)}"

    def fail(self, row: int, message: str) -> NoReturn:
        """Raise an `InputError` about one row."""
        raise InputError(f"{self.place(row)}: {message}")

    def reject(self, bad: Flags | pl.Series, message: Callable[[int], str]) -> None:
        """Fail on the first row where `bad` holds."""
        if bad.any():
            row = int(np.argmax(np.asarray(bad)))
            self.fail(row, message(row))

    def column(self, name: str, *, optional: bool = False) -> pl.Series:
        """A column as it was given. An optional one that is absent is all null."""
        if name in self.frame.columns:
            return self.frame[name]
        if optional or not len(self):
            return pl.repeat(None, len(self), dtype=pl.Null, eager=True)
        raise InputError(f"{self.source}: {no_column(name, self.frame.columns)}")

    def names(self, column: str, default: str | None = None) -> pl.Series:
        """A column of text. An empty field is an error, unless there is a `default`."""
        names = self._text(self.column(column, optional=default is not None))
        empty = (names == "").fill_null(True)
        if default is not None:
            return names.set(empty, default)
        self.reject(empty, lambda _: f"{column} is empty; give it a name")
        return names

    def unique_names(self, column: str) -> pl.Series:
        """A column of text in which no name is empty or repeated."""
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

    def positions(self, column: str, known: pl.Series | pl.Enum) -> Ints:
        """Where each name of `column` stands in `known`. An `Enum` is indexed only once."""
        names = self.names(column)
        found = positions_of_ids(names, known)
        self.reject(found < 0, lambda row: unknown_name(column, names[row], known))
        return found

    def numbers(
        self, column: str, default: float | Ints | None = None, *, units: bool = False
    ) -> Floats:
        """Finite, non-negative numbers. With `units`, `1.5GB` is a number of bytes."""
        return self.amounts(column, SIZE if units else NUMBER, default)[0]

    def amounts(
        self,
        column: str,
        kind: AmountKind,
        default: float | Ints | None = None,
        *,
        unlimited: bool = False,
    ) -> tuple[Floats, Flags]:
        """Amounts of any kind, and which of them are a price with a unit, or a rate.

        With `unlimited`, that word and infinity are read as `UNLIMITED`.
        """
        values, has_unit = self._floats(column, default, kind, unlimited)
        if unlimited:
            values[values == np.inf] = UNLIMITED
        self.reject(
            ~((values >= 0) & (values <= MAX_NUMBER)),
            lambda row: (
                f"{column} is {values[row]:g}; use a finite number from 0 to {MAX_NUMBER:g}"
            ),
        )
        return values, has_unit

    def filled(self, column: str) -> Flags:
        """Marks the rows that have a value in an optional column."""
        values = self.column(column, optional=True)
        if _is_numeric(values):
            return np.array(values.is_not_null().to_numpy())
        return np.array((self._text(values).str.strip_chars() != "").fill_null(False).to_numpy())

    def whole_numbers(
        self, column: str, least: int, most: int, default: int | Ints | None = None
    ) -> Ints:
        """A column of whole numbers from `least` to `most`."""
        values, _ = self._floats(column, default, NUMBER)
        self.reject(
            ~((values >= least) & (values <= most) & (values == np.floor(values))),
            lambda row: (
                f"{column} is {values[row]:.15g}; use a whole number from {least} to {most}"
            ),
        )
        return values.astype(np.int32)

    def times(
        self, column: str, zone: str = "UTC", *, optional: bool = False, relative: bool = False
    ) -> Floats:
        """Dates and times, spelled in any way that a log may spell them, as epoch seconds.

        `zone` is for those that name none. With `optional`, an empty field is NaN. A number too
        small for a date is more likely a slot, and is refused unless `relative` allows it.
        """
        values = self.column(column, optional=optional)
        text = self._text(values).str.strip_chars().fill_null("").alias(column)
        if not optional:
            self.reject(text == "", lambda _: f"{column} is empty; fill it in")
        try:
            seconds = read_written_times(text, zone)
        except AmbiguousTime as error:
            self.fail(
                text.index_of(error.text) or 0,
                f"{column} {error.text!r} is ambiguous: it {error.doubt}; write {_TIME_EXAMPLE}",
            )
        bad = seconds.is_null()
        if not relative:
            bad |= text.cast(pl.Float64, strict=False).is_not_null() & (seconds < 1e8)
        self.reject(
            bad & (text != ""), lambda row: f"{column} is {text[row][:80]!r}; write {_TIME_EXAMPLE}"
        )
        return np.array(seconds.to_numpy(), np.float64)

    def durations(self, column: str, *, optional: bool = False, long: bool = False) -> Floats:
        """Durations such as `90`, `15m`, `1,5 h` or `1:30:00`, in seconds.

        With `optional`, an empty field is NaN. `long` is for spans that are usually hours: each
        must be above 0, `6:00` is six hours, and a bare number is refused for lack of a unit.
        """
        values = self.column(column, optional=optional)
        if values.dtype == pl.Duration:
            values = (values.dt.total_microseconds() / 1e6).cast(pl.String) + "s"
        text = self._text(values).str.strip_chars().fill_null("")
        if not optional:
            self.reject(text == "", lambda _: f"{column} is empty; fill it in")
        # The whole column decides whether a comma is a decimal mark, as in any column of numbers.
        marked = text.str.extract(r"^(\d+(?:[.,' \xa0\u202f]\d+)+)").alias(column)
        numbers = replace(self, frame=marked.to_frame()).numbers(column, 0.0)
        seconds = {"": np.nan}
        for row in text.arg_unique():
            written, number = text[row], marked[row]
            plain = written.replace(number, repr(float(numbers[row])), 1) if number else written
            try:
                if plain:
                    seconds[written] = parse_table_duration(plain, column, long=long)
            except InputError as error:
                self.fail(row, str(error))
        return np.array([seconds[written] for written in text], np.float64)

    def slots(
        self,
        column: str,
        least: int,
        most: int,
        default: int | Ints | None = None,
        *,
        not_before: bool = False,
    ) -> Ints:
        """A column of slot numbers, where a time stands for the slot that it falls in.

        With `not_before`, it stands for the first slot that starts no earlier.
        """
        values = self.column(column, optional=default is not None)
        if _is_numeric(values):
            return self.whole_numbers(column, least, most, default)
        text = self._text(values)
        numbers = text.cast(pl.Int32, strict=False)
        if numbers.null_count() > text.null_count():
            numbers = self._times_as_slots(text, least, most, not_before)
        table = replace(self, frame=numbers.to_frame(column))
        return table.whole_numbers(column, least, most, default)

    def _times_as_slots(
        self, text: pl.Series, least: int, most: int, not_before: bool
    ) -> pl.Series:
        is_time = text.str.contains(_LIKE_A_TIME).fill_null(False)
        if not is_time.any():
            return text

        def reject(bad: Flags | bool, hint: str) -> None:
            bad = is_time.to_numpy() & bad
            self.reject(bad, lambda row: f"{text.name} is {text[row][:80]!r}{hint}")

        if not self.clock:
            reject(True, "; write a slot number, or give the problem start and slot_seconds")
            return text
        start = self.clock.time_of(0)
        times = replace(self, frame=text.set(~is_time, None).to_frame())
        position = self.clock.positions(times.times(text.name, f"{start:%z}"[:5], optional=True))
        slot = np.ceil(position).clip(least, most) if not_before else np.floor(position)
        first = start.isoformat()
        reject(slot < least, f", before the first slot, which starts at {first}; correct it")
        reject(slot > most, f", past the {most + 1:,} slots from {first}; correct it, or add slots")
        return (
            pl.Series(text.name, np.nan_to_num(slot), pl.Int32)
            .cast(pl.String)
            .zip_with(is_time, text)
        )

    def _floats(
        self, column: str, default: float | Ints | None, kind: AmountKind, unlimited: bool = False
    ) -> tuple[Floats, Flags]:
        values = self.column(column, optional=default is not None)
        has_unit = np.zeros(len(values), np.bool_)
        if not _is_numeric(values):
            text = self._text(values)
            text = text.str.replace(_UNLIMITED_WORD, "inf") if unlimited else text
            values, _, marked = self._parse(text, kind)
            has_unit = has_unit if marked is None else marked.to_numpy()
        values = values.cast(pl.Float64)
        if default is not None and values.has_nulls():
            return np.where(values.is_null().to_numpy(), default, values.to_numpy()), has_unit
        hint = "fill it in, or write unlimited" if unlimited else "fill it in"
        self.reject(values.is_null(), lambda _: f"{column} is empty; {hint}")
        return np.array(values.to_numpy(), np.float64), has_unit

    def _parse(self, text: pl.Series, kind: AmountKind) -> ParsedNumbers:
        parsed = kind.read(text, self.decimal_mark)
        if parsed.values.null_count() > text.null_count():
            self.reject(
                parsed.values.is_null() & (text.str.strip_chars() != "").fill_null(False),
                lambda row: unreadable(text.name, text[row], kind),
            )
        self.reject(parsed.ambiguous, lambda row: ambiguous_mark(text.name, text[row]))
        if kind is PRICE and len(named := (currency := currencies_of(text)).drop_nulls()):
            self.reject(
                (currency != named[0]).fill_null(False),
                lambda row: (
                    f"{text.name} is in {currency[row]}, and in {named[0]} in an earlier row; "
                    "give all prices in one currency"
                ),
            )
        if kind in (SIZE, SIZE_OR_RATE):
            self._warn_of_missing_unit(text, parsed.values)
        return parsed

    def _warn_of_missing_unit(self, text: pl.Series, sizes: pl.Series) -> None:
        """Warn of a bare `40` among sizes such as `60GB`: it is read as 40 bytes."""
        has_unit = text.str.contains("[bB]").fill_null(False)
        if not has_unit.any():
            return
        usual = float(np.median(sizes.filter(has_unit).to_numpy()))
        most = min(_LARGEST_DOUBTFUL_SIZE, usual / _DOUBTFUL_RATIO)
        if len(rows := (~has_unit & (sizes > 0) & (sizes <= most)).arg_true()):
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            written = text[rows[0]].strip()
            warn_of_input(
                f"{self.place(rows[0])}{more}: {text.name} {written} has no unit, though other "
                f"rows do, and is read as bytes; write {written}GB, say, or {written}B"
            )

    def _text(self, values: pl.Series) -> pl.Series:
        try:
            return values.cast(pl.String)
        except pl.exceptions.PolarsError:
            raise InputError(
                f"{self.source}: column {values.name!r} holds {values.dtype}; use text or numbers"
            ) from None


def _is_numeric(values: pl.Series) -> bool:
    return values.dtype.is_numeric() or values.dtype == pl.Null


def positions_in(names: pl.Series, known: pl.Series | pl.Enum) -> Ints:
    """Where each name stands in `known`, or -1."""
    index = known if isinstance(known, pl.Enum) else pl.Enum(known.cast(pl.String))
    position = pl.first().cast(pl.String).cast(index, strict=False).to_physical().cast(pl.Int32)
    # The look-up is most of the time to read requests, and only this engine shares it among cores.
    found = names.to_frame().lazy().select(position.fill_null(-1)).collect(engine="streaming")
    return np.array(found.to_series().to_numpy(), np.int32)


def positions_of_ids(names: pl.Series, known: pl.Series | pl.Enum) -> Ints:
    """Look up ids as `positions_in` does, but let `7.0` and `7` stand for each other.

    A data frame turns a column of whole-number ids into floats once it has had a gap.
    """
    found = positions_in(names, known)
    if len(missing := np.flatnonzero(found < 0)):
        found[missing] = positions_in(_other_spelling(names.gather(missing)), known)
    return found


def _other_spelling(ids: pl.Series) -> pl.Series:
    """`7` for `7.0`, and `7.0` for `7`; null for a name that is no whole number."""
    return ids.str.extract(r"^(-?[0-9]+)\.0$").fill_null(ids.str.extract(r"^(-?[0-9]+)$") + ".0")


def unknown_name(kind: str, name: str, known: pl.Series | pl.Enum) -> str:
    """The message for a name that is not among the `known` ones, with any near miss."""
    names = known.categories if isinstance(known, pl.Enum) else known
    hint = did_you_mean(name, names.head(_MOST_NAMES_TO_SUGGEST_FROM))
    return f"unknown {kind} {name!r}{hint}; correct it, or add it to the problem"
