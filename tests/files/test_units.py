import pytest

from cacheplan import InputError
from cacheplan.base import formatting
from cacheplan.base.units import parse_duration, parse_share, parse_size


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
        (parse_share, "0.1%", 0.001),
        (parse_share, "0.001", 0.001),
    ],
)
def test_quantities_are_parsed(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        *((parse_size, text) for text in ("", "-1", "nan", "1e999", "5M", "100Mb")),
        *((parse_duration, text) for text in ("h", "1h30", "1 year")),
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
