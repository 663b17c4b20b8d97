"""Each cell's own capacities, prices with units, and the daily calendar."""

import random
import tomllib
import warnings
from dataclasses import replace
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from cacheplan import InputError, InputWarning
from cacheplan.base.arrays import no_ints
from cacheplan.logs.catalog import Catalog, Extent
from cacheplan.scenario.options import site_options_of
from cacheplan.scenario.site_config import (
    RequestRows,
    build_problem,
    resolve_defaults,
    site_config_data,
    site_config_from,
)
from cacheplan.tables.toml_text import toml_value

MIDNIGHT = 1_774_569_600  # 2026-03-27T00:00:00Z, two days before Europe's clocks go forward
HOUR, DAY = 3600, 86_400
EXTENT = Extent(MIDNIGHT, MIDNIGHT + 4 * DAY - 1, 0, footprint=1e10)
CELLS = ["north", "east"]


def resolved(extent=EXTENT, **options):
    return resolve_defaults(site_options_of(**options), extent, CELLS)


def problem_of(config):
    catalog = Catalog(pl.Series(["/a"]), np.ones(1), CELLS, [(0,)])
    return build_problem(config, catalog, RequestRows(*[no_ints()] * 3, np.zeros(0)))


def test_a_fleet_reaches_the_problem(run, write):
    log = write(["time,url,size,cells", *(f"{MIDNIGHT},/a,9,{cell}" for cell in "abc")])
    header = "Cell;Cache capacity;backhaul_capacity;cloud_price;Price"
    fleet = [header, "a;1,5 GB;1Gbps;0,05/GB", "b;4GB"]
    options = "--slot=1h", "--cache=1GB", "--cloud-price=$0.08/GB", "--update-price=0.02/GB"
    outcome = run(log, "--cells", write([*fleet, "cc;1GB"], "fleet.csv"), *options)
    assert outcome.problem.cells.rows() == [
        ("a", 1.5e9, 450e9, 5e-11),
        ("b", 4e9, 2e9, None),
        ("c", 1e9, 0.5e9, None),
    ]
    assert (outcome.figures["cloud_price"], outcome.problem.update_price) == (8e-11, 2e-11)
    warnings = outcome.figures["warnings"]
    assert "column 'Price' is ignored; if it means 'update_price'" in warnings[0]
    assert "no effect for 'cc' (did you mean 'c'?)" in warnings[-1]


def test_capacities_alone_leave_the_problem_in_format_1():
    config = resolved(cells=[("north", 10), ("east", 30)])
    assert problem_of(config).format == 1
    assert (config.cache_capacity, config.prices_given) == (20, False)
    assert not any("--cache" in sentence for sentence in config.assumed)


def test_a_sample_shrinks_every_capacity_and_no_price():
    calendar = [{"from": "0:00", "to": "1:00", "backhaul_capacity": "8bps", "update_price": 4}]
    options = {"cells": [("north", 100)], "cache": 40, "calendar": calendar}
    terms = resolved(replace(EXTENT, sample=0.5), **options).limits_and_prices(0)
    assert np.array(terms).tolist() == [[50, 20], [1800, 1800], [4, 4], [11, 11]]


def test_a_missing_price_follows_one_with_a_unit():
    terms = resolved(cells={"cell": CELLS, "cloud_price": ["0.08/GB", "1/TB"]}).limits_and_prices(0)
    assert terms.update_price.tolist() == terms.cloud_price.tolist() == [8e-11, 1e-12]
    assert resolved(cloud_price=3).update_price == 1


def test_only_a_typed_bare_price_of_bytes_gets_a_warning():
    assert "a GB costs 80,000,000" in resolved(cloud_price="0.08").warnings[0]
    assert "update_price in cells" in resolved(cells=[("east", 1, 1, 0.02)]).warnings[0]
    assert not resolved().warnings
    assert not resolved(cloud_price=8e-11, update_price="0.02/GB").warnings
    assert not resolved(replace(EXTENT, in_bytes=False), cloud_price=11).warnings


@pytest.mark.parametrize(
    ("window", "zone", "open_hours"),
    [
        ("02:00-06:00", None, [2, 3, 4, 5] * 4),
        ("11pm to 1am", "-05:00", [4, 5] * 4),
        ((time(22), "24:00"), "UTC", [22, 23] * 4),
        ("2-4", "Europe/Oslo", [1, 2, 1, 2, 1, 0, 1]),  # 02:00 never comes on the third day
    ],
)
def test_a_fill_window_follows_the_local_clock(window, zone, open_hours):
    backhaul = problem_of(
        resolved(fill_window=window, timezone=zone)
    ).limits_and_prices.backhaul_capacity
    assert (np.flatnonzero(backhaul[0]) % 24).tolist() == open_hours


@pytest.mark.parametrize("seed", range(12))
def test_terms_and_problems_equal_a_plain_reading_of_the_calendar(seed):
    rng = random.Random(seed)
    zone = rng.choice(["Europe/Oslo", "Asia/Kolkata", "America/New_York", "Australia/Lord_Howe"])
    calendar = []
    for price in range(2, 7):
        start, end = (time(half // 2, half % 2 * 30) for half in rng.sample(range(48), 2))
        cell = rng.choice([None, *CELLS])
        calendar.append({"cell": cell, "from": start, "to": end, "update_price": price})
    config = resolved(calendar=calendar, timezone=zone, slot=timedelta(minutes=30))
    later = rng.choice([0, 7 * 48 + 5, 210 * 48, 218 * 48, 1234 * 48])
    coming = replace(config, start=MIDNIGHT + later * 1800, slots=150)
    in_problem = problem_of(coming).limits_and_prices.update_price
    for slot in range(150):
        now = datetime.fromtimestamp(coming.start + slot * 1800, ZoneInfo(zone)).time()
        expected = dict.fromkeys(CELLS, 1)
        for cell, start, end, price in map(dict.values, calendar):
            if start <= now < end or (end < start and not end <= now < start):
                expected |= dict.fromkeys([cell] if cell else CELLS, price)
        assert config.limits_and_prices(later + slot).update_price.tolist() == list(
            expected.values()
        )
        assert in_problem[:, slot].tolist() == list(expected.values())


def test_the_default_slot_fits_the_calendar():
    year = replace(EXTENT, last=MIDNIGHT + 90 * DAY)
    assert resolved(year, fill_window="2-6").slot_seconds == HOUR
    in_india = resolved(fill_window="2-6", timezone="Asia/Kolkata")
    assert (in_india.slot_seconds, in_india.warnings) == (900, ())
    assert "06:30 falls inside a slot" in resolved(fill_window="2-6:30", slot="1h").warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fill_window": "2-3", "slot": "6h"}, "slots of 6 h cannot tell"),
        ({"fill_window": "2-6", "slot": "1d"}, "shorter --slot"),
        ({"fill_window": "night"}, "--fill-window is 'night'"),
        ({"fill_window": "02:00-25:00"}, "two times of day"),
        ({"calendar": [("2:00", "2:00", 1)]}, "calendar, row 1: from and to are both"),
        ({"calendar": [("2:00", "13pm", 1)]}, "row 1: to is '13pm'"),
        ({"calendar": [("2:00", "6:00")]}, "sets nothing"),
        ({"calendar": [("2", "6", None, None, "0.01/GB")]}, "add the usual price"),
        ({"cells": [("oslo", 1)]}, "names 'oslo', but the logs have 'north', 'east'"),
        ({"cells": [("east", 1), ("east", 2)]}, "already in row 1"),
        ({"backhaul": "1gb/s"}, "--backhaul is '1gb/s'"),
        ({"cloud_price": "0.08/Gb"}, "--cloud-price is"),
        ({"update_price": -1}, "--update-price is -1"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        resolved(**options)


def test_site_settings_survive_a_toml_file():
    options = {
        "cache": "3GB",
        "cells": [("east", "1GB", "1Gbps", "0.01/GB")],
        "calendar": [{"cell": "north", "from": "23:00", "to": "24:00", "cloud_price": "1/TB"}],
        "fill_window": "22:00-04:00",
        "timezone": "Europe/Oslo",
        "cloud_price": "0.08/GB",
        "max_age": "none",
    }
    sampled = resolved(replace(EXTENT, sample=0.1), **options)
    data = tomllib.loads(f"data = {toml_value(site_config_data(sampled))}")["data"]
    assert site_config_from(data, CELLS, MIDNIGHT) == replace(resolved(**options), slots=1)
    assert "'east'" in site_config_from(data, ["north"], 0).warnings[0]
    for key in data:
        with pytest.raises(InputError, match=f"^{key} "):
            site_config_from(data | {key: [-1]}, CELLS, 0)


def test_the_unit_of_size_is_stored_only_where_it_is_not_bytes():
    assert "in_bytes" not in site_config_data(resolved(cache=100))
    data = site_config_data(resolved(replace(EXTENT, in_bytes=False), cache=100))
    assert not site_config_from(data, CELLS, 0).in_bytes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cache": 10}, "--cache is 10 bytes, too little for a usual content of 50 kB"),
        ({"backhaul": "500"}, "--backhaul is 500 bytes"),
        ({"cells": [("north", 120), ("east", 60)]}, "cache_capacity in --cells is 60 bytes"),
        ({"cells": [("north", 120), ("east", "60GB")]}, "row 1: cache_capacity 120 has no unit"),
    ],
)
def test_a_capacity_that_has_lost_its_unit_gets_one_warning(options, message):
    with pytest.warns(InputWarning, match=message) as caught:
        resolved(replace(EXTENT, usual_size=50_000), **options)
    assert len(caught) == 1


def test_a_small_capacity_may_be_meant():
    with warnings.catch_warnings(action="error"):
        resolved(replace(EXTENT, usual_size=50_000), cache="10B", backhaul=0)
        resolved(replace(EXTENT, usual_size=50_000), cache=60_000)
        resolved(replace(EXTENT, in_bytes=False), cache=10)


def test_an_unlimited_cell_stays_so_in_a_sample_and_in_a_file():
    config = resolved(replace(EXTENT, sample=0.1), cells=[("north", "unlimited")], cache="1GB")
    stored = site_config_from(site_config_data(config), CELLS, MIDNIGHT)
    assert problem_of(config).cells.row(0) == ("north", np.inf, np.inf)
    assert problem_of(stored).cells.rows() == [("north", np.inf, np.inf), ("east", 1e9, 5e8)]
