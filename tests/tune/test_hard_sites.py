"""Sites on which careless advice would do harm, or break its promise."""

import polars as pl
import pytest
from tune.sites import MIDNIGHT, Section, log_of, served, truth

from cacheplan import InputError, InputWarning, tune
from cacheplan.cli.tune import _summary
from cacheplan.studies.tuning.classes import LeftAlone

PAGES = Section()
API = Section("/api/{}", ttl=30, rate=1)


def joined(*parts):
    return pl.concat(parts).sort("time")


def from_hour(hour):
    return pl.col("time") >= MIDNIGHT + hour * 3600


def test_the_promise_allows_for_copies_that_are_dropped_unused():
    site = Section(ttl=600, contents=400)
    tuning = tune(log_of(served(site, inactive=600)))
    rule = tuning.rule

    def due(url, size, hits, ttl):
        return min(rule.longest_age, rule.price * size / (1 + hits / 2))

    after = truth(served(site, inactive=600, due=due), tuning.start)
    assert tuning.same_freshness.origin_size == pytest.approx(after[0], rel=0.01)
    assert "nobody has asked for in about 10" in tuning.verdict.sentences


@pytest.mark.parametrize(
    ("site", "delay"), [(PAGES, 4), (Section(ttl=30, rate=6, control="max-age=30"), 1)]
)
def test_a_slow_origin_does_not_lengthen_the_lifetime(site, delay):
    rows = served(site, due=lambda url, size, hits, ttl: ttl + delay, hours=site.ttl / 100)
    tuning = tune(log_of(rows))
    assert tuning.rule.ttl == site.ttl
    assert {row.replaces for row in tuning.lifetime_table.rows} == {site.ttl}
    assert tuning.current.origin_requests == pytest.approx(truth(rows, tuning.start)[1], rel=0.02)


def test_the_table_names_no_url_whose_lifetime_is_a_guess():
    rows = served(Section("/p{}", contents=1500), Section("/long{}", ttl=3e7, contents=1500))
    tuning = tune(log_of(rows))
    patterns = [row.pattern for row in tuning.lifetime_table.rows]
    assert len(patterns) > 100
    assert not [pattern for pattern in patterns if "long" in pattern]
    assert tuning.current.origin_size == pytest.approx(truth(rows, tuning.start)[0], rel=0.01)


@pytest.mark.parametrize(("variants", "contents"), [(4, 10), (2, 80)])
def test_the_policy_spares_unexplained_urls_with_a_tuned_lifetime(variants, contents):
    tuning = tune(log_of(served(PAGES, Section("/shop/{}", variants=variants, contents=contents))))
    assert [(each.pattern, each.leave_alone) for each in tuning.rule.url_rules] == [
        ("/shop/*", True)
    ]


@pytest.mark.parametrize(("hour", "ttl"), [(1.5, 600), (2.75, 900), (2.8, 60)])
def test_a_lifetime_that_changes_gets_no_advice(hour, ttl):
    before, after = served(PAGES), served(Section(ttl=ttl))
    verdict = tune(
        log_of(joined(before.filter(~from_hour(hour)), after.filter(from_hour(hour))))
    ).verdict
    assert verdict.policy == "ttl"
    assert "the lifetime changed" in verdict.headline


def test_a_restart_is_no_lifetime_and_stops_no_advice():
    site = PAGES, Section("/assets/{}.js", ttl=3e7)
    after = served(*site, seed=1, hours=0.25).with_columns(pl.col("time") + 2.75 * 3600)
    tuning = tune(log_of(joined(served(*site, hours=2.75), after)))
    assert {each.ttl_seconds for each in tuning.classes} == {300, None}
    assert tuning.verdict.policy == "priced"
    assert "as at a restart" in tuning.verdict.sentences


def test_crowds_at_a_slow_fetch_get_no_advice():
    rows = served(PAGES)
    fetches = rows.filter(pl.col("cache_status") == "EXPIRED").gather_every(8)
    verdict = tune(log_of(joined(rows, fetches.with_columns(pl.col("time") + 0.2)))).verdict
    assert verdict.policy == "ttl"
    assert "proxy_cache_lock" in verdict.headline


def test_refreshes_by_head_are_named_as_the_cause():
    is_head = pl.int_range(pl.len()) % 2 == 0
    rows = served(PAGES).with_columns(
        method=pl.when(is_head).then(pl.lit("HEAD")).otherwise("method")
    )
    assert "HEAD requests" in tune(log_of(rows)).verdict.headline


def test_a_few_lost_lines_are_warned_of():
    rows = served(PAGES).sample(fraction=0.88, seed=0).sort("time")
    with pytest.warns(InputWarning, match="of the refreshes that must have happened"):
        assert tune(log_of(rows)).verdict.policy == "priced"


@pytest.mark.parametrize(
    ("column", "names"),
    [
        ("x-edge-location", ["LAX1-C3", "FRA56-P2"]),
        ("EdgeColoCode", ["SJC", None]),
        ("fastly_server", ["cache-sjc1001-SJC", "cache-fra-eddf8230020-FRA"]),
    ],
)
def test_each_location_of_a_cdn_is_a_cell(column, names):
    parts = (
        served(PAGES, seed=seed, hours=1.2).with_columns(pl.lit(name, pl.String).alias(column))
        for seed, name in enumerate(names)
    )
    log = log_of(joined(*parts))
    tuning = tune(log)
    assert (tuning.cells, tuning.agreement) == (2, 1)
    assert tune(log.drop("cache_status").head(50), ttl=300).cells == 1


def test_a_class_that_outlives_the_longest_age_is_left_alone():
    tuning = tune(log_of(served(PAGES, API)), longest_age="2m")
    api, pages = tuning.classes
    assert (pages.left_alone, pages.in_table) == (LeftAlone.PAST_LONGEST_AGE, False)
    assert [(rule.ttl, rule.longest_age) for rule in tuning.policy_file.rules] == [(30, 120)]
    assert api.settings["same_traffic"].max_age_seconds < 120
    assert all("api" in row.pattern and row.ttl <= 120 for row in tuning.lifetime_table.rows)
    verdict = tune(log_of(served(PAGES)), longest_age="2m").verdict
    assert (verdict.policy, "--longest-age" in verdict.headline) == ("ttl", True)


def test_a_rule_s_longest_age_under_the_lifetime_is_warned_of():
    with pytest.warns(InputWarning, match=r"'/page/1\*' is under the lifetime .* 5 min"):
        tuning = tune(log_of(served(PAGES)), rules=[{"pattern": "/page/1*", "longest_age": "1m"}])
    assert tuning.rule.url_rules[0].longest_age == 300


def test_a_sample_gives_no_table(tmp_path):
    log = log_of(served(PAGES, hours=0.1))
    with pytest.raises(InputError, match="needs every URL"):
        tune(log, sample=0.5, lifetimes=True)
    with pytest.raises(InputError, match="needs every URL"):
        tune(log, sample=0.5).write_lifetimes(tmp_path / "lifetimes.csv")


@pytest.mark.parametrize("rows", [1, 2, 20])
def test_a_tiny_log_is_called_that(rows):
    assert (
        "too few to rely on" in tune(log_of(served(PAGES, hours=0.1).head(rows))).verdict.headline
    )


def test_the_summary_of_a_tangled_site_fits_one_screen():
    sections = [Section(f"/{ttl}/{{}}", ttl, 20, rate=0.4) for ttl in (0, 2, 60, 120, 3e7)]
    rows = served(*sections, Section("/" + "long" * 40 + "/{}", variants=4, contents=9), hours=2)
    tuning = tune(log_of(rows), changes=[(MIDNIGHT + 5000, "/60/1")], choose="30s")
    lines = _summary(tuning, None, None)
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 80
    assert any(line.startswith("- No lifetime explains") for line in lines)


@pytest.mark.parametrize("rows", ["", "46027.04,/page/0\n"])
def test_changes_that_miss_the_log_s_time_are_warned_of(rows, tmp_path):
    (changes := tmp_path / "changes.csv").write_text(f"time,content\n{rows}")
    with pytest.warns(InputWarning, match="no time in --changes lies within the log"):
        assert tune(log_of(served(PAGES)), changes=changes).current.outdated_requests == 0
