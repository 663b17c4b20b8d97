import json
import math
import shlex

import polars as pl
import pytest
from tune.sites import Section, log_of, served
from typer.testing import CliRunner

from cacheplan import InputError, InputWarning
from cacheplan.cli import app
from cacheplan.policies.policy_file import read_policy
from cacheplan.studies.tuning.search import furthest_within
from cacheplan.studies.tuning.study import tune

FIGURES = {
    "origin_size",
    "origin_requests",
    "mean_age_seconds",
    "p95_age_seconds",
    "max_age_seconds",
}


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def log(traffic, tmp_path):
    traffic(areas=("a", "b", "a|b")).write_csv(tmp_path / "access log.csv")
    return tmp_path / "access log.csv"


def test_the_figures_of_a_log_worked_by_hand(traffic):
    rows = traffic(6).with_columns(
        time=pl.Series([0, 4, 9, 10, 12, 35]), url=pl.lit("/"), bytes=100
    )
    today = tune(rows, ttl=10, warm_up=3).current
    # The first request warms up. The others see the ages 4, 9, 0, 2 and 0.
    assert (today.origin_size, today.origin_requests) == (200, 2)
    assert (today.mean_age_seconds, today.max_age_seconds) == (3, 9)


@pytest.mark.parametrize("options", [(), ("--cache", "60kB"), ("--by", "requests")])
def test_both_settings_keep_their_promise(log, options):
    found = json.loads(run("tune", log, "--ttl", "2m", "--json", *options))
    today, fresh, lean = (found[key] for key in ("current", "same_freshness", "same_traffic"))
    measure = "origin_requests" if "--by" in options else "origin_size"
    assert all(setting.keys() >= FIGURES for setting in (today, fresh, lean))
    assert 0.99 < fresh["mean_age_seconds"] / today["mean_age_seconds"] <= 1
    assert 0.99 < lean[measure] / today[measure] <= 1
    assert 0 < found[f"least_{measure}"] < fresh[measure] < today[measure]
    assert 0 < found["least_origin_size"] < fresh["origin_size"]
    assert lean["mean_age_seconds"] < today["mean_age_seconds"]
    assert today["max_age_seconds"] < 120 < fresh["max_age_seconds"] < 480
    assert {point["policy"] for point in found["curve"]} == {"ttl", "priced"}
    assert all(point["least_traffic"] <= point[measure] for point in found["curve"])
    assert ("unlimited" in found["verdict"].partition("At that")[0]) == ("--cache" not in options)


def test_the_summary_ends_with_a_command_that_deploys_it(log, tmp_path):
    policy = tmp_path / "my policy.toml"
    lines = run("tune", log, "--ttl", "2m", "-o", policy, "--choose", "same-traffic").splitlines()
    assert max(len(line) for line in lines if "cacheplan " not in line) <= 80
    assert "get older than they do today" in " ".join(lines)
    assert read_policy(policy).rules[0].price == tune(log, ttl="2m").same_traffic.price
    assert "vcl_hit" in run(*shlex.split(lines[-1].partition(" > ")[0])[1:])


def test_a_log_with_a_status_needs_no_option_and_one_screen(tmp_path):
    sections = Section(), Section("/health", ttl=0, contents=1), Section("/a/{}.js", ttl=3e7)
    log_of(served(*sections)).write_csv(log := tmp_path / "log.csv")
    lines = run("tune", log).splitlines()
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 80
    for words in ("never cached", "hit", "waiting", "Costs the origin most", "agrees with 100%"):
        assert words in " ".join(lines)
    table, policy = tmp_path / "lifetimes.csv", tmp_path / "policy.toml"
    found = json.loads(run("tune", log, "--json", "--lifetimes", table, "-o", policy))
    assert found["recommended"] == "lifetimes"
    assert len(table.read_text().splitlines()) == 1 + found["lifetime_table"]["rows"]
    assert "not in effect" in run("tune", log, "--policy", policy, "-o", policy)


def test_nothing_is_written_where_nothing_would_help(tmp_path):
    log_of(served(Section(variants=3))).write_csv(log := tmp_path / "log.csv")
    outputs = "--lifetimes", tmp_path / "l.conf", "-o", tmp_path / "p.toml"
    assert "Keep your TTL" in run("tune", log, *outputs, "--report", tmp_path / "page.html")
    assert {path.name for path in tmp_path.iterdir()} == {"log.csv", "page.html"}


def test_the_list_of_rejected_rows_spares_the_tables(log, tmp_path):
    (rules := tmp_path / "rules.csv").write_text("pattern,weight\n/lib/*,0\n")
    with pytest.raises(InputError, match="would overwrite"):
        tune(log, ttl="2m", rules=rules, rejected=rules)


def test_a_mean_age_can_be_chosen(log):
    tuning = tune(log, ttl="2m", choose="20s")
    assert 19.8 < tuning.settings["chosen"].mean_age_seconds <= 20
    assert tuning.policy_file.rules[0].price == tuning.settings["chosen"].price


def test_what_freshness_costs_when_nothing_may_get_older(traffic):
    tuning = tune(traffic(), ttl="2m", longest_age="2m")
    assert tuning.same_freshness.origin_size == tuning.current.origin_size
    assert tuning.table["max_age_seconds"].max() < 120
    half = tuning.settings["half_age"]
    assert half.mean_age_seconds == pytest.approx(tuning.current.mean_age_seconds / 2, rel=0.01)
    assert tuning.current.origin_size < half.origin_size < tuning.ttl_traffic_at_half_age
    assert "half the mean age takes" in tuning.verdict.sentences
    json.dumps(tuning.summary(), allow_nan=False)


def test_keep_your_ttl(traffic):
    even = traffic().with_columns(url=pl.format("/{}", pl.int_range(6000) % 7), bytes=5)
    for rows, ttl, words in [
        (even, "2m", "at the same mean age"),
        (traffic(), "30m", "too short"),
        (traffic(900), "2m", "too few"),
        (traffic(1), "2m", "too few"),
    ]:
        verdict = tune(rows, ttl=ttl).verdict
        assert (verdict.policy, verdict.headline[:14]) == ("ttl", "Keep your TTL:")
        assert words in verdict.headline


def test_a_gain_must_hold_on_requests_that_it_was_not_fitted_to(traffic):
    later = pl.col("time") > pl.col("time").median()
    even = pl.format("/even/{}", pl.int_range(6000) % 7)
    rows = traffic().with_columns(
        url=pl.when(later).then(even).otherwise("url"),
        bytes=pl.when(later).then(3000).otherwise("bytes"),
    )
    tuning = tune(rows, ttl="2m", warm_up=0)
    assert tuning.saving > 0.05
    assert abs(tuning.held_out.age_drift) > 0.1
    assert "did not hold" in tuning.verdict.headline


def test_rules_give_their_own_times_and_weights(traffic):
    rows = traffic()
    rules = [("/lib/*", "10m", "1h", 0), ("/nowhere/*", "1s")]
    with pytest.warns(InputWarning, match="applies to no content"):
        tuning = tune(rows, ttl="2m", rules=rules, warm_up=0)
    news = tune(rows.filter(pl.col("url").str.contains("news")), ttl="2m", warm_up=0)
    libraries = tune(rows.filter(pl.col("url").str.contains("lib")), ttl="10m", warm_up=0)
    assert tuning.current.origin_size == news.current.origin_size + libraries.current.origin_size
    assert tuning.current.mean_age_seconds == news.current.mean_age_seconds
    assert tuning.same_freshness.max_age_seconds < 480
    assert tuning.contents.filter(weight=0)["fetches"].max() == 2
    assert "Contents of weight 0 save" in tuning.verdict.sentences
    assert any("'/nowhere/*' applies to no content" in each for each in tuning.accounting.warnings)


def test_files_that_look_static_are_pointed_out(traffic):
    rows = traffic().with_columns(pl.col("url").str.replace(r"^/lib/.*", "${0}.js?v=2"))
    assert "looks like files that never change" in tune(rows, ttl="2m").verdict.sentences
    ruled = tune(rows, ttl="2m", rules=[{"pattern": "*.js", "weight": 0}])
    assert "looks like" not in ruled.verdict.sentences


def test_a_log_without_sizes_gives_a_policy_that_ignores_them(traffic):
    with pytest.warns(InputWarning, match="size"):
        assert tune(traffic().drop("bytes"), ttl="2m").policy_file.rules[0].by == "requests"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ttl": "0"}, "--ttl is '0'"),
        ({"longest_age": "1m"}, "give the TTL or more"),
        ({"by": "request"}, "did you mean 'requests'"),
        ({"choose": "same-trafic"}, "did you mean 'same-traffic'"),
        ({"warm_up": "1d"}, "nothing to score"),
    ],
)
def test_refusals_name_the_mend(log, options, words):
    with pytest.raises(InputError, match=words):
        tune(log, **{"ttl": "2m"} | options)


@pytest.mark.parametrize("limit", [1e-3, 0.7, 3, 1e4])
def test_the_search_ends_just_inside_the_limit(limit):
    rising = furthest_within(math.sqrt, limit, [1.0, 3.0], rising=True)
    falling = furthest_within(lambda setting: 1 / setting, limit, [1.0, 3.0], rising=False)
    assert 0.998 * limit < math.sqrt(rising) <= limit
    assert 0.998 * limit < 1 / falling <= limit
