"""A promise holds on new demand, and `tune --policy` tells whether it did."""

from functools import cache
from pathlib import Path

import polars as pl
import pytest
from tune.sites import Section, as_varnish, log_of, served, truth

from cacheplan import InputError, tune

SITE = (
    Section(passed=0.05, rate=1),
    Section("/assets/{}.js", ttl=3e7, contents=30, rate=0.2),
    Section("/health", ttl=0, contents=1, rate=0.1),
)


def under(route, tuning):
    """When the model's copies fall due, once the advice is deployed."""
    (rule,) = tuning.policy_file.rules
    table = {row.pattern: row.ttl for row in tuning.lifetime_table.rows}

    def due(url, size, hits, ttl):
        if route == "priced" and ttl == rule.ttl:
            return min(rule.longest_age, rule.price * size / (1 + hits / 2))
        return table.get(url, ttl) if route == "lifetimes" else ttl

    return due


@cache
def advice(grace, form):
    return tune(form(served(*SITE, grace=grace)), lifetimes=True)


@pytest.mark.parametrize("route", ["priced", "lifetimes", "ttl"])
@pytest.mark.parametrize(
    ("grace", "form"),
    [(0, log_of), (10, as_varnish), (86_400, lambda rows: as_varnish(rows, with_age=True))],
)
def test_did_it_work(route, grace, form, tmp_path):
    before = advice(grace, form)
    before.write_policy(policy := tmp_path / "policy.toml")
    old = served(*SITE, grace=grace, seed=1)
    new = served(*SITE, grace=grace, seed=1, due=under(route, before))
    after = tune(form(new), policy=policy, lifetimes=True)

    size, requests = truth(old, after.start)
    assert after.current.origin_size == pytest.approx(size, rel=0.02)
    assert after.current.origin_requests == pytest.approx(requests, rel=0.02)
    deployed, share = after.deployed, truth(new, after.start)[0] / size
    assert deployed.ran == route
    assert after.agreement > 0.95
    assert deployed.delivered.origin_size == pytest.approx(share, abs=0.02)
    if route == "ttl":
        assert "not in effect" in after.verdict.headline
    else:
        assert deployed.promised.origin_size == pytest.approx(share, abs=0.04) != 1
        ages = [
            rows.filter(pl.col("url").str.contains("page"))["true_age"].mean()
            for rows in (old, new)
        ]
        assert deployed.delivered.mean_age == pytest.approx(ages[1] / ages[0], abs=0.04)
        assert ages[1] / ages[0] < 1.06
    # So a table can be renewed from a log that was written under the last one.
    assert {row.replaces for row in after.lifetime_table.rows} == {300}


def test_only_a_priced_policy_and_a_log_with_a_status_can_be_checked():
    rows, frozen = log_of(served(hours=0.2)), Path(__file__).with_name("format1")
    with pytest.raises(InputError, match="which tune cannot check"):
        tune(rows, policy=frozen / "refresh-ahead.toml")
    with pytest.raises(InputError, match="--policy needs one"):
        tune(rows.drop("cache_status"), ttl="5m", policy=frozen / "priced.toml")


@pytest.mark.parametrize("route", ["priced", "lifetimes"])
def test_a_saving_is_reported_where_some_refreshes_get_a_304(route, tmp_path):
    site = Section(unchanged=0.2, rate=1)
    before = tune(log_of(served(site)), lifetimes=True)
    before.write_policy(policy := tmp_path / "policy.toml")
    old, new = (served(site, seed=1, due=due) for due in (None, under(route, before)))
    after = tune(log_of(new), policy=policy)
    share = truth(new, after.start)[0] / truth(old, after.start)[0]
    assert after.deployed.delivered.origin_size == pytest.approx(share, abs=0.04)
    assert share < 0.85
