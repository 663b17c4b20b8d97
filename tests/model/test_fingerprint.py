from datetime import UTC, datetime

import polars as pl
import pytest
from tiny import random_problem

from cacheplan import Problem, Staleness, evaluate, read_problem, write_problem
from cacheplan.model import fingerprint as module
from cacheplan.model.evaluation import combine
from cacheplan.model.fingerprint import fingerprint_of, request_checksum

BASE = {
    "slots": 3,
    "cloud_price": 11,
    "update_price": 1,
    "staleness": {"default": Staleness("exp"), "news": Staleness("table", costs=[0, 2])},
    "cells": [("a", 3, 2), ("b", 2, 2)],
    "contents": [("x", 1, "default"), ("é", 2, "news")],
    "requests": [("x", 0, 1, "a", 1), ("é", 1, 2, "a|b", 2)],
    "initial": [("a", "x", 1)],
}
CHANGES = {
    "slots": [4],
    "cloud_price": [12],
    "update_price": [0],
    "staleness": [
        BASE["staleness"] | {"default": Staleness("exp", rate=2)},
        BASE["staleness"] | {"default": Staleness("exp", max_age=0)},
        BASE["staleness"] | {"default": Staleness("linear", base=1)},
        BASE["staleness"] | {"news": Staleness("table", costs=[0, 2, 2])},
    ],
    "cells": [
        [("a", 3.001, 2), ("b", 2, 2)],
        [("a", 2, 3), ("b", 2, 2)],
        [("b", 3, 2), ("a", 2, 2)],
    ],
    "contents": [[("x", 2, "default"), ("é", 1, "news")], [("x", 1, "news"), ("é", 2, "default")]],
    "requests": [
        [],
        BASE["requests"] * 2,
        BASE["requests"] * 3,
        [("é", 0, 1, "a", 1), ("x", 1, 2, "a|b", 2)],
        [("x", 1, 1, "a", 1), ("é", 0, 2, "a|b", 2)],
        [("x", 0, 2, "a", 1), ("é", 1, 1, "a|b", 2)],
        [("x", 0, 1, "a|b", 1), ("é", 1, 2, "a", 2)],
        [("x", 0, 1, "b", 1), ("é", 1, 2, "a|b", 2)],
        [("x", 0, 1, "a", 2), ("é", 1, 2, "a|b", 1)],
    ],
    "initial": [[], [("b", "x", 1)], [("a", "é", 1)], [("a", "x", 2)]],
}
TABLES = "cells", "contents", "requests", "initial"


def of(problem):
    return fingerprint_of(problem, request_checksum(problem.arrays))


def changed(problem, **changes):
    return Problem(**{name: getattr(problem, name) for name in BASE} | changes)


def test_every_change_to_the_model_shows():
    variants = [BASE | {name: value} for name, values in CHANGES.items() for value in values]
    assert len({of(Problem(**given)) for given in [BASE, *variants]}) == len(variants) + 1


@pytest.mark.parametrize("seed", range(5))
def test_order_format_and_clock_do_not_show(seed, tmp_path, monkeypatch):
    problem = random_problem(seed, cells=4, contents=5, requests=30)
    expected = of(problem)
    monkeypatch.setattr(module, "_ROWS_AT_ONCE", 7)
    other = changed(
        problem,
        **{name: getattr(problem, name).reverse() for name in TABLES},
        staleness={"unused": Staleness("none")} | dict(reversed(problem.staleness.items())),
        start=datetime(2026, 1, 1, tzinfo=UTC),
        slot_seconds=60,
    )
    write_problem(other, tmp_path, parquet=bool(seed % 2))
    assert of(read_problem(tmp_path)) == expected


def test_parts_of_the_requests_add_up_without_the_rows():
    problem = random_problem(1, cells=3, contents=4, requests=30)
    first = pl.col("content") < "item2"
    parts = [changed(problem, requests=problem.requests.filter(own)) for own in (first, ~first)]
    network = changed(problem, requests=[])
    whole = combine(network, [evaluate(part, []) for part in parts])
    assert fingerprint_of(network, whole.request_checksum) == of(problem)
