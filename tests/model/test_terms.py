"""Capacities and prices by cell and slot, and times and units in tables."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import naive
import numpy as np
import polars as pl
import pytest
from tiny import random_network, random_problem

from cacheplan import InputError, Problem, Staleness, evaluate
from cacheplan.model import problem as problem_module
from cacheplan.model.fingerprint import fingerprint_of
from cacheplan.model.problem import cloud_prices
from cacheplan.model.result import limit_use

START = datetime(2027, 3, 28, tzinfo=ZoneInfo("Europe/Oslo"))  # the clocks go forward at 02:00


def timed(**changes):
    return Problem(
        slots=6,
        cloud_price=1,
        update_price=1,
        staleness=Staleness("none"),
        cells=[("north", 5, 5)],
        contents=[("a", 1)],
        requests=[],
        start=START,
        slot_seconds=3600,
    ).replace(**changes)


@pytest.mark.parametrize("seed", range(40))
def test_terms_and_cloud_prices_equal_the_naive_ones(seed, monkeypatch):
    monkeypatch.setattr(problem_module, "_CANDIDATES_AT_ONCE", 7)
    problem = random_network(seed, cells=3, slots=21, requests=30)
    rules, terms = naive.Rules(problem), problem.limits_and_prices._asdict()
    assert {key: terms[key[1]][int(key[0][-1]), key[2]] for key in rules.term} == rules.term
    expected = [rules.cloud_price(cells, slot, last) for _, slot, last, cells, _ in rules.requests]
    assert cloud_prices(problem).tolist() == expected


def test_a_problem_that_uses_nothing_new_stays_in_format_1():
    plain = random_problem(1)
    padded = plain.replace(
        cells=plain.cells.with_columns(cloud_price=None),
        contents=plain.contents.with_columns(release_slot=0),
        calendar=[(None, 1)],
    )
    assert (padded.format, fingerprint_of(padded, 0)) == (1, fingerprint_of(plain, 0))
    assert all(term.strides[1] == 0 for term in padded.limits_and_prices)


def test_the_fingerprint_follows_what_format_2_says_and_not_how():
    variants = [
        {},
        {"contents": [("a", 1, None, 1)]},
        {"contents": [("a", 1, None, 2)]},
        {"cells": [("north", 5, 5, 2)]},
        {"cells": [("north", 5, 5, None, 2)]},
        *({"calendar": [(None, 1, 2, *[None] * place, 3)]} for place in range(4)),
        {"calendar": [(None, 1, 3, 3)]},
    ]
    assert len({fingerprint_of(timed(**changes), 0) for changes in variants}) == len(variants)
    in_parts = timed(calendar=[("north", 3, 3, 3), (None, 1, 2, 3)])
    assert fingerprint_of(in_parts, 0) == fingerprint_of(timed(**variants[-1]), 0)


def test_a_closed_slot_does_not_bind():
    scored = evaluate(timed(calendar=[(None, 1, 5, None, 0)]), [("north", "a", 0, 0)])
    use = limit_use(scored, "backhaul")
    assert (use.binding_share, use.mean_use, use.peak_use) == (0, pytest.approx(0.2), 0.2)


@pytest.mark.parametrize(
    ("time", "slot", "release"),
    [
        ("2027-03-28", 0, 0),
        ("2027-03-28 01:00", 1, 1),
        ("2027-03-28T1:00:00.5", 1, 2),
        ("2027-03-28T01:59:59Z", 2, 3),
        ("2027-03-28 04:00:00+0200", 3, 3),
        ("2027-03-27 23:30 UTC", 0, 1),
        ("2027/03/27 23:30 UTC", 0, 1),
        ("27 Mar 2027 23:30 GMT", 0, 1),
        (START + timedelta(hours=5), 4, 4),
        ("4", 4, 4),
    ],
)
def test_a_time_is_the_slot_it_falls_in_and_a_release_is_never_early(time, slot, release):
    problem = timed(contents=[("a", 1, None, time)], requests=[("a", time, time, "north")])
    assert problem.requests.row(0)[1:3] == (slot, slot)
    assert problem.arrays.released(np.array([0])) == release
    assert evaluate(timed(), [("north", "a", time, 5)]).backhaul_load[0, slot] == 1


def test_a_column_of_datetimes_is_read():
    requests = pl.DataFrame(
        {"content": "a", "slot": [START + timedelta(hours=1)], "cells": "north"}
    )
    assert timed(requests=requests).requests["slot"].to_list() == [1]
    assert timed(requests=requests.to_dict(as_series=False)).requests["slot"].to_list() == [1]


@pytest.mark.parametrize(
    ("backhaul", "size"),
    [("8kbps", 3.6e6), ("1 Gbit/s", 450e9), ("0.8Mb/s", 360e6), ("1KiB/s", 3686400), ("2GB", 2e9)],
)
def test_backhaul_may_be_a_rate(backhaul, size):
    assert timed(cells=[("north", 1, backhaul)]).cells["backhaul_capacity"][0] == size


@pytest.mark.parametrize(
    ("price", "per_byte"),
    [("0.05/GB", 5e-11), ("$5 per TB", 5e-12), ("1 USD/KiB", 1 / 1024), ("3", 3)],
)
def test_a_price_may_have_a_unit(price, per_byte):
    assert (
        timed(calendar=[(None, 0, 0, None, None, price)]).limits_and_prices.update_price[0, 0]
        == per_byte
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"calendar": [(None, "2027-03-27 23:00", 0, 1)]}, "row 1: .* before the first slot"),
        ({"calendar": [(None, 0, "2027-03-28 06:00", 1)]}, "past the 6 slots"),
        ({"calendar": [(None, "01/03/2027 01:00", 2, 1)]}, "ambiguous: it may have the day"),
        ({"calendar": [(None, "02:00", "06:00", 1)]}, "a time such as"),
        ({"calendar": [(None, "2027-02-30", 2, 1)]}, "a time such as"),
        ({"calendar": [(None, "2027-03-28", 2, 1)], "start": None}, "give the problem start"),
        ({"calendar": [(None, 3, 2, 1)]}, "last_slot 2 is before slot 3"),
        ({"calendar": [(None, 0, 0, 1), ("nort", 0, 0, 1)]}, "row 2: unknown cell 'nort'"),
        ({"calendar": [(None, 0, 0, float("nan"))]}, "cache_capacity is nan"),
        ({"cells": [("north", 1, "1Gbps")], "slot_seconds": None}, "is a rate; give the problem"),
        ({"cells": [("north", "1Gbps", 1)]}, "cache_capacity is '1Gbps'"),
        ({"cells": [("north", 1, "1GBPS")]}, "backhaul_capacity is '1GBPS'"),
        ({"cells": [("north", 1, 1, "1/Gb")]}, "update_price is '1/Gb'"),
        ({"cells": [("north", 1, 1, "1GB")]}, "write a price such as"),
        ({"contents": [("a", 1, None, -1)]}, "release_slot is -1"),
        ({"cloud_price": "-1/GB"}, "cloud_price is '-1/GB'"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        timed(**changes)
