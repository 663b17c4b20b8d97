"""The one reader of dates and times, for logs, tables and options. It gives epoch seconds."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import polars as pl

from cacheplan.base.arrays import first_matching_groups
from cacheplan.base.errors import InputError, warn_of_input
from cacheplan.base.units import DAY

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_EXCEL, _EXCEL_1970 = "excel", 25_569  # spreadsheets count days
# Years 1 to 9999, less a margin for long slots.
EARLIEST, LATEST = -62e9, 253e9
_YEAR_1001 = -30.5e9  # an earlier one was written with two digits

# How the months start in English, German, French, Spanish, Italian, Portuguese, Dutch, the
# Nordic languages, Polish, Turkish and Russian.
_MONTH_STARTS = (
    "jan jän ene gen sty oca янв",
    "feb fév fev lut şub фев",
    "mar mär mrz mrt maa мар",
    "apr avr abr kwi nis апр",
    "may mai mag mei maj май мая",
    "jun juin giu cze haz июн",
    "jul juil lug lip tem июл",
    "aug aoû aou ago sie ağu авг",
    "sep set wrz eyl сен",
    "oct okt ott out paź eki окт",
    "nov lis kas ноя",
    "dec dez déc dic des gru ara дек",
)
_MONTHS = {start: n for n, starts in enumerate(_MONTH_STARTS, 1) for start in starts.split()}
# Abbreviations with several meanings, such as CST and IST, are left out.
_ZONE_HOURS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"JST": 9, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

_TIMES_TO_JUDGE_BY = 10_000
_STANDARD: tuple[str, ...] = (
    "%d/%b/%Y:%H:%M:%S %z",
    "%Y-%m-%dT%H:%M:%S%.f%#z",
    "%Y-%m-%d %H:%M:%S%.f",
)
_STANDARD += ("%Y-%m-%dT%H:%M:%S%.f", "%d/%b/%Y:%H:%M:%S%.f")
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})[:.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2}(?:[.,][0-9]+)?))?"
    r"(?:\s*(?P<half>[AaPp])\.?[Mm]\.?)?"
)
_ZONE = r"\s*(?P<zone>[A-Z]{1,4})?(?:(?P<east>[+-][0-9]{1,2}):?(?P<east_minutes>[0-9]{2})?)?"
_REST = rf"(?:(?:[T:_]|,?\s+){_CLOCK})?{_ZONE}(?: [A-Z]{{3,4}})?$"
_WEEKDAY = r"^(?:\pL+\.?,? )?"
_YEAR_LAST = r"^(?P<{}>[0-9]{{1,2}})[/.-](?P<{}>[0-9]{{1,2}})[/.-](?P<year>[0-9]{{4}}|[0-9]{{2}})"
# Dates whose order may be in doubt.
_SHORT_FIELD_FIRST = r"^[0-9]{1,2}[/.-](?:[0-9]{1,2}[/.-]|\pL+[/.-][0-9]{2}(?:[^0-9]|$))"
_PATTERNS = (
    r"^(?P<year>[0-9]{4})[/.-](?P<month>[0-9]{1,2})[/.-](?P<day>[0-9]{1,2})" + _REST,
    _WEEKDAY + r"(?P<day>[0-9]{1,2})\.?[/ -]+(?P<month>\pL+|[0-9]+月)\.?[/ -]"
    r"(?P<year>[0-9]{4}|[0-9]{2})" + _REST,
    _WEEKDAY + r"(?P<month>\pL+)\.? +(?P<day>[0-9]{1,2}),? (?P<year>[0-9]{4})" + _REST,
    _WEEKDAY + rf"(?P<month>\pL+) +(?P<day>[0-9]{{1,2}}) {_CLOCK}{_ZONE} (?P<year>[0-9]{{4}})$",
    r"^(?P<year>(?:19|20)[0-9]{2})(?P<month>[0-9]{2})(?P<day>[0-9]{2})T?"
    rf"(?P<hour>[0-9]{{2}})(?P<minute>[0-9]{{2}})(?P<second>[0-9]{{2}}(?:\.[0-9]+)?){_ZONE}$",
)
_TWO_DIGITS_AT_BOTH_ENDS = (
    r"^(?P<first>[0-9]{2})[/.-](?P<month>[0-9]{1,2}|\pL+)[/.-](?P<last>[0-9]{2})(?:[^0-9]|$)"
)
_EARLIEST_LIKELY_YEAR = 10  # of this century: `26/03/01` is hardly from 2001
_MONTH_AND_DAY, _HOUR = "(?:0[1-9]|1[0-2])[0-3][0-9]", "(?:[01][0-9]|2[0-3])"
# Dates without marks, which could also be epoch times.
_DATES_AS_NUMBERS = {
    "%Y%m%d": f"^(?:19|20)[0-9]{{2}}{_MONTH_AND_DAY}$",
    "%Y%m%d%H": f"^20[0-9]{{2}}{_MONTH_AND_DAY}{_HOUR}$",
    "%Y%m%d%H%M": f"^20[0-9]{{2}}{_MONTH_AND_DAY}{_HOUR}[0-5][0-9]$",
    "%y%m%d%H%M%S": f"^[1-3][0-9]{_MONTH_AND_DAY}{_HOUR}(?:[0-5][0-9]){{2}}$",
}
_COMPACT = 1970_01_01_00_00_00, 2100_01_01_00_00_00  # numbers that spell out a date and a time


class AmbiguousTime(InputError):
    """A time stamp has several readings, and nothing beside it says which one is meant."""

    def __init__(self, message: str, text: str = "", doubt: str = "") -> None:
        super().__init__(message)
        self.text, self.doubt = text, doubt  # for a caller that has no `--time-format` to offer


@dataclass(frozen=True)
class TimeStyle:
    """How one log, or one column of a table, writes times."""

    format: str | None = None  # a key of `PER_SECOND`, `excel`, or a strftime pattern
    zone: str = "UTC"  # of the times that name none
    day_first: bool | None = None
    doubt: str | None = None  # of a guess that the times do not confirm, for a warning

    def fitted_to(self, sample: pl.Series, source: object) -> "TimeStyle":
        """The style that the time stamps of `sample` show, such as whether the day comes first.

        Raises `AmbiguousTime` where they have several readings.
        """
        if self.format or sample.dtype.is_temporal():
            return self
        sample = sample.drop_nulls().cast(pl.String).str.strip_chars()
        _refuse_days_as_numbers(sample, source)
        if not sample.str.contains(_SHORT_FIELD_FIRST).any():
            return self
        sample = sample.unique(maintain_order=True)
        doubt = _doubt_of_the_year(sample, source)
        return replace(self, doubt=doubt, day_first=_is_day_first(sample, source))

    def read(self, given: pl.Series) -> tuple[pl.Series, bool]:
        """Epoch seconds (null if unreadable), and whether some time named no zone."""
        zoneless = False
        if isinstance(given.dtype, pl.Datetime | pl.Date):
            seconds, zoneless = self._from_datetimes(given)
        elif self.format and self.format not in (*PER_SECOND, _EXCEL):
            seconds, zoneless = self._from_pattern(given.cast(pl.String).str.strip_chars())
        elif given.dtype.is_numeric() and not given.cast(pl.Float64).is_between(*_COMPACT).any():
            seconds = self._from_numbers(given.cast(pl.Float64))
        else:
            seconds, zoneless = self._from_text(given.cast(pl.String))
        return seconds.set(~seconds.is_between(EARLIEST, LATEST).fill_null(True), None), zoneless

    def _from_numbers(self, numbers: pl.Series) -> pl.Series:
        if self.format == _EXCEL:
            days = pl.from_epoch(
                ((numbers - _EXCEL_1970) * DAY * 1e3).round().cast(pl.Int64, strict=False), "ms"
            )
            return self._from_datetimes(days)[0]
        if self.format:
            return numbers / PER_SECOND[self.format]
        # As seconds, 1e11 is the year 5138; as milliseconds, it is 1973.
        value = pl.lit(numbers)
        unit = pl.when(value < 1e11).then(1.0).when(value < 1e14).then(1e3)
        return pl.select(value / unit.when(value < 1e17).then(1e6).otherwise(1e9)).to_series()

    def _from_text(self, text: pl.Series) -> tuple[pl.Series, bool]:
        if not text[:1].str.contains(":", literal=True).any():
            numbers = text.cast(pl.Float64, strict=False)
            if numbers.count() == text.count() and not numbers.is_between(*_COMPACT).any():
                return self._from_numbers(numbers), False
        if standard := self._from_standard(text):
            return standard
        # Neighbouring lines mostly share their time stamp, so each is parsed once.
        distinct = text.drop_nulls().unique()
        seconds, zoneless = self._from_any(distinct)
        return text.replace_strict(distinct, seconds, default=None), zoneless

    def _from_standard(self, text: pl.Series) -> tuple[pl.Series, bool] | None:
        """Read `text` quickly if all of it is in one of the formats that servers write."""
        first = text.drop_nulls()[:1]
        for pattern in _STANDARD:
            if first.str.to_datetime(pattern, strict=False).count():
                times = text.str.to_datetime(pattern, strict=False)
                if times.count() == text.count() and (times.dt.epoch("s") > _YEAR_1001).all():
                    return self._from_datetimes(times)
        return None

    def _from_any(self, text: pl.Series) -> tuple[pl.Series, bool]:
        text = text.str.strip_chars(" \t\u00a0[]")
        seconds, zoneless = self._from_dates(text)
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        return seconds.fill_null(self._from_numbers(numbers)), zoneless

    def _from_dates(self, text: pl.Series) -> tuple[pl.Series, bool]:
        patterns = list(_PATTERNS)
        if self.day_first is not None:
            order = ("day", "month") if self.day_first else ("month", "day")
            patterns.insert(0, _YEAR_LAST.format(*order) + _REST)
        parts = first_matching_groups(text, patterns, "year").select(
            wall=_wall_time(), east=_seconds_east()
        )
        stated = parts["wall"].dt.epoch("us") / 1e6 - parts["east"]
        zoneless = parts["wall"].is_not_null() & parts["east"].is_null()
        if not zoneless.any():
            return stated, False
        return stated.fill_null(self._from_datetimes(parts["wall"])[0]), True

    def _from_pattern(self, text: pl.Series) -> tuple[pl.Series, bool]:
        pattern = self.format or ""
        if "%H" in pattern and "%M" not in pattern:  # Polars takes no hour without its minutes
            text, pattern = text + ":00", pattern + ":%M"
        try:
            return self._from_datetimes(text.str.to_datetime(pattern, strict=False))
        except pl.exceptions.PolarsError:
            raise InputError(
                f"--time-format {self.format!r} is no usable pattern; give s, ms, us, ns, excel, "
                "or one such as '%d/%m/%Y %H:%M:%S'"
            ) from None

    def _from_datetimes(self, times: pl.Series) -> tuple[pl.Series, bool]:
        if getattr(times.dtype, "time_zone", None):
            return times.dt.epoch("us") / 1e6, False
        times = times.cast(pl.Datetime("us"))
        if (east := fixed_offset(self.zone)) is not None:
            return times.dt.epoch("us") / 1e6 - east, True
        zoned = times.dt.replace_time_zone(self.zone, ambiguous="earliest", non_existent="null")
        return zoned.dt.epoch("us") / 1e6, True


def _refuse_days_as_numbers(sample: pl.Series, source: object) -> None:
    """Refuse numbers that may be dates. Read as seconds, they would squeeze months into minutes."""
    numbers = sample.head(_TIMES_TO_JUDGE_BY).str.replace(",", ".").cast(pl.Float64, strict=False)
    if not numbers.count():
        return
    fitting = [
        form for form, shape in _DATES_AS_NUMBERS.items() if sample.str.contains(shape).all()
    ]
    if numbers.is_between(33_000, 60_000).all() and (numbers % 1 != 0).any():
        meaning, time_format = "a spreadsheet's count of days", _EXCEL
    elif fitting:
        meaning, time_format = "a date", fitting[0]
    else:
        return
    formats = f" s or --time-format {time_format}"
    raise _ambiguous(source, sample[0], f"may be seconds or {meaning}", formats)


def _doubt_of_the_year(sample: pl.Series, source: object) -> str | None:
    """What to warn of if dates such as `25/10/26` are read with the year last.

    A log covers a short time, so the dates are refused if they lie closer together with the year
    first. Those of a single day show nothing either way.
    """
    dates = sample.str.extract_groups(_TWO_DIGITS_AT_BOTH_ENDS).struct.unnest()
    dates = dates.with_columns(text=sample).drop_nulls()
    first, last = (dates[end].cast(pl.Int32) for end in ("first", "last"))
    month = dates.select(_month()).to_series()
    could_start_with_year = ((month <= 12) & last.is_between(1, 31)).fill_null(False).all()
    if len(dates) * 2 <= len(sample) or not could_start_with_year:
        return None

    def days_covered(year: pl.Series, day: pl.Series) -> int:
        days = ((year * 12 + month) * 31 + day).to_numpy()
        return int(days.max() - days.min())

    year_first, year_last, text = (
        days_covered(first, last),
        days_covered(last, first),
        dates["text"][0],
    )
    names_month = any(map(str.isalpha, dates["month"][0]))  # then the year is last by custom
    if year_first > year_last or (year_first == year_last and names_month):
        return None
    if year_first == year_last and last[0] >= min(first[0], _EARLIEST_LIKELY_YEAR):
        return f"the time {text!r} is read with the year last" if first[0] != last[0] else None
    mark, middle = text[2], "%b" if names_month else "%m"
    orders = (mark.join(order) for order in (("%y", middle, "%d"), ("%d", middle, "%y")))
    formats = ", such as " + " or ".join(f"'{order} %H:%M:%S'" for order in orders)
    raise _ambiguous(source, text, "may have the year first or last", formats)


def _is_day_first(sample: pl.Series, source: object) -> bool | None:
    """Whether dates such as `01/02/2026` have the day before the month; None if few are such."""
    dates = sample.str.extract_groups(_YEAR_LAST.format("a", "b") + _REST).struct.unnest()
    first, second = (dates[part].cast(pl.Int32).gt(12).sum() for part in "ab")
    if first != second:
        return first > second
    undecided = sample.filter(dates["a"].is_not_null())
    if len(undecided) * 2 <= len(sample):
        return None
    if re.match(r"\d+\.", undecided[0]):
        return True
    formats = ", such as '%d/%m/%Y %H:%M:%S' or '%m/%d/%Y %H:%M:%S'"
    raise _ambiguous(source, undecided[0], "may have the day or the month first", formats)


def _ambiguous(source: object, text: str, doubt: str, formats: str) -> AmbiguousTime:
    message = f"{source}: the time {text!r} {doubt}; say which with --time-format{formats}"
    return AmbiguousTime(message, text, doubt)


def _month() -> pl.Expr:
    name = pl.col("month").str.to_lowercase()
    return pl.coalesce(
        name.str.strip_suffix("月").cast(pl.Int64, strict=False),
        *(name.str.head(letters).replace_strict(_MONTHS, default=None) for letters in (3, 4)),
    )


def _wall_time() -> pl.Expr:
    year, day, minute = (pl.col(part).cast(pl.Int32) for part in ("year", "day", "minute"))
    year = pl.when(year >= 100).then(year).otherwise((year + 30) % 100 + 1970)
    date = pl.format("{}-{}-{}", year, _month(), day).str.to_date("%Y-%m-%d", strict=False)
    hour = pl.col("hour").cast(pl.Int32).fill_null(0)
    afternoon = (pl.col("half").str.to_lowercase() == "p").cast(pl.Int32)
    hour = (hour % 12 + 12 * afternoon).fill_null(hour)
    second = pl.col("second").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    minute = minute.fill_null(0)
    micros = ((hour * 3600 + minute * 60 + second) * 1e6).round().cast(pl.Int64)
    known_zone = pl.col("zone").is_in(list(_ZONE_HOURS)).fill_null(True)
    sound = (hour <= 24) & (minute < 60) & (second < 61) & known_zone
    return pl.when(sound).then(date.cast(pl.Datetime("us")) + pl.duration(microseconds=micros))


def _seconds_east() -> pl.Expr:
    minutes = pl.col("east").cast(pl.Int32).abs() * 60
    minutes += pl.col("east_minutes").cast(pl.Int32).fill_null(0)
    signed = pl.when(pl.col("east").str.starts_with("-")).then(-minutes).otherwise(minutes)
    return pl.coalesce(signed * 60, pl.col("zone").replace_strict(_ZONE_HOURS, default=None) * 3600)


def fixed_offset(zone: str) -> int | None:
    """The seconds east of Greenwich of a zone such as `+01:00`; None for a named place."""
    found = re.fullmatch(r"(?:UTC|GMT|Z)?(?:([+-])([01]?\d):?([0-5]\d)?)?", zone.upper())
    if not found:
        return None
    sign, hours, minutes = found.groups("0")
    return (int(hours) * 3600 + int(minutes) * 60) * (-1 if sign == "-" else 1)


def checked_zone(zone: str, name: str = "--timezone") -> str:
    """`zone`, if it is an offset or the name of a known time zone."""
    try:
        if fixed_offset(zone) is None:
            ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{name} is {zone!r}; give a name such as Europe/Stockholm, or an offset: -05:00"
        ) from None
    return zone


def read_written_times(text: pl.Series, zone: str) -> pl.Series:
    """Epoch seconds for times that a person wrote, or null. `zone` is for those that name none.

    Unlike in a log, `20261220`, `202612200600` and `2026-12` are dates. Raises `AmbiguousTime`.
    """
    text = text.str.strip_chars()
    text = text.str.replace(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)$", "$1-$2-$3")
    text = text.str.replace(r"^((?:19|20)\d\d-[01]\d)$", "$1-01")
    for pattern, rest in (("%Y%m%d%H", "0000"), ("%Y%m%d%H%M", "00")):
        text = text.str.replace(_DATES_AS_NUMBERS[pattern], "${0}" + rest)
    dates = text.filter(text.str.contains(_SHORT_FIELD_FIRST))
    style = TimeStyle(zone=zone).fitted_to(dates, text.name)
    if style.doubt:
        warn_of_input(f"{text.name}: {style.doubt}; write a year with four digits to be sure")
    return style.read(text)[0]


def parse_time(text: str, name: str, zone: str | None) -> float:
    """Epoch seconds, from one time in an option or a call. `name` is what an error calls it."""
    example = "write 2026-12-20, 2026-12-20T06:00+01:00 or epoch seconds"
    try:
        seconds = read_written_times(pl.Series(name, [text]), zone or "UTC")[0]
    except AmbiguousTime as error:
        raise InputError(f"{name} is {text!r}, which {error.doubt}; {example}") from None
    if seconds is None:
        raise InputError(f"{name} is {text!r}; {example}")
    return float(seconds)


def as_datetime(seconds: float) -> datetime:
    """Epoch seconds as a date and time in UTC."""
    return datetime.fromtimestamp(seconds, UTC)


def format_time(seconds: float) -> str:
    """Epoch seconds in ISO 8601: `2026-12-20T06:00:00Z`."""
    return as_datetime(seconds).isoformat(timespec="seconds").replace("+00:00", "Z")
