"""The table of lifetimes is scored on demand that it was not made from."""

import csv

import numpy as np
import polars as pl
import pytest
from tune.sites import MIDNIGHT, Section, log_of, served

from cacheplan import InputError, tune
from cacheplan.scenario import UrlRule, first_match
from cacheplan.studies.tuning import class_study, table


def lifetime_of(rows, url):
    rules = [UrlRule(row.pattern) for row in rows]
    (first,) = first_match(rules, pl.Series([url]), None)
    return rows[first].ttl if first < len(rows) else None


def test_the_score_is_that_of_the_table_made_from_the_warm_up():
    rows = served(Section(rate=1), hours=4)
    tuning = tune(log_of(rows), warm_up="2h")
    assert tuning.lifetime_table.renew_seconds == tuning.seconds
    assert 0.97 < tuning.lifetimes.mean_age_seconds / tuning.current.mean_age_seconds <= 1
    assert (
        tuning.least_origin_size < tuning.lifetimes.origin_size < 0.85 * tuning.current.origin_size
    )
    assert tuning.simplest == "lifetimes"
    # The same pages under new names: the warm-up's table knows none of them.
    is_scored = pl.col("time") >= tuning.start.timestamp()
    renamed = rows.with_columns(url=pl.when(is_scored).then(pl.col("url") + "x").otherwise("url"))
    blind = tune(log_of(renamed).drop("cache_status"), ttl=300, warm_up="2h")
    assert blind.lifetimes.origin_size == blind.current.origin_size
    assert blind.simplest == "priced"


@pytest.mark.filterwarnings("ignore:.*has no status or method")
def test_news_is_told_not_to_use_a_table(tmp_path):
    rng = np.random.default_rng(0)
    published = rng.uniform(0, 6 * 86_400, 400)
    story = rng.choice(400, 60_000, p=(odds := rng.pareto(1.2, 400) + 0.1) / odds.sum())
    time = MIDNIGHT + published[story] + rng.exponential(6 * 3600, len(story))
    log = pl.DataFrame({"time": time, "url": [f"/story/{n}" for n in story], "bytes": 5000})
    tuning = tune(log.filter(pl.col("time") < MIDNIGHT + 6 * 86_400), ttl="30m", lifetimes=True)
    assert tuning.lifetime_table.renew_seconds == 86_400
    assert (tuning.verdict.policy, tuning.simplest) == ("priced", "priced")
    assert "Do not use a table of lifetimes" in tuning.verdict.sentences
    with pytest.raises(InputError, match="no table to write"):
        tuning.write_lifetimes(tmp_path / "lifetimes.csv")


def test_rows_are_whole_seconds_for_the_tuned_class_only(tmp_path):
    sections = (
        Section(),
        Section("/find?q={}", contents=10, rate=0.1),
        Section("/odd/a*{}", contents=3, rate=0.05),
        Section("/page/{}?v=2", ttl=3e7, contents=2, rate=0.1),
    )
    tuning = tune(log_of(served(*sections)))
    tuning.write_lifetimes(path := tmp_path / "lifetimes.csv")
    written = {
        row["pattern"]: int(row["ttl"]) for row in csv.DictReader(path.read_text().splitlines())
    }
    assert all(1 <= ttl <= 1200 for ttl in written.values())
    assert written["/page/2"] < 300 == tuning.lifetime_table.rows[0].replaces
    assert "/find?q=0" in written
    # A row for /page/0 would also cut the life of /page/0?v=2, which is of another class.
    for url in ("/page/0?v=2", "/page/new", "/odd/a*0", "/odd/aa0"):
        assert lifetime_of(tuning.lifetime_table.rows, url) is None


@pytest.mark.filterwarnings("ignore:.*has no status or method")
def test_a_pattern_stands_for_a_section_whose_rows_do_not_fit(monkeypatch):
    rng = np.random.default_rng(0)
    urls = [f"/files/{n}.zip" for n in rng.integers(300, size=9000)]
    urls += [f"/page/{n}" for n in rng.integers(20, size=9000)]
    log = pl.DataFrame({"time": MIDNIGHT + rng.uniform(0, 10_000, 18_000), "url": urls})
    log = log.with_columns(
        bytes=pl.when(pl.col("url").str.contains("zip")).then(10**6).otherwise(999)
    )
    roomy = tune(log, ttl=200)
    for module in (table, class_study):
        monkeypatch.setattr(module, "MOST_ROWS", 40)
    short = tune(log, ttl=200)
    assert not any("*" in row.pattern for row in roomy.lifetime_table.rows)
    assert len(short.lifetime_table.rows) <= 40 < len(roomy.lifetime_table.rows)
    assert short.lifetime_table.rows[-1].pattern == "/files/*"
    assert short.lifetimes.origin_size == pytest.approx(roomy.lifetimes.origin_size, rel=0.05)
