from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

from cacheplan import InputError, InputWarning
from cacheplan.logs.urls import Naming
from cacheplan.policies.policy_file import Promise, read_policy, write_policy
from cacheplan.policies.starting import live_config
from cacheplan.scenario.url_rules import UrlRule, first_match, read_rules

FROZEN = Path(__file__).parent / "format1"
CLASSES = FROZEN.with_name("format2") / "priced.toml"


def test_the_frozen_priced_policy_opens_whole():
    policy = read_policy(FROZEN / "priced.toml")
    (rule,) = policy.rules
    assert policy.naming == Naming(False, ("utm_*",))
    assert (rule.price, rule.by, rule.usual_size, rule.slot_seconds) == (
        0.009861,
        "size",
        281061,
        300,
    )
    assert rule.completed_rules() == (
        UrlRule("/static/*", 86_400, 7 * 86_400, 0),
        UrlRule("/live/*", 30, 120, 5),
        UrlRule("*", 3600, 14_400, 1),
    )


def test_the_frozen_policy_with_classes_opens_whole_and_reads_back(tmp_path):
    policy = read_policy(CLASSES)
    pages, api = policy.rules
    assert (pages.ttl, pages.price, pages.grace, pages.urls) == (
        900,
        0.05855,
        10,
        ("/world/*", "/"),
    )
    assert pages.completed_rules() == (
        UrlRule("/sport/*", 900, 2700, leave_alone=True),
        UrlRule("/", 900, 900, 5),
        UrlRule("*", 900, 2700),
    )
    assert (api.ttl, api.longest_age, api.by, api.grace) == (60, 240, "requests", 0)
    assert policy.promises["priced"] == Promise(0.7974, 0.9328, 0.9994)
    assert policy.lifetimes == (("/world/7019", 2700, 900), ("/api/*", 45, 60))
    write_policy(policy, tmp_path / "again.toml")
    assert read_policy(tmp_path / "again.toml") == policy


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('ttl = "1m"', 'ttl = "15m"', "line 24: longest_age is '4m'"),
        ('"4m"\nttl = "1m"', '"1h"\nttl = "15m"', "line 25: ttl is that of an earlier class"),
        ("grace =", "grase =", "line 14: grase is not a known key .did you mean 'grace'"),
        ("ttl = 45,", "ttl = 4.5,", "line 33: ttl is 4.5"),
    ],
)
def test_an_edit_to_a_class_gone_wrong_names_its_line(tmp_path, old, new, words):
    (path := tmp_path / "p.toml").write_text(CLASSES.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_policy(path)


def test_the_frozen_fetching_policy_opens_whole():
    policy = read_policy(FROZEN / "refresh-ahead.toml")
    assert (policy.policy, policy.window, policy.naming.drop_query) == ("refresh-ahead", 5, True)
    caches = live_config(policy, ["north", "south"], 1_767_571_200)  # 01:00 in Paris
    assert (caches.slot_seconds, caches.max_age, caches.cloud_price) == (3600, 5, 11)
    assert caches.limits_and_prices(0).cache_capacity.tolist() == [1e9, 2.5e8]
    assert [caches.limits_and_prices(slot).backhaul_capacity[0] for slot in (0, 1, 5)] == [
        0,
        1.25e8,
        0,
    ]


@pytest.mark.parametrize("name", ["priced.toml", "refresh-ahead.toml"])
def test_what_is_written_reads_back(tmp_path, name):
    policy = read_policy(FROZEN / name)
    if policy.rules:
        awkward = UrlRule('/a "b" # é\'s/*', 0.25)
        policy = replace(
            policy, rules=(replace(policy.rules[0], price=float("inf"), url_rules=(awkward,)),)
        )
    for _ in range(2):
        write_policy(policy, tmp_path / name)
    assert read_policy(tmp_path / name) == policy


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 3", "line 1: format 3 is newer"),
        ('"priced"', '"pryced"', "line 2: .*did you mean 'priced'"),
        ("price = 0.009861", 'price = "0.01"', "line 7: price"),
        ("price = 0.009861", "price = nan", "line 7: price"),
        ("price = 0.009861", "", "price is missing"),
        ('longest_age = "4h"', 'longest_age = "4m"', "line 9: longest_age"),
        ('slot = "5m"', 'slots = "5m"', "line 11: .*did you mean 'slot'"),
        ("weight = 5", "weight = -1", "line 23: weight"),
        ("weight = 5", "price = 5", "line 23: price is not a known key"),
        ('"/live/*"', '"^/live/.*"', "line 21: .*regular expression"),
    ],
)
def test_an_edit_gone_wrong_names_its_line(tmp_path, old, new, words):
    (tmp_path / "p.toml").write_text((FROZEN / "priced.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_policy(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("pattern", "name", "matches"),
    [
        ("*.js", "/a/b.js?v=3", True),
        ("*.js", "/a/b.json", False),
        ("*.js", "/find?q=b.js", False),
        ("*.js", "/a/bxjs", False),
        ("/a/*", "http://example.org/a/b/c", True),
        ("/a/*", "/b/a/c", False),
        ("/find?q=*", "/find?q=x", True),
        ("/find?q=*", "/findxq=x", False),
        ("https://*.Example.org/a", "http://WWW.example.org/a", True),
        ("http://example.org", "http://example.org/a", True),
        ("http://example.org/*", "/a", False),
        ("/c++/(old)/[1]", "/c++/(old)/[1]", True),
    ],
)
def test_patterns(pattern, name, matches):
    assert (first_match([UrlRule(pattern)], pl.Series([name]), None)[0] == 0) == matches


def test_a_rules_table_as_a_spreadsheet_saves_it(tmp_path):
    text = "Our rules\n\nPattern;TTL;Longest age;Weight\n/a/*;1,5 h;;0,5\n*;;1 day;\n"
    (tmp_path / "rules.csv").write_text(text, encoding="utf-16")
    rules = read_rules(tmp_path / "rules.csv")
    assert rules == (UrlRule("/a/*", 5400, None, 0.5), UrlRule("*", None, 86_400))
    assert first_match(rules, pl.Series(["/a/1", "/b"]), None).tolist() == [0, 1]


@pytest.mark.parametrize("total", ["Total,,3", "Grand total:,#VALUE!,3", "Summe,2h,3"])
def test_a_row_of_sums_is_no_rule(tmp_path, total):
    (tmp_path / "rules.csv").write_text(f"pattern,ttl,weight\n/a,1h,1\n/total,1h,2\n{total}\n")
    with pytest.warns(InputWarning, match="line 4: .* is a row of sums, not a rule"):
        assert [rule.pattern for rule in read_rules(tmp_path / "rules.csv")] == ["/a", "/total"]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("/a,soon,", "line 2: ttl is 'soon'"),
        ('/a,"1,500",', "line 2: ttl .*ambiguous"),
        ("/a,1h,1m", "line 2: longest_age .* is shorter"),
        ("/a,1h,\n/a,2h,", "line 3: pattern '/a' is already in line 2"),
        (r"\.js$,1h,", "line 2: .*regular expression"),
    ],
)
def test_a_bad_rule_names_its_line(tmp_path, rows, words):
    (tmp_path / "rules.csv").write_text(f"pattern,ttl,longest_age\n{rows}\n")
    with pytest.raises(InputError, match=words):
        read_rules(tmp_path / "rules.csv")
