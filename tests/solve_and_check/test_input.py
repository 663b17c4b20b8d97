"""Bad input, and odd but valid input, through the command line."""

import json

import pytest

from cacheplan import Problem, Staleness, write_problem

TOML = "problem.toml"
BAD = [
    ("requests.csv", "north|east", "north|eats", 3, "unknown cell 'eats' (did you mean 'east'?)"),
    ("requests.csv", "north|east", "north east", 3, "write several cells as north|east"),
    ("requests.csv", "NA,", "N/A,", 4, "unknown content 'N/A'"),
    ("requests.csv", "007,1,2", "007,2,1", 3, "deadline 1 is before slot 2; use 2 or later"),
    ("requests.csv", "1e3,3,3", "1e3,4,4", 6, "slot is 4; use a whole number from 0 to 3"),
    ("requests.csv", "007,1,2", "007,1,9", 3, "deadline is 9"),
    ("requests.csv", "007,1,2", "007,0.5,2", 3, "slot is 0.5"),
    ("requests.csv", "0.5", "-1", 4, "count is -1"),
    ("requests.csv", "0.5", "NaN", 4, "count is nan"),
    ("requests.csv", "deadline", "dedline", 1, "'dedline' is not 'deadline'"),
    ("cells.csv", "east", "north", 3, "'north' is already in line 2"),
    ("cells.csv", "3kB", "-inf", 2, "cache_capacity is"),
    ("cells.csv", "1000\n", "1000\nTotal,4024,3000\n", 4, "the total of those above"),
    ("contents.csv", "NA,", "007,", 3, "'007' is already in line 2"),
    ("contents.csv", "500", "-500", 3, "size is -500"),
    ("contents.csv", "news", "new", 3, "no staleness profile 'new' (did you mean 'news'?)"),
    ("initial.csv", ",2", ",0", 2, "age is 0"),
    ("initial.csv", ",2", ",2\neast,1e3,1", 3, "already holds"),
    (TOML, "format = 1", "format = 3\nnew = 1", 1, "upgrade cacheplan"),
    (TOML, "slots = 4", "slots = 1000000000", 2, "from 1 to 10,000"),
    (TOML, "cloud_price", "clould_price", 3, "did you mean 'cloud_price'?"),
    (TOML, "0.011", "0,011", 3, "'cloud_price = 0,011' is not TOML"),
    (TOML, "0.011", '"0.011"', 3, "without quotes"),
    (TOML, "0.001", "nan", 4, "update_price is nan"),
    (TOML, "00Z", "00", 5, "a time with a zone"),
    (TOML, "[staleness.news]", "[stalenes.news]", 13, "did you mean 'staleness'?"),
    (TOML, "[0, 2, 9]", "[0, 9, 2]", 15, "staleness must not decrease"),
    (TOML, "slope = 0.5", "slope = -1", 20, "slope is -1"),
    (TOML, "slope = 0.5", "rate = 2", 20, "rate does not apply to kind 'linear'"),
    (TOML, "max_age", "maxage", 21, "did you mean 'max_age'?"),
    (TOML, "max_age", "slots", 21, "move it to the top"),
    (TOML, 'kind = "none"', "", 23, "kind is missing"),
]


@pytest.mark.parametrize(("name", "old", "new", "line", "message"), BAD)
def test_bad_input_names_the_file_line_and_mend(run, folder, name, old, new, line, message):
    path = folder / "problem" / name
    path.write_text(path.read_text().replace(old, new, 1))
    done = run("solve", "problem", "-o", "out", "--json")
    assert (done.code, done.out) == (2, "")
    assert f"{name}, line {line}: " in done.err
    assert message in done.err
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("name", "renamed", "message"),
    [
        ("cells.csv", "cell.csv", "no cells table; add cells.csv"),
        ("initial.csv", "inital.csv", "inital.csv would be ignored"),
        (TOML, "settings.toml", "no problem.toml here"),
    ],
)
def test_a_misnamed_file_is_noticed(run, folder, name, renamed, message):
    (folder / "problem" / name).rename(folder / "problem" / renamed)
    done = run("solve", "problem", "-o", "out")
    assert done.code == 2
    assert message in done.err


PLAIN = {
    "slots": 2,
    "cloud_price": 11,
    "update_price": 1,
    "staleness": Staleness("none"),
    "cells": [("north", 2, 2)],
    "contents": [("a", 2), ("b", 2)],
    "requests": [("a", 0, 0, "north", 3)],
}
ODD = {
    "no requests": ({"requests": []}, 0),
    "nothing at all": ({"requests": [], "contents": [], "cells": []}, 0),
    "zero capacity": ({"cells": [("north", 0, 0)]}, 66),
    "a content larger than every cache": ({"cells": [("north", 1, 9)]}, 66),
    "one slot": ({"slots": 1}, 2),
    "zero size and count": ({"contents": [("a", 0)], "requests": [("a", 0, 0, "north", 0)]}, 0),
    "e^age over 1,000 slots": (
        {
            "slots": 1000,
            "staleness": Staleness("exp"),
            "requests": [("a", 0, 0, "north"), ("a", 999, 999, "north")],
        },
        6,
    ),
    "sizes from 1 to 10^12": (
        {
            "cells": [("north", 1e12, 1e12)],
            "contents": [("a", 1e12), ("b", 1)],
            "requests": [("a", 0, 0, "north"), ("b", 0, 0, "north")],
        },
        1e12 + 11,
    ),
    "initial copies over capacity": ({"initial": [("north", "a", 1), ("north", "b", 1)]}, 0),
}


@pytest.mark.parametrize(("changes", "best"), ODD.values(), ids=ODD)
def test_odd_input_just_works(run, changes, best):
    write_problem(Problem(**PLAIN | changes), "odd")
    options = "-o", "out", "--time-limit", "20"
    assert "Lower bound" in run("solve", "odd", *options).out
    solved = json.loads(run("solve", "odd", *options, "--json").out)
    assert solved["lower_bound"] <= best == pytest.approx(solved["cost"], rel=1e-3)
    assert json.loads(run("check", "odd", "out", "--json").out)["cost"] == solved["cost"]
    assert run("check", "odd", "out").code == 0
