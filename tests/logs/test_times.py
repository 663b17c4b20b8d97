import polars as pl
import pytest

from cacheplan import InputError, InputWarning
from cacheplan.base import TimeStyle, format_time, parse_time

SPELLINGS = """
    1792936800 | 1792936800.4 | 1792936800,4 | 1792936800400 | 1792936800400000 | 1.7929368e18
    2026-10-25T14:00:00Z | 2026-10-25 14:00 | 2026-10-25T19:30:00.4+05:30 | 2026/10/25 14:00:00 UTC
    2026-10-25 09:00:00-05 | 2026-10-25 13:30:00 -0030 | 20261025140000 | 20261025T140000Z
    [25/Oct/2026:16:00:00 +0200] | 25/Okt/2026:14:00:00 +0000 | 25/oct./2026:14:00:00 +0000
    25/paź/2026:14:00:00 | 25/окт/2026:14:00:00 | 25/10月/2026:23:00:00 +0900 | 25-OCT-26 14:00
    Sun, 25 Oct 2026 14:00:00 GMT | Oct 25, 2026 2:00:00 PM | Sun Oct 25 10:00:00 EDT 2026
    25/10/2026 14:00 | 10/25/2026 2:00 pm | 25.10.2026 14:00:00 | 2026-10-25 15:00:00 +0100 CET
"""


def read(*texts, **style):
    given = pl.Series(texts)
    seconds, _ = TimeStyle(**style).fitted_to(given, "log").read(given)
    return [None if value is None else format_time(value) for value in seconds]


@pytest.mark.parametrize(
    "text", [t.strip() for row in SPELLINGS.strip().splitlines() for t in row.split("|")]
)
def test_spellings(text):
    assert read(text) == ["2026-10-25T14:00:00Z"]


def test_month_names_in_other_languages():
    names = [
        "janv.",
        "févr.",
        "Mär",
        "abr",
        "Mai",
        "juin",
        "juil.",
        "août",
        "set",
        "ott",
        "lis",
        "Dez",
    ]
    times = read(*(f"01/{name}/2026:00:00:00 +0000" for name in names))
    assert [int(time[5:7]) for time in times] == list(range(1, 13))


def test_impossible_times_are_unreadable():
    bad = [
        "2026-02-30 10:00",
        "2026-03-01 25:00",
        "2026-03-01 10:00 IST",
        "nan",
        "inf",
        "soon",
        None,
    ]
    assert read(*bad) == [None] * len(bad)


def test_twelve_on_the_twelve_hour_clock():
    times = read("2026-03-01 12:05 AM", "2026-03-01 12:05 PM")
    assert times == ["2026-03-01T00:05:00Z", "2026-03-01T12:05:00Z"]


def test_a_zone_applies_only_to_times_without_one():
    times = read("2026-01-01 12:00", "2026-07-01 12:00", "2026-07-01 12:00Z", zone="Europe/Oslo")
    assert [time[11:13] for time in times] == ["11", "10", "12"]
    assert read("2026-01-01 12:00", zone="-05:00") == ["2026-01-01T17:00:00Z"]


def test_day_or_month_first_is_never_guessed():
    with pytest.raises(InputError, match="day or the month first"):
        read("01/02/2026 10:00")
    assert read("01/02/2026 10:00", "13/02/2026 10:00")[0] == "2026-02-01T10:00:00Z"
    assert read("01/02/2026 10:00", format="%m/%d/%Y %H:%M") == ["2026-01-02T10:00:00Z"]


def test_small_numbers_take_a_stated_unit():
    assert read("60000", format="ms") == read("60") == ["1970-01-01T00:01:00Z"]


@pytest.mark.parametrize(("text", "style"), [("46095.5", "excel"), ("20260314", "%Y%m%d")])
def test_days_written_as_numbers_are_never_taken_for_seconds(text, style):
    with pytest.raises(InputError, match=f"--time-format {style}"):
        read(text)
    assert read(text, format=style)[0].startswith("2026-03-14")


@pytest.mark.parametrize("mark", "/-.")
def test_a_year_of_two_digits_is_never_guessed_to_be_first_or_last(mark):
    days = [f"26/03/0{day} 10:00:00".replace("/", mark) for day in (1, 2, 3)]
    for sample in (days, days[:1]):
        with pytest.raises(InputError, match="year first or last; say which with --time-format"):
            read(*sample)
    pattern = "%y/%m/%d %H:%M:%S".replace("/", mark)
    assert read(*days, format=pattern)[2] == "2026-03-03T10:00:00Z"


def test_a_year_of_two_digits_is_last_where_the_dates_show_it():
    assert read("25/03/26 10:00", "26/03/26 10:00")[0] == "2026-03-25T10:00:00Z"
    assert read("03/25/26 10:00") == ["2026-03-25T10:00:00Z"]
    assert read("25/03/98 10:00") == ["1998-03-25T10:00:00Z"]
    assert read("31/12/25 23:00", "01/01/26 01:00")[0] == "2025-12-31T23:00:00Z"
    assert read("03/04/26 10:00", "03/05/26 10:00", "03/13/26 10:00")[0] == "2026-03-04T10:00:00Z"


def test_one_day_with_a_year_of_two_digits_is_read_with_a_warning(write, run):
    outcome = run(write(["time,url", "25/10/26 10:00:00,/a", "25/10/26 11:00:00,/a"]))
    assert outcome.figures["start"] == "2026-10-25T10:00:00Z"
    assert "'25/10/26 10:00:00' is read with the year last" in outcome.stderr


@pytest.mark.parametrize(
    ("pattern", "texts"),
    [
        ("%y-%b-%d %H:%M:%S", ["26-Mar-01 10:00:00", "26-Mar-02 10:00:00"]),
        ("%Y%m%d%H", ["2026030110", "2026030210"]),
        ("%Y%m%d%H%M", ["202603011000", "202603021000"]),
        ("%y%m%d%H%M%S", ["260301100000", "260302100000"]),
    ],
)
def test_a_date_with_another_reading_is_refused_with_a_pattern_that_works(pattern, texts):
    with pytest.raises(InputError, match=f"--time-format.*{pattern}"):
        read(*texts)
    assert read(*texts, format=pattern) == ["2026-03-01T10:00:00Z", "2026-03-02T10:00:00Z"]


def test_a_limit_like_a_year_is_a_date_unless_the_log_counts_from_its_start(write, run):
    dated = write(["time,url", "2025-12-31 23:30,/a", "2026-01-01 00:30,/b"], "dated.csv")
    for limit in ("2026", "202601"):
        outcome = run(dated, "--since", limit, "--slot", "1h")
        assert (list(outcome.sizes), outcome.figures["start"]) == (["/b"], "2026-01-01T00:00:00Z")
        assert f"--since {limit} is read as 2026-01-01" in outcome.stderr
    trace = write(["time,url", "2000,/a", "2100,/b"], "trace.csv")
    assert list(run(trace, "--since", "2048").sizes) == ["/b"]
    assert list(run(trace, "--until", "2048").sizes) == ["/a"]


def test_one_time_from_an_option():
    def since(text):
        return format_time(parse_time(text, "--since", "+01:00"))

    with pytest.warns(
        InputWarning, match="--since: the time '25.10.26' is read with the year last"
    ):
        assert since("25.10.26") == "2026-10-24T23:00:00Z"
    assert since("2026030112") == since("202603011200") == "2026-03-01T11:00:00Z"
    assert since("2026-03") == since("20260301") == since("1 Mar 2026") == "2026-02-28T23:00:00Z"
    assert since("25/10/2026 15:00") == since("1792936800") == "2026-10-25T14:00:00Z"
    with pytest.raises(InputError, match="which may have the day or the month first; write"):
        since("1/12/2027")
