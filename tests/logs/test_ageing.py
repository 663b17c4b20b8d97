"""Staleness and URL rules, through the library call."""

import math

import polars as pl
import pytest

from cacheplan import InputError, Staleness
from cacheplan.base.errors import InputWarning
from cacheplan.scenario.importing import import_logs

URLS = ["/api/x", "/live/x", "/news/x", "/other", "/static/x.js"]
LOG = pl.DataFrame({"time": 1_772_323_200, "url": URLS, "size": 1, "status": 200, "method": "GET"})
RULES = [("/static/*", None, None, 0), ("/news/*", "1h", "3h", 2), ("/api/*", "0")]


def imported(**options):
    return import_logs(LOG, **{"slot": "30m", "cache": 9} | options)


def profiles(problem):
    return {row[0]: problem.staleness[row[2]] for row in problem.contents.rows()}


@pytest.mark.parametrize(
    ("text", "profile"),
    [
        ("exp", Staleness("exp")),  # the paper's
        ("linear", Staleness("linear")),
        ("linear:0.5/h", Staleness("linear", slope=0.25)),
        ("exp: $3/2h", Staleness("exp", scale=3, rate=0.25)),
        ("none", Staleness("none", max_age=11)),
    ],
)
def test_staleness_may_grow_with_age(text, profile):
    assert imported(staleness=text).staleness == {"default": profile}


def test_the_default_staleness_keeps_in_step_with_sizes_and_prices():
    log = LOG.with_columns(size=2e9)
    profile = import_logs(log, staleness="exp", cloud_price="0.11/GB").staleness["default"]
    assert profile.cost(math.floor(math.log(12))) - profile.cost(0) < 0.22 < profile.cost(3)


def test_rules_give_each_pattern_its_age_and_weight():
    with pytest.warns(InputWarning, match=r"'/api/\*' allows less than a slot"):
        plain = imported(rules=RULES)
        growing = imported(rules=RULES, staleness="linear:2/h", max_age="4h")
    assert [profiles(plain)[url].max_age for url in URLS[2:]] == [1, 11, 11]
    assert [profiles(growing)[url] for url in URLS[2:]] == [
        Staleness("linear", slope=2, max_age=5),
        Staleness("linear", slope=1, max_age=7),
        Staleness("none", max_age=7),
    ]
    assert plain.contents["release_slot"].to_list() == [plain.slots, 0, 0, 0, 0]
    assert imported(rules=RULES[:2]).format == 1


def test_the_command_and_the_call_agree(run, write):
    log = write(LOG.write_csv())
    rules = write(["pattern,ttl", "/news/*,2h", "/gone/*,1h"], "rules.csv")
    outcome = run(log, "--slot=30m", "--staleness=exp", "--rules", rules)
    assert any("'/gone/*' applies to no content" in line for line in outcome.figures["warnings"])
    with pytest.warns(InputWarning, match="applies to no content"):
        assert profiles(imported(staleness="exp", rules=rules)) == profiles(outcome.problem)


def test_bad_options_are_named():
    for text in ("cubic", "linear:1", "exp:x/h", "exp:1/0s"):
        with pytest.raises(InputError, match="--staleness is"):
            imported(staleness=text)
    with pytest.raises(TypeError, match="did you mean 'staleness'"):
        imported(stalenes="exp")
