"""Lifetimes of a few seconds, where a server's clock and a slow origin are not negligible."""

import polars as pl
import pytest
from tune.sites import Section, as_varnish, demand, served, truth

from cacheplan import tune

BRIEF = Section(ttl=2, rate=150, control="max-age=2")
MINUTE = 1 / 60  # in hours


def test_a_slow_origin_is_not_taken_for_a_server_that_counts_whole_seconds():
    rows = served(BRIEF, grace=0.1, hours=MINUTE, due=lambda url, size, hits, ttl: ttl + 0.04)
    tuning = tune(as_varnish(rows, with_age=True))
    assert tuning.current.origin_requests == pytest.approx(truth(rows, tuning.start)[1], rel=0.06)


def test_the_rest_of_the_last_second_is_not_taken_for_grace():
    fetched, rows = {}, []
    for now, url, size, *_ in demand([BRIEF], 0, MINUTE):
        word = "UPDATING" if now < fetched.get(url, 0) + 0.02 else "HIT"
        if int(now) > int(fetched.get(url, 0)) + BRIEF.ttl:
            word, fetched[url] = "EXPIRED", now
        # nginx logs a request when it ends.
        rows.append((now + 0.02 * (word == "EXPIRED"), url, 200, "GET", size, word, BRIEF.control))
    columns = ["time", "url", "status", "method", "bytes", "cache_status", "cache_control"]
    (main,) = tune(pl.DataFrame(rows, columns, orient="row").sort("time")).classes
    assert (main.ttl_seconds, main.grace_seconds, main.left_alone) == (2, 0, None)


def test_a_busy_page_that_fits_no_lifetime_is_not_refreshed_at_every_hit():
    def due(url, size, hits, ttl):
        return 0.4 + hits * 37 % 11 / 10 if url == "/page/0" else ttl

    rows = served(BRIEF, grace=10, hours=MINUTE, due=due)
    tuning = tune(as_varnish(rows, with_age=True))
    assert tuning.current.origin_requests == pytest.approx(truth(rows, tuning.start)[1], rel=0.1)
