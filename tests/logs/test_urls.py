"""Which spellings of a URL are one content."""

from pathlib import Path

import polars as pl
import pytest

from cacheplan.logs import LogFeed, Naming, read_options_of, read_trace, split_url
from cacheplan.logs.urls import canonical_names
from cacheplan.scenario.url_rules import UrlRule, first_match, unused_rules

SPELLINGS = {
    "http://example.org/a": "http://example.org/a",
    "HTTP://Example.ORG/A?B": "http://example.org/A?B",
    "https://example.org:443/a": "https://example.org/a",
    "http://example.org.:80/a": "http://example.org/a",
    "http://example.org:8080/a": "http://example.org:8080/a",
    "http://example.org": "http://example.org/",
    "http://example.org:80?q=/": "http://example.org/?q=/",
    "http://me:secret@example.org//a@b#top": "http://example.org//a@b",
    "http://[2001:DB8::80]:443/a": "http://[2001:db8::80]/a",
}


def test_a_column_and_a_single_url_get_the_same_canonical_name():
    names = canonical_names(pl.Series([*SPELLINGS, "/a#b", None]), None, Naming())
    assert names.to_list() == [*SPELLINGS.values(), "/a#b", None]
    assert ["{}://{}{}".format(*split_url(url)) for url in SPELLINGS] == [*SPELLINGS.values()]


@pytest.mark.parametrize("other", ["https://example.org", "http://EXAMPLE.org:80", ""])
def test_a_sample_keeps_all_of_a_contents_spellings(other):
    urls = [f"{origin}/{n}" for n in range(400) for origin in ("http://example.org", other)]
    log = pl.DataFrame({"time": range(800), "url": urls})
    trace = read_trace(read_options_of(log, sample="10%"))
    assert 25 < len(trace.catalog.size) < 55
    assert set(pl.Series(trace.content).unique_counts()) == {2}


@pytest.mark.parametrize(
    ("origin", "host", "kept"),
    [
        ("", None, [0, 14, 24]),
        ("https://a.org", None, [4, 5, 8, 9, 11, 13, 20, 29]),
        ("", "a.org", [1, 4, 10, 24, 27]),
    ],
)
def test_a_sample_is_the_same_in_every_version(origin, host, kept):
    log = pl.DataFrame({"time": range(30), "url": [f"{origin}/{n}" for n in range(30)]})
    log = log.with_columns(http_host=pl.lit(host)) if host else log
    names = read_trace(read_options_of(log, sample="20%")).catalog.content_names
    assert sorted(int(name.rpartition("/")[2]) for name in names) == kept


def test_a_growing_log_gives_both_schemes_one_name(line):
    feed, path = LogFeed(read_options_of("a.log")), Path("a.log")
    urls = ["https://a.org/1", "http://b.org/1", "http://A.org:80/1", "https://b.org/1"]
    names = [feed.parse(path, f"{line(url)}\n".encode())["name"].item() for url in urls]
    assert names == ["https://a.org/1", "http://b.org/1"] * 2


@pytest.mark.parametrize("host", ["www.example.org", "WWW.example.org:443", "*.example.org"])
def test_a_rule_with_a_host_applies_to_a_log_of_that_host_alone(host, run, write, line):
    log = write([f"www.example.org:443 {line(url)}" for url in ("/api/a", "/b")])
    rules = write(f"pattern,ttl\nhttps://{host}/api/*,1d\nhttps://other.org/*,1d\n", "rules.csv")
    outcome = run(log, "--rules", rules)
    profiles = dict(outcome.problem.contents.select("content", "staleness").rows())
    assert profiles == {"/api/a": "rule1", "/b": "default"}
    assert outcome.stderr.count("applies to no content: none matches it") == 1


def test_a_rule_with_a_host_is_reported_if_the_logs_name_none():
    rules, names = [UrlRule("https://example.org/*")], pl.Series(["/a"])
    (warning,) = unused_rules(rules, first_match(rules, names, None), names, None)
    assert "it names a host and the logs do not" in warning


@pytest.mark.parametrize("pattern", ["example.org/api/*", "//example.org/api/*"])
def test_a_rule_with_a_host_but_no_scheme_is_told_how_to_write_it(write, run, line, pattern):
    rules = write(["pattern,ttl", f"{pattern},1h"], "rules.csv")
    outcome = run(write([line("https://example.org/api/1")]), "--rules", rules)
    assert "write it as https://example.org/api/*" in " ".join(outcome.figures["warnings"])
