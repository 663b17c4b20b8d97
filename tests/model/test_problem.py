"""Building a problem in Python, and showing a result in a notebook."""

import pickle
from collections import namedtuple
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from tiny import random_network

from cacheplan import InputError, Problem, Result, Staleness, evaluate, read_problem, read_result
from cacheplan.model import validation

COLUMNS = ["content", "slot", "deadline", "cells", "count"]
TUPLES = [("007", 0, 2, "north|east", 1.5), ("b", 1, None, "east", None)]
DICTS = [dict(zip(COLUMNS, row, strict=True)) for row in TUPLES]
LISTED = [{**row, "cells": row["cells"].split("|")[::-1]} for row in DICTS]
Shuffled = namedtuple("Shuffled", COLUMNS[::-1])


def build(**changes):
    given = {
        "slots": 3,
        "cloud_price": 2,
        "update_price": 1,
        "staleness": Staleness("exp"),
        "cells": [("north", "1.5kB", 1000), ("east", "10B", 5)],
        "contents": {"content": ["007", "b"], "size": np.array([1, 2])},
        "requests": TUPLES,
    }
    return Problem(**given | changes)


FORMS = {
    "tuples": TUPLES,
    "short tuples": [TUPLES[0], TUPLES[1][:4]],
    "named tuples": [Shuffled(**row) for row in DICTS],
    "dicts": DICTS,
    "dicts with lists of cells": LISTED,
    "columns": {name: [row[name] for row in DICTS] for name in COLUMNS},
    "polars": pl.DataFrame(DICTS).with_columns(remark=pl.lit("ignored")),
    "polars with lists of cells": pl.DataFrame(LISTED),
    "polars categoricals": pl.DataFrame(DICTS).cast({pl.String: pl.Categorical}),
    "polars lazy": pl.LazyFrame(DICTS).rename(str.title),
    "pandas": pd.DataFrame(DICTS, index=[7, 3]),
    "pandas with lists of cells": pd.DataFrame(LISTED),
    "pandas nullable": pd.DataFrame(DICTS).convert_dtypes().astype({"content": "category"}),
}


@pytest.mark.parametrize("requests", FORMS.values(), ids=FORMS)
@pytest.mark.filterwarnings("ignore:.*'remark' is ignored")
def test_every_form_of_table_gives_the_same_problem(requests):
    problem = build(requests=requests)
    assert problem.requests.rows() == [("007", 0, 2, "north|east", 1.5), ("b", 1, 1, "east", 1)]
    assert problem.cells.rows() == [("north", 1500, 1000), ("east", 10, 5)]


def test_a_problem_keeps_its_own_copy_of_the_numbers():
    sizes = np.array([1.0, 2.0])
    problem = build(contents={"content": ["007", "b"], "size": sizes})
    sizes[0] = -1
    assert problem.contents["size"].to_list() == [1, 2]


def test_rows_keep_their_numbers_from_block_to_block(monkeypatch):
    monkeypatch.setattr(validation, "_ROWS_AT_ONCE", 3)
    assert build(requests=TUPLES * 4).requests.rows() == build().requests.rows() * 4
    with pytest.raises(InputError, match="requests, row 9: unknown cell 'west'"):
        build(requests=[*TUPLES * 4, ("b", 0, 0, "west")])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"slots": 2.5}, "slots is 2.5"),
        ({"cloud_price": float("nan")}, "cloud_price is nan"),
        ({"start": datetime(2026, 1, 1)}, "a time with a zone"),
        ({"staleness": "exp"}, "must be a Staleness"),
        ({"contents": {"a": 1}}, "contents: give a data frame"),
        ({"contents": {"content": ["a"], "size": [1, 2]}}, "differ in length"),
        ({"contents": pl.DataFrame({"name": ["a"]})}, "no column 'content' among 'name'"),
        ({"contents": pl.DataFrame({"content": [["a"]], "size": 1})}, "use text or numbers"),
        ({"contents": [("007", True)]}, "row 1: size is 'True'"),
        ({"requests": [{**DICTS[0], "count": float("inf")}]}, "row 1: count is inf"),
        ({"requests": [{"content": "b", "slot": 0, "dedline": 1}]}, "'dedline' is not 'deadline'"),
        ({"cells": [("a|b", 1, 1)]}, "separates cells"),
        ({"slots": 10_000, "cells": [(n, 1, 1) for n in range(1001)]}, "cells times slots"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*'name' is ignored")
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)


def test_a_result_shows_itself_as_escaped_html():
    plan = pl.DataFrame({"cell": ["east"], "content": "b", "fetch_slot": 1, "last_slot": 1})
    result = Result(
        network=build(),
        method="<script>",
        status="finished",
        plan=plan,
        evaluation=evaluate(build(), plan),
        lower_bound=6,
        seconds=0.5,
        prices=None,
    )
    assert "<td>&lt;script&gt;</td>" in result._repr_html_()
    assert "<th>gap</th><td>25.00%</td>" in result._repr_html_()
    assert result.loads.row(4) == ("east", 1, 2, 10, 2, 5)


def test_replace_changes_only_what_it_is_given():
    problem = random_network(5)
    cheap = problem.replace(update_price="0.02/GB")
    assert (cheap.update_price, cheap.cloud_price) == (2e-11, problem.cloud_price)
    assert cheap.arrays.request_count is problem.arrays.request_count
    turned = problem.replace(cells=problem.cells.reverse(), contents=problem.contents.reverse())
    assert evaluate(turned, []).cost == pytest.approx(evaluate(problem, []).cost)
    for other in (cheap, problem.replace(slots=9)):
        for table in ("cells", "contents", "requests", "initial", "calendar"):
            assert getattr(other, table).equals(getattr(problem, table))
    with pytest.raises(InputError, match="use a whole number from 0 to 0"):
        problem.replace(slots=1)
    with pytest.raises(TypeError, match="did you mean 'cloud_price'"):
        problem.replace(cloud_prize=1)


@pytest.mark.parametrize(("defined", "used"), [(int, float), (float, int)])
def test_whole_number_ids_may_be_floats_in_one_table_and_not_in_another(defined, used):
    problem = build(
        cells=[(defined(1), 5, 5), (defined(2), 5, 5)],
        contents={"content": np.array([7, 10**12], defined), "size": [1, 2]},
        requests=pd.DataFrame({"content": [used(10**12)], "slot": [0], "cells": [used(2)]}),
        initial=[(used(1), used(7), 1)],
    )
    assert problem.requests.select("content", "cells").row(0) == (
        problem.contents["content"][1],
        problem.cells["cell"][1],
    )
    assert evaluate(problem, [(used(2), used(10**12), 0, 0)]).hits == 1
    with pytest.raises(InputError, match=r"unknown content '7\.5'"):
        problem.replace(requests=[(7.5, 0, 0, 1)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: build(staleness=np.exp),
        lambda: build(staleness={"default": lambda age: age}),
        lambda: Staleness(np.exp),
        lambda: Staleness("table", costs=np.exp),
    ],
)
def test_a_function_as_staleness_is_shown_the_table(make):
    with pytest.raises(InputError, match=r'cannot be a function; .*Staleness\("table", costs='):
        make()


# The classes that a pickle from release 1.1 names, and the attributes that it holds for each.
PICKLED = {
    "problem Problem": """slots cloud_price update_price staleness start slot_seconds is_forecast
        arrays""",
    "arrays Arrays": """cell_names cache_capacity backhaul_capacity content_names size profile
        area_start area_cells request_content request_slot request_deadline request_area
        request_count initial_cell initial_content initial_age update_price cloud_price calendar
        release_slot""",
    "terms Calendar": "shape cell slot last_slot values changes",
    "terms Terms": "cache_capacity backhaul_capacity update_price cloud_price",
    "staleness Staleness": "kind scale rate base slope costs max_age",
    "evaluation Evaluation": """staleness download update no_cache_cost no_cache_download requests
        hits requested_size hit_size total_age request_checksum cache_load backhaul_load cells
        cache_capacity backhaul_capacity""",
    "result Result": """network method status plan evaluation lower_bound seconds prices
        multipliers bound_from_search""",
}


def test_a_pickle_from_an_earlier_release_finds_its_classes_and_attributes():
    folder = Path(__file__).parents[1] / "files" / "format2"
    problem = read_problem(folder / "problem")
    result = read_result(folder / "result", problem)
    calendar, profile = problem.arrays.calendar, next(iter(problem.staleness.values()))
    parts = problem, problem.arrays, calendar, calendar.values, profile, result.evaluation, result
    for part, (name, attributes) in zip(parts, PICKLED.items(), strict=True):
        reference = "ccacheplan.model.{}\n{}\n.".format(*name.split())
        assert pickle.loads(reference.encode()) is type(part)
        if isinstance(part, tuple):
            assert list(part._fields) == attributes.split()
            continue
        # An attribute that was added since must have a default on its class.
        needed = {key for key in vars(part) if not hasattr(type(part), key)}
        assert needed <= set(attributes.split()) <= set(vars(part))
