"""Sizes, durations, prices and times read alike in options, tables and logs."""

import math
import warnings
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from cacheplan import InputError, InputWarning
from cacheplan.base import COUNT, PRICE, SIZE_OR_RATE, SlotClock, formatting
from cacheplan.base.units import (
    parse_amount,
    parse_duration,
    parse_share,
    parse_size,
    read_logged_sizes,
)
from cacheplan.tables import as_table, read_table

CHRISTMAS = datetime(2026, 12, 25, 18, tzinfo=UTC)


def column(*values):
    return as_table({"x": list(values)}, "table", ["x"])


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_size, "1500", 1500),
        (parse_size, "1.1kB", 1100),
        (parse_size, "512 MiB", 2**29),
        (parse_size, "1e3gb", 1e12),
        (parse_duration, "0.5", 0.5),
        (parse_duration, "15 min", 900),
        (parse_duration, "1h30m", 5400),
        (parse_duration, "7d", 604_800),
        (parse_duration, "1,5 h", 5400),
        (parse_duration, "15MIN", 900),
        (parse_duration, "1:30:00", 5400),
        (parse_duration, 90, 90),
        (parse_duration, timedelta(days=1, milliseconds=5), 86_400.005),
        (parse_share, "0.1%", 0.001),
        (parse_share, "0,5 %", 0.005),
        (parse_share, 0.25, 0.25),
        (parse_share, "0.001", 0.001),
    ],
)
def test_quantities_are_parsed(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        *((parse_size, text) for text in ("", "-1", "nan", "1e999", "5M", "100Mb")),
        *((parse_duration, text) for text in ("h", "1h30", "1 year", "5:00", -1, math.inf, True)),
        (parse_share, "5"),
    ],
)
def test_a_bad_quantity_names_its_option(parse, text):
    with pytest.raises(InputError, match=r"^--option is .*; write"):
        parse(text, "--option")


def test_figures_are_formatted():
    assert [formatting.format_size(size) for size in (0, 999, 999.9, 1.5e9)] == [
        *("0 B", "999 B", "1 kB", "1.5 GB")
    ]
    assert [formatting.format_duration(s) for s in (0.25, 90, 3600)] == ["0.25 s", "90 s", "1 h"]
    shares = None, 0.125, 0.9999, 1 - 1e-15, 1.0001
    assert [*map(formatting.format_share, shares)] == ["-", "12.5%", ">99.9%", "100.0%", "100.0%"]
    assert [formatting.counted(count, "row") for count in (1, 1200)] == ["1 row", "1,200 rows"]
    costs = 0, 1e-7, 100, 10813.7204, 28937280.4
    assert [*map(formatting.format_cost, costs)] == ["0", "1e-07", "100", "10,813.7", "28,937,280"]


def test_large_numbers_and_amounts_are_formatted():
    rounded = map(formatting.format_rounded, (0.25, 41_912.4, 28_937_280))
    assert list(rounded) == ["0.25", "41,912", "28.94 million"]
    assert formatting.format_amount(1500, True) == "1.5 kB"
    assert formatting.format_amount(1500, False) == "1,500 contents"
    assert formatting.format_amount(1e30, False) == "unlimited"


SIZE_READERS = {
    "option": parse_size,
    "rate option": lambda text: parse_amount(text, SIZE_OR_RATE, "--backhaul")[0],
    "table": lambda text: column(text).numbers("x", units=True)[0],
}


@pytest.mark.parametrize(
    ("text", "size"),
    [
        *[("1,5GB", 1.5e9), ("1.5 gb", 1.5e9), ("5MB", 5e6), ("5mb", 5e6), ("2KiB", 2048)],
        *[
            ("1 500", 1500),
            ("\uff11\uff15kB", 15e3),
            ("1,500,000", 1.5e6),
            ("1.500,5 kB", 1_500_500),
        ],
        *[("5Mb", None), ("5 Kb", None), ("5M", None), ("1,500 GB", None)],
    ],
)
def test_a_size_reads_alike_everywhere(text, size):
    assert read_logged_sizes(pl.Series([text]))[0] == {"5Mb": 5e6, "5 Kb": 5e3}.get(text, size)
    for read in SIZE_READERS.values():
        if size:
            assert read(text) == size
        else:
            with pytest.raises(InputError, match="bits" if text.endswith("b") else text):
                read(text)


@pytest.mark.parametrize("text", ["1M", "1.5 M", "1d1M", "1M2d"])
def test_a_capital_m_is_no_minute(text):
    with pytest.raises(InputError, match=r"^--ttl is .*months"):
        parse_duration(text, "--ttl")
    with pytest.raises(InputError, match=r"row 2: .*months"):
        column("1m", text).durations("x")


def test_a_duration_may_have_to_be_positive_or_be_allowed_no_limit():
    assert parse_duration("0") == 0
    assert parse_duration("1h30M") == 5400
    assert parse_duration("Never", positive=True, unlimited=True) == math.inf
    for given in ("0", "3651d", timedelta()):
        with pytest.raises(InputError, match="from 1ms to 3650d"):
            parse_duration(given, positive=True)


def test_a_number_that_is_an_absurd_share_is_kept_with_a_warning():
    with pytest.warns(InputWarning, match="gap is 5, which means 500%"):
        assert parse_share(5, "gap") == 5


@pytest.mark.parametrize(
    "values",
    [
        ["21600", "26h", None],
        ["6:00:00", "26:00:00", ""],
        ["6,0 h", "1d2h", None],
        [timedelta(hours=6), timedelta(hours=26), None],
        pl.Series([timedelta(hours=6), timedelta(hours=26), None]),
        pd.Series(pd.to_timedelta(["6h", "26h", None])),
        np.array([6, 26, "NaT"], "timedelta64[h]"),
    ],
)
def test_a_column_of_durations(values):
    table = as_table({"x": values}, "table", ["x"])
    np.testing.assert_equal(table.durations("x", optional=True), [21_600, 93_600, np.nan])
    with pytest.raises(InputError, match="row 3: x is empty"):
        table.durations("x")


def test_hours_and_minutes_are_read_only_where_spans_are_long():
    assert column("6:30").durations("x", long=True).tolist() == [23_400]
    with pytest.raises(InputError, match="x is '6:30'; write"):
        column("6:30").durations("x")


def test_a_workbook_holds_times_and_durations(tmp_path):
    spans = [timedelta(hours=6), timedelta(hours=26), timedelta(days=45), timedelta(days=90)]
    with xlsxwriter.Workbook(tmp_path / "events.xlsx", {"remove_timezone": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "span"])
        for row, span in enumerate(spans, start=1):
            sheet.write_datetime(row, 0, CHRISTMAS, book.add_format({"num_format": "d/m/yy h:mm"}))
            sheet.write_number(
                row, 1, span / timedelta(days=1), book.add_format({"num_format": "[h]:mm"})
            )
    table = read_table(tmp_path / "events.xlsx", ["time", "span"])
    assert set(table.times("time")) == {CHRISTMAS.timestamp()}
    assert table.durations("span", long=True).tolist() == [s.total_seconds() for s in spans]


@pytest.mark.parametrize(
    "time",
    [
        *("2026-12-25T18:00Z", "2026/12/25 19:00", "25 Dec 2026 19:00", "12/25/2026 7:00 PM"),
        *("25.12.2026 19:00", CHRISTMAS, CHRISTMAS.timestamp(), int(CHRISTMAS.timestamp() * 1000)),
    ],
)
def test_a_column_of_times(time):
    times = column(time, None).times("x", "Europe/Oslo", optional=True)
    np.testing.assert_equal(times, [CHRISTMAS.timestamp(), np.nan])


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("1/12/2027 3:00", "ambiguous: it may have the day or the month first"),
        ("27/01/05 03:00", "ambiguous: it may have the year first or last"),
        ("18", "write a time such as"),
        ("46381.75", "write a time such as"),
    ],
)
@pytest.mark.parametrize("others", [[None], ["2027-01-01", "2027-01-02"]])
def test_a_doubtful_time_is_named(time, message, others):
    with pytest.raises(InputError, match=f"row {len(others) + 1}: x .*{message}"):
        column(*others, time).times("x", optional=True)


def test_times_may_be_seconds_into_a_trace_if_that_is_allowed():
    assert column(18, 60.5).times("x", relative=True).tolist() == [18, 60.5]


@pytest.mark.parametrize("text", ["€0.12/GB", "0,12 €/GB", "EUR 0.12 per GB", "£120/TB"])
def test_a_price_may_name_its_currency(text):
    assert parse_amount(text, PRICE, "price") == (1.2e-10, True)


def test_a_column_has_one_currency():
    assert column("$1/GB", "2 USD/GB", "3/GB").amounts("x", PRICE)[0].tolist() == [1e-9, 2e-9, 3e-9]
    with pytest.raises(InputError, match="row 2: x is in EUR, and in USD in an earlier row"):
        column("$1/GB", "€1/GB").amounts("x", PRICE)


def test_a_count_may_have_a_thousands_separator():
    assert column("1,500", "80").amounts("x", COUNT)[0].tolist() == [1500, 80]


def test_a_bare_size_among_far_larger_ones_gets_a_warning():
    with pytest.warns(InputWarning, match="row 2: x 40 has no unit"):
        assert column("30GB", "40").numbers("x", units=True).tolist() == [3e10, 40]
    with warnings.catch_warnings(action="error"):
        for sizes in (["30GB", "40B", "0"], ["2kB", "900"], ["30GB", "40000000000"], ["30", "40"]):
            column(*sizes).numbers("x", units=True)


def test_the_slot_clock_agrees_with_itself():
    clock = SlotClock(CHRISTMAS.timestamp(), 0.1)
    times = np.array([clock.start_of(slot) for slot in range(-5, 50)])
    assert clock.slots_at(times).tolist() == [clock.slot_at(time) for time in times]
    assert clock.positions(times).tolist() == list(range(-5, 50))
