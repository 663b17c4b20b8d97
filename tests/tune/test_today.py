"""`tune` finds what a cache does today from its log's statuses, with no options."""

import json
import pickle

import numpy as np
import polars as pl
import pytest
from tune.sites import MIDNIGHT, Section, as_varnish, log_of, served, truth

from cacheplan import InputError, InputWarning, tune
from cacheplan.studies.tuning.classes import LeftAlone
from cacheplan.studies.tuning.gaps import find_gaps

PAGES = Section()
ASSETS = Section("/assets/{}.js", ttl=3e7, contents=30, rate=0.2)
HEALTH = Section("/health", ttl=0, contents=1, rate=0.3)
API = Section("/api/{}", ttl=20, contents=10, rate=0.5)


def drawn(setting):
    return setting.origin_size, setting.origin_requests


def lifetimes(tuning):
    return {each.ttl_seconds: each.left_alone for each in tuning.classes}


@pytest.mark.parametrize(
    ("sections", "whole_seconds"),
    [
        ([PAGES], False),
        ([Section(ttl=437)], False),
        ([Section(ttl=437)], True),
        ([PAGES, HEALTH], True),
        ([Section(passed=0.1, plain=0.1)], False),
        ([PAGES, Section("/old/{}", ttl=0, contents=500, rate=0.1, status=404)], True),
        ([PAGES, Section("/moved/{}", contents=20, rate=0.1, status=301)], False),
        ([Section(purged=0.03)], False),
        ([Section(purged=0.03)], True),
        ([Section(unchanged=0.3)], True),
        ([PAGES, API, ASSETS], True),
    ],
)
def test_today_is_what_the_origin_sent(sections, whole_seconds):
    rows = served(*sections)
    rows = rows.with_columns(pl.col("time").floor()) if whole_seconds else rows
    tuning = tune(log_of(rows))
    assert drawn(tuning.logged) == pytest.approx(truth(rows, tuning.start), rel=0.01)
    assert drawn(tuning.current) == pytest.approx(truth(rows, tuning.start), rel=0.03)
    assert tuning.agreement > 0.97
    assert tuning.rule.ttl == sections[0].ttl
    assert tuning.least_origin_size < tuning.same_freshness.origin_size
    assert tuning.verdict.policy == "priced"
    json.dumps(tuning.summary(), allow_nan=False)


def test_what_is_never_cached_is_in_the_traffic_and_in_no_age():
    rows = served(PAGES, HEALTH, Section("/cart", passed=1, contents=1, rate=0.1))
    whole = tune(log_of(rows), warm_up="1h")
    pages = tune(log_of(rows.filter(pl.col("url").str.contains("page"))), warm_up="1h")
    assert whole.current.mean_age_seconds == pytest.approx(pages.current.mean_age_seconds, rel=1e-3)
    assert lifetimes(whole) == {300: None, 0: LeftAlone.NEVER_CACHED}
    saved = [each.current.origin_size - each.same_freshness.origin_size for each in (whole, pages)]
    assert saved[0] == pytest.approx(saved[1], rel=0.02)
    assert whole.saving == pytest.approx(saved[0] / whole.current.origin_size)
    scored = rows.filter(pl.col("time") >= whole.start.timestamp())
    assert whole.logged.hit_ratio == pytest.approx((scored["cache_status"] == "HIT").mean())
    why = dict(whole.costly["url", "why"].rows())
    assert (why["/health"], why["/cart"]) == ("never cached", "passed to the origin")
    assert why["/page/0"] == "expires after 5 min"


def test_each_class_keeps_its_own_mean_age():
    tuning = tune(log_of(served(PAGES, Section("/api/{}", ttl=30, rate=2), ASSETS)))
    assert lifetimes(tuning) == {30: None, 300: None, None: LeftAlone.TOO_LONG}
    for each in tuning.classes[:2]:
        today, tuned = each.settings["current"], each.settings["same_freshness"]
        assert 0.98 < tuned.mean_age_seconds / today.mean_age_seconds <= 1
        assert each.ttl_seconds < tuned.max_age_seconds < 4 * each.ttl_seconds
    rules = {rule.ttl: rule for rule in tuning.policy_file.rules}
    assert (rules[30].urls, rules[300].urls) == (("/api/*",), ("/page/*",))
    assert tuning.same_freshness.price is None
    assert pickle.loads(pickle.dumps(tuning)).summary() == tuning.summary()


@pytest.mark.parametrize(
    ("grace", "form"),
    [
        (10, log_of),
        (86_400, log_of),
        (10, lambda rows: as_varnish(rows, with_age=False)),
        (10, lambda rows: as_varnish(rows, with_age=True)),
        (86_400, lambda rows: as_varnish(rows, with_age=True)),
    ],
)
def test_grace_is_found_even_where_the_log_calls_it_a_hit(grace, form):
    rows = served(PAGES, grace=grace)
    tuning = tune(form(rows))
    (pages,) = tuning.classes
    assert (pages.ttl_seconds, min(pages.grace_seconds, 86_400)) == (300, grace)
    assert drawn(tuning.current) == pytest.approx(truth(rows, tuning.start), rel=0.01)
    scored = rows.filter(pl.col("time") >= tuning.start.timestamp())
    assert tuning.current.mean_age_seconds == pytest.approx(scored["true_age"].mean(), rel=0.01)
    waited = scored["cache_status"].is_in(["MISS", "EXPIRED"]).sum()
    assert tuning.current.waiting_requests == pytest.approx(waited, abs=5)


def test_a_quiet_content_that_a_lifetime_explains_is_not_called_never_cached():
    quiet = Section("/page/q{}", ttl=20, contents=40, rate=0.03)
    tuning = tune(log_of(served(PAGES, Section("/page/b{}", ttl=20, contents=5), quiet)))
    assert set(lifetimes(tuning)) == {20, 300}


def test_a_long_grace_with_no_age_gets_no_advice():
    verdict = tune(as_varnish(served(PAGES, grace=86_400), with_age=False)).verdict
    assert verdict.policy == "ttl"
    assert "a logged Age would show" in verdict.headline


def test_a_server_that_counts_in_whole_seconds():
    rows = served(
        Section(ttl=4, rate=30), due=lambda url, size, hits, ttl: ttl + size % 100 / 100, hours=0.1
    )
    tuning = tune(log_of(rows))
    assert tuning.rule.ttl == 4
    assert tuning.current.origin_requests == pytest.approx(truth(rows, tuning.start)[1], rel=0.02)


def test_refreshes_that_move_no_body_are_tuned_by_requests():
    rows = served(Section(unchanged=0.95))
    tuning = tune(log_of(rows))
    assert drawn(tuning.current) == pytest.approx(truth(rows, tuning.start), rel=0.01)
    assert (tuning.rule.by, tuning.summary()["by"]) == ("requests", "requests")
    assert tuning.least_origin_requests < tuning.same_freshness.origin_requests
    assert "with a 304" in tuning.verdict.sentences


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (lambda: served(Section(rate=3)).sample(fraction=0.2, seed=0).sort("time"), "sampled"),
        (lambda: served(Section(variants=3)), "Vary"),
        (lambda: served(Section(variants=2, control="max-age=300")), "Vary"),
    ],
)
def test_a_log_that_no_lifetime_explains_gets_no_advice(rows, cause, tmp_path):
    tuning = tune(log_of(rows()))
    assert (tuning.verdict.policy, tuning.simplest) == ("ttl", "ttl")
    assert tuning.agreement < 0.9
    assert cause in tuning.verdict.headline
    assert drawn(tuning.same_freshness) == drawn(tuning.current)
    with pytest.raises(InputError, match="no policy to write"):
        tuning.write_policy(tmp_path / "policy.toml")


def test_one_unexplained_section_does_not_spoil_the_rest():
    tuning = tune(log_of(served(PAGES, Section("/api/{}", ttl=60, variants=4, contents=10))))
    assert [rule.ttl for rule in tuning.policy_file.rules] == [300]
    assert "such as for /api/0, so they are left alone" in tuning.verdict.sentences


@pytest.mark.parametrize("form", [log_of, as_varnish])
def test_a_full_cache_is_found_and_replayed(form):
    sections = [Section(contents=400, rate=1)]
    rows = served(*sections, capacity=600_000)
    tuning = tune(form(rows))
    assert tuning.cache_capacity == pytest.approx(600_000, rel=0.1)
    assert drawn(tuning.current) == pytest.approx(truth(rows, tuning.start), rel=0.02)
    (rule,) = tuning.policy_file.rules

    def due(url, size, hits, ttl):
        return min(rule.longest_age, rule.price * size / (1 + hits / 2))

    after = truth(served(*sections, capacity=600_000, due=due), tuning.start)
    assert drawn(tuning.same_freshness) == pytest.approx(after, rel=0.03)


def test_a_gap_is_not_scored_time():
    rows = served(PAGES, hours=5).filter(
        ~pl.col("time").is_between(MIDNIGHT + 2.5 * 3600, MIDNIGHT + 4 * 3600)
    )
    tuning = tune(log_of(rows), warm_up="1h")
    assert tuning.seconds == pytest.approx(2.5 * 3600, abs=30)
    assert tuning.agreement == 1
    assert drawn(tuning.current) == pytest.approx(truth(rows, tuning.start), rel=0.02)
    assert "are not scored, since the log has 1 gap" in tuning.verdict.sentences


def test_a_quiet_night_is_no_gap():
    hours = np.random.default_rng(0).uniform(0, 72, 60_000)
    awake = np.random.default_rng(1).random(len(hours)) < 0.505 - 0.5 * np.cos(
        hours / 24 * 2 * np.pi
    )
    assert not len(find_gaps(np.sort(hours[awake]) * 3600).starts)


def test_what_the_origin_states_is_used():
    sections = (
        Section(control="public, max-age=300"),
        Section("/live/{}", ttl=20, contents=10, control="max-age=20, must-revalidate"),
        Section("/assets/{}.js", ttl=31_536_000, rate=0.2, control="max-age=31536000, immutable"),
    )
    assert lifetimes(tune(log_of(served(*sections)))) == {
        300: None,
        20: LeftAlone.MUST_REVALIDATE,
        31_536_000: LeftAlone.TOO_LONG,
    }


def test_a_cache_that_overrides_the_origin_gets_no_table():
    tuning = tune(log_of(served(Section(control="max-age=60"))), lifetimes=True)
    assert lifetimes(tuning) == {300: None}
    assert (tuning.verdict.policy, tuning.lifetime_table.rows) == ("priced", [])
    assert "does not keep to the lifetime that the origin sends" in tuning.verdict.sentences


def test_an_unknown_status_is_named_and_never_guessed():
    rows = served(PAGES, Section("/odd/{}", rate=0.1))
    is_odd = pl.col("url").str.contains("odd")
    odd = rows.with_columns(
        cache_status=pl.when(is_odd).then(pl.lit("WOMBAT")).otherwise("cache_status")
    )
    with pytest.warns(InputWarning, match="WOMBAT"):
        tuning = tune(log_of(odd))
    assert lifetimes(tuning) == {300: None, None: LeftAlone.NO_STATUS}
    assert drawn(tuning.logged) == truth(rows.filter(~is_odd), tuning.start)


def test_a_wrong_ttl_gives_way_to_the_log():
    with pytest.warns(InputWarning, match="the log shows a lifetime of 5 min"):
        assert tune(log_of(served(PAGES)), ttl="1h").rule.ttl == 300


def test_excluded_urls_are_left_as_they_are():
    rows = served(PAGES, Section("/shop/{}"))
    tuning = tune(log_of(rows), exclude="/shop/*")
    assert drawn(tuning.current) == pytest.approx(truth(rows, tuning.start), rel=0.01)
    assert tuning.rule.url_rules[0].leave_alone
    assert tuning.rule.urls == ("/page/*",)
    assert not any("shop" in row.pattern for row in tuning.lifetime_table.rows)
    unchecked = tune(log_of(rows).drop("cache_status"), ttl=300, exclude=["/shop/*"])
    assert drawn(unchecked.current) == drawn(tuning.classes[0].settings["current"])


def test_a_log_with_no_status_needs_a_ttl_and_says_what_to_log():
    log = log_of(served(PAGES)).drop("cache_status")
    with pytest.raises(InputError, match=r"--ttl 1h.*upstream_cache_status"):
        tune(log)
    tuning = tune(log, max_age="5m")
    assert (tuning.logged, tuning.agreement) == (None, None)
    assert "unchecked" in tuning.verdict.reasons[0]


def test_outdated_answers_are_counted():
    rows, rng = served(PAGES, ASSETS), np.random.default_rng(0)
    urls = rng.choice([*(f"/page/{n}" for n in range(9)), "/assets/3.js"], 60).tolist()
    changes = pl.DataFrame({"time": MIDNIGHT + rng.integers(3 * 3600, size=60), "content": urls})
    tuning = tune(log_of(rows), changes=changes)
    changed = rows.with_row_index().join(changes, left_on="url", right_on="content")
    now, then = pl.col("time"), pl.col("time_right")
    outdated = changed.filter(
        now >= tuning.start.timestamp(), then <= now, then > now - pl.col("true_age")
    )
    assert tuning.current.outdated_requests == outdated["index"].n_unique() > 100
    assert tuning.same_traffic.outdated_requests < tuning.current.outdated_requests
    with pytest.warns(InputWarning, match="1 of 2 changes.*'/nowhere'"):
        tune(log_of(rows), changes=[("2026-01-05 01:00", "/page/1"), ("2026-01-05", "/nowhere")])
