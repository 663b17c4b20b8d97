"""Turn a parser's fields into typed rows, each with the reason why it is skipped, if it is."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from cacheplan.base import InputError, TimeStyle
from cacheplan.logs.accounting import SkipReason
from cacheplan.logs.cache_status import cache_columns
from cacheplan.logs.clean.counts import Counting, counting_of
from cacheplan.logs.clean.fields import (
    BAD_NUMBER,
    clients_of,
    column_of,
    method_and_name,
    numbers_of,
    statuses_of,
    text_of,
)
from cacheplan.logs.clean.sampling import Sampler
from cacheplan.logs.open.lines import excerpt
from cacheplan.logs.options import ReadOptions
from cacheplan.logs.parse.columns import Columns, column_flag
from cacheplan.logs.parse.heading_units import in_base_units, units_of
from cacheplan.logs.parse.usual_names import USUAL
from cacheplan.logs.source import Format
from cacheplan.logs.subrequests import subrequests_in, with_inner_status
from cacheplan.logs.urls import Naming
from cacheplan.tables import column_key

_COMPLETE, _RANGE = [200, 203], 206
_DEMAND = [*_COMPLETE, _RANGE, 304]
_READS = ["GET", "get", "Get", "gets", "read", "READ", "Read"]
_MOST_IN_A_ROW = 1e12
_ROWS_TO_JUDGE, _MOST_SHARE_FALLING = 1000, 0.2
_WHOLE_DATE = r"[0-9]{9}|[0-9][-/. ][0-9A-Za-z]+[-/. ][0-9]|[A-Za-z]{3} +[0-9]"
_TIME_STAMP = r"^[0-9]{10,}(?:\.[0-9]+)?$|[0-9][T :][0-9]{1,2}:[0-9]{2}"
_MIDNIGHT = r"(?:[T ]|[0-9]{4}:)00:00(?::00(?:\.0+)?)?(?:$|[Z +-])"
_DURATION = r"^[0-9]{1,7}(?:\.[0-9]+)?(?:e-[0-9]+)? ?(?:[mnuµ]?s)?$"
_FASTLY_SERVER = r"^cache-.+-([A-Z]{3})$"


@dataclass(frozen=True)
class Cleaned:
    """A batch of typed rows, and what the user should hear about it."""

    # Always: line, skipped (a `SkipReason`), time, method, status, name, size (of the whole
    # content, if the row tells it), sent (bytes), ranged, sampled and in_time_range.
    # Where the log has them: client, cell, a CDN's location, count, and the byte that a range
    # `reached`.
    # With a cache status: the `cache_columns`. For a cache log, also body_sent (the bytes of one
    # answer's body) and whole_body (the same, if it is complete).
    rows: pl.DataFrame
    zoneless: bool  # some time names no zone
    odd_status: str | None  # the first status that is no HTTP code
    first_bad: str | None  # what is wrong with the first unreadable row, and its text


@dataclass(frozen=True)
class Cleaner:
    """Cleans the batches of one log. Any thread can call it."""

    options: ReadOptions
    style: TimeStyle
    time_role: str
    counting: Counting
    units: Mapping[str, tuple[str, float]]  # those that headings name, by role
    sampler: Sampler

    @classmethod
    def fitted_to(
        cls, first: pl.DataFrame, form: Format, options: ReadOptions, sampler: Sampler
    ) -> "Cleaner":
        """A cleaner for a log, whose `first` rows show how it writes times and counts."""
        zone = form.zone or options.timezone or "UTC"
        time_format = options.time_format or form.time_format
        time_role = _time_role(first, form.columns)
        units = units_of(form.columns.found, first, has_time_format=bool(time_format))
        style = TimeStyle("s" if time_role in units else time_format, zone)
        style = style.fitted_to(_times(first, time_role), form.columns.path)
        if style.doubt:
            form.columns.warnings.append(f"{style.doubt}; say where it is with --time-format")
        return cls(options, style, time_role, counting_of(first, form.columns), units, sampler)

    def __call__(self, fields: pl.DataFrame) -> Cleaned:
        options, fields = self.options, in_base_units(fields, self.units)
        time, zoneless = self.style.read(_times(fields, self.time_role))
        if "fine_time" in fields.columns:
            time = _with_fraction(time, fields["fine_time"])
        status, odd_status = statuses_of(fields)
        method, name = method_and_name(fields, Naming(options.drop_query, options.ignore_param))
        rows = fields.select("line").with_columns(
            time=time,
            status=status,
            method=method,
            name=name,
            sent=numbers_of(fields, "size"),
            sampled=self.sampler.keeps(name),
            in_time_range=_in_time_range(time, options),
        )
        if (cache := cache_columns(fields)) is not None:
            rows = rows.hstack(cache)
        subrequests = subrequests_in(fields)
        rows = rows.with_columns(subrequest=False if subrequests is None else subrequests)
        rows = with_inner_status(rows)
        if "client" in fields.columns:
            rows = rows.with_columns(client=fields["client"].cast(pl.String))
        if "cell" in fields.columns:
            rows = rows.with_columns(cell=text_of(fields, "cell"))
        if "location" in fields.columns:
            # The servers at one of Fastly's locations share their copies.
            location = text_of(fields, "location").str.replace(_FASTLY_SERVER, "$1")
            rows = rows.with_columns(location=location)
        unreadable = pl.col("sent") == BAD_NUMBER
        if self.counting.used:
            count = pl.col("count")
            rows = rows.with_columns(count=numbers_of(fields, "count"))
            unreadable |= ~(count.is_between(0, _MOST_IN_A_ROW) & (count % 1 == 0)).fill_null(False)
        rows = self._with_sizes(rows.with_columns(unreadable=unreadable), fields)
        if "client" in fields.columns and (
            options.coverage or options.sites or rows["ranged"].any()
        ):
            rows = rows.with_columns(client=clients_of(fields))  # only these look at clients
        rows = rows.with_columns(skipped=_skip_reasons()).drop("unreadable", "subrequest")
        return Cleaned(rows, zoneless, odd_status, _first_bad(fields, rows["skipped"]))

    def _with_sizes(self, rows: pl.DataFrame, fields: pl.DataFrame) -> pl.DataFrame:
        def positive(value: pl.Expr) -> pl.Expr:
            return pl.when(value > 0).then(value)

        def logged(role: str) -> pl.Expr:
            return pl.lit(numbers_of(fields, role))

        status, body = pl.col("status"), pl.col("sent")
        sent, ranged = body, (status == _RANGE).fill_null(False)
        if "range_start" in fields.columns:
            ranged |= status.is_null() & (logged("range_start") >= 0).fill_null(False)
        if self.counting.size_is_total:
            body = pl.when(pl.col("count") > 0).then((body / pl.col("count")).round())
        elif self.counting.used:
            sent *= pl.col("count")
        if "header_size" in fields.columns:
            body -= logged("header_size").clip(0).fill_null(0)
        body_sent = body.clip(0)
        if "length" in fields.columns:
            body = pl.coalesce(positive(logged("length")), body)
        complete = status.is_in(_COMPLETE).fill_null(True) & ~ranged
        sizes: list[pl.Expr] = [pl.when(complete & (body > 0)).then(body)]
        if "content_range" in fields.columns:
            whole = text_of(fields, "content_range").str.extract(r"/([0-9]{1,18})$")
            sizes.insert(0, positive(pl.lit(whole.cast(pl.Float64))))
        if "object_size" in fields.columns:
            whole = numbers_of(fields, "object_size")
            sizes.insert(0, positive(pl.lit(whole)))
            rows = rows.with_columns(pl.col("unreadable") | (whole == BAD_NUMBER))
        if "range_end" in fields.columns:
            rows = rows.with_columns(reached=positive(logged("range_end") + 1))
        size = pl.coalesce(sizes)
        if "cache_status" in rows.columns and self.options.for_cache_log:
            whole_body = pl.when(complete).then(pl.coalesce(positive(body), size))
            if "size" not in fields.columns:
                has_body = pl.col("method").ne_missing("HEAD") & status.ne_missing(304)
                body_sent = pl.when(has_body).then(pl.coalesce(positive(body), whole_body))
            rows = rows.with_columns(body_sent=body_sent, whole_body=whole_body)
        return rows.with_columns(size=size, sent=positive(sent), ranged=ranged)


def _times(fields: pl.DataFrame, role: str) -> pl.Series:
    """The column of `role`, joined to the date column if it holds only the time of day."""
    time = column_of(fields, role)
    if role == "date" or "date" not in fields.columns or time.dtype not in (pl.String, pl.Time):
        return time
    time, date = time.cast(pl.String), fields["date"].cast(pl.String)
    joined = date.str.strip_suffix(" 00:00:00") + " " + time
    return joined.zip_with(time.str.contains(r"^[0-9]{1,2}:[0-9]{2}"), time)


def _time_role(first: pl.DataFrame, columns: Columns) -> str:
    """Which role tells when: `date` if it is a whole time stamp, and `time` only a duration."""
    if "time" in columns.chosen or "time" not in first.columns:
        return "time"
    name = columns.found.get("time", "time")
    time, date = (
        text_of(first.head(_ROWS_TO_JUDGE), role).drop_nulls() for role in ("time", "date")
    )
    # A spreadsheet or a data frame gives a plain day the time of midnight.
    has_clock = _most(date.str.contains(_TIME_STAMP)) and not date.str.contains(_MIDNIGHT).all()
    if has_clock and not _most(time.str.contains(_WHOLE_DATE)):
        columns.assumed.append(
            f"The column {columns.found.get('date', 'date')!r} is the time of each request, and "
            f"{name!r} is not used (--column time=NAME)."
        )
        return "date"
    others = [other for other in columns.spare() if column_key(other) in USUAL["time"]]
    others += [columns.found.get("date", "date")] * bool(len(date))
    if not _most(time.str.contains(_DURATION)):
        return "time"
    # The times of a trace that counts from its start are small too, but they rise.
    seconds = time.str.extract("^([0-9.]+)").cast(pl.Float64, strict=False)
    often_falls = (seconds.diff() < 0).sum() > _MOST_SHARE_FALLING * len(seconds)
    fault = f"the column {name!r} may be a duration, as it holds values such as {time[0]!r}"
    candidates = (others[0], name) if others else ("NAME",)
    hint = f"say which is the time with {' or '.join(column_flag('time', c) for c in candidates)}"
    if others and often_falls:
        raise InputError(f"{columns.path}: {fault}; {hint}")
    if others or (often_falls and columns.spare()):
        columns.warnings.append(f"{fault}; {hint}")
    return "time"


def _most(flags: pl.Series) -> bool:
    return flags.sum() * 2 > len(flags)


def _with_fraction(time: pl.Series, fine: pl.Series) -> pl.Series:
    """Take the time from a finer time stamp, wherever the two are in the same second."""
    seconds, _ = TimeStyle().read(fine.cast(pl.Float64, strict=False))
    return seconds.zip_with((seconds.floor() == time).fill_null(False), time)


def _in_time_range(time: pl.Series, options: ReadOptions) -> pl.Series:
    since = -np.inf if options.since is None else options.since
    until = np.inf if options.until is None else options.until
    return time.is_between(since, until, closed="left")


def _skip_reasons() -> pl.Expr:
    time, status, name = pl.col("time"), pl.col("status"), pl.col("name")
    tests = (
        (SkipReason.UNREADABLE, (time.is_null() & name.is_null()) | pl.col("unreadable")),
        (SkipReason.UNREADABLE_TIME, time.is_null()),
        (SkipReason.SUBREQUEST, pl.col("subrequest")),
        (SkipReason.NOT_GET, ~pl.col("method").is_in(_READS)),
        (SkipReason.ERROR_STATUS, ~status.is_between(100, 399)),
        (SkipReason.OTHER_STATUS, ~status.is_in(_DEMAND)),
        (SkipReason.UNREADABLE, name.is_null()),
        (SkipReason.NOT_SAMPLED, ~pl.col("sampled")),
        (SkipReason.OUTSIDE_TIME_RANGE, ~pl.col("in_time_range")),
    )
    skipped = pl.lit(SkipReason.USED.value, pl.UInt8)
    for reason, applies in reversed(tests):
        skipped = pl.when(applies).then(pl.lit(reason.value, pl.UInt8)).otherwise(skipped)
    return skipped


def _first_bad(fields: pl.DataFrame, skipped: pl.Series) -> str | None:
    bad = skipped.is_in([SkipReason.UNREADABLE.value, SkipReason.UNREADABLE_TIME.value])
    if not bad.any():
        return None
    at = bad.arg_max() or 0
    row = fields.row(at, named=True)
    line = row.pop("line")
    text = row.get("text") or ", ".join(str(value) for value in row.values())
    cause = " (its time; see --time-format)" if skipped[at] == SkipReason.UNREADABLE_TIME else ""
    return f"line {line}{cause}: {excerpt(text)}"
