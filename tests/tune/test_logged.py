"""The kernels that follow a cache's log, beside a model that knows what happened."""

import numpy as np
import polars as pl
import pytest
from tune.sites import Section, as_varnish, log_of, served

from cacheplan.logs import read_options_of, read_trace
from cacheplan.replay import FOUND, CacheHistory, ExpiryRule, Workload
from cacheplan.replay.kernels.continuous import GONE


def history_of(log):
    trace = read_trace(read_options_of(log), with_cache_log=True)
    workload = Workload(trace, np.zeros(len(trace.catalog.size), np.int32))
    return CacheHistory(workload, trace.cache_log, np.zeros(0)), workload, trace.catalog


def slow_disagreements(rows, ttl):
    """For a cache with no grace: the fetches that both have, only the log, and only the rule."""
    copies, matched, early, late = {}, 0, 0, 0
    for now, url, word in rows["time", "url", "cache_status"].rows():
        fetched, is_presumed = copies.get(url, (None, False))
        leeway = 0.006 + ttl / 200
        if fetched is None:
            copies[url] = now, False
        elif word != "HIT":
            confirms = is_presumed and now - fetched <= min(ttl / 10, 30) + 0.006
            is_due = now - fetched >= ttl - leeway
            matched += confirms or is_due
            early += not (confirms or is_due)
            late -= confirms
            copies[url] = now, False
        elif now - fetched >= ttl + leeway:
            late += 1
            copies[url] = now, True
    return matched, early, late


@pytest.mark.parametrize("ttl", [40, 250, 300, 330, 2000])
def test_disagreements_equal_their_twin(ttl):
    rows = served(hours=1)
    history = history_of(log_of(rows))[0]
    tally = history.tally(ExpiryRule(ttl), history.everything)
    found = tuple(tally[name].sum() for name in ("matched", "early", "late"))
    assert found == slow_disagreements(rows, ttl)
    assert (sum(found[1:]) == 0) == (ttl == 300)


@pytest.mark.parametrize(
    "form", [log_of, lambda rows: as_varnish(rows, True), lambda rows: as_varnish(rows, False)]
)
def test_the_true_rule_recovers_every_refresh(form):
    rows = served(grace=20, hours=1)
    history = history_of(form(rows))[0]
    tally = history.tally(ExpiryRule(300, 20), history.everything)
    assert not history.faults(ExpiryRule(300, 20), history.everything).any()
    assert (
        tally["background"].sum() + tally["hidden"].sum() == (rows["cache_status"] == "STALE").sum()
    )
    assert tally["fetched"].sum() == rows["cache_status"].is_in(["MISS", "EXPIRED"]).sum()
    assert tally["age"].sum() == pytest.approx(rows["true_age"].sum())


def test_a_crowd_around_one_fetch_is_one_refresh():
    # nginx logs a request when it ends, so those that met a slow fetch come before it.
    words = ["MISS", "HIT", "UPDATING", "UPDATING", "EXPIRED", "HIT", "HIT", "MISS", "HIT"]
    times = [0.0, 200, 300.2, 300.7, 301.5, 400, 602.5, 604, 700]
    history = history_of(
        pl.DataFrame({"time": times, "url": "/", "bytes": 9, "cache_status": words})
    )[0]
    (tally,) = history.tally(ExpiryRule(300), history.everything)
    assert (tally["fetched"], tally["background"], tally["matched"]) == (3, 0, 2)
    assert (tally["early"], tally["late"], tally["misjudged"]) == (0, 0, 0)


def test_purges_and_copies_from_before_the_log_are_marked():
    rows = served(Section(purged=0.05), hours=1).slice(500)
    is_purge = pl.col("method") == "PURGE"
    rows = rows.with_columns(purged=is_purge.shift().fill_null(False))
    history = history_of(log_of(rows).drop("purged"))[0]
    requests = rows.filter(~is_purge)
    found = requests.select(pl.col("url").is_first_distinct() & (pl.col("cache_status") == "HIT"))
    assert ((history.finds == GONE) == requests["purged"].to_numpy()).all()
    assert ((history.finds == FOUND) == found.to_series().to_numpy()).all()


@pytest.mark.parametrize(("inactive", "form"), [(600, log_of), (np.inf, log_of), (600, as_varnish)])
def test_copies_that_were_dropped_unused_are_marked(inactive, form):
    rows = served(Section(contents=300), inactive=inactive, hours=2)
    history = history_of(form(rows))[0]
    if form is as_varnish or inactive == np.inf:  # Varnish calls an expiry a miss too.
        assert (history.longest_pause, (history.finds == GONE).any()) == (np.inf, False)
        return
    assert history.longest_pause == pytest.approx(600, rel=0.02)
    pause = rows.select(pl.col("time").diff().over("url").fill_null(0)).to_series()
    dropped = (pause > history.longest_pause) & (rows["cache_status"] != "HIT")
    assert ((history.finds == GONE) == dropped.to_numpy()).all()


@pytest.mark.parametrize("plain", [0, 0.05, 0.6])
def test_the_stored_size_is_the_compressed_one(plain):
    rows = served(Section(plain=plain, contents=20), hours=1)
    _, workload, catalog = history_of(log_of(rows))
    stored = dict(rows.group_by("url").agg(pl.col("moved").max()).rows())
    assert dict(zip(catalog.content_names, workload.size, strict=True)) == stored
