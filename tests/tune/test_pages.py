import re
from collections import Counter

import polars as pl
import pytest
from pages import drawn_charts, fits_the_window
from tune.sites import MIDNIGHT, Section, log_of, served

from cacheplan import InputError, write_report
from cacheplan.report.backtest_page import write_backtest_page
from cacheplan.report.tune_page import write_tune_page
from cacheplan.studies.backtesting.study import backtest
from cacheplan.studies.tuning.study import tune

MARKUP = "</script><img src=x onerror=alert(1)>"


def repeated_sentences(page):
    sentences = re.split(r"(?<=\.)\s+|\n", page.inner_text("main"))
    counts = Counter(each.strip() for each in sentences if each.strip().endswith("."))
    return [sentence for sentence, count in counts.items() if count > 1]


@pytest.mark.parametrize("options", [{}, {"by": "requests", "longest_age": "2m"}])
def test_the_tune_page(visit, traffic, tmp_path, options):
    rows = traffic().with_columns(pl.col("url").replace("/lib/0", f"/{MARKUP}"))
    tuning = tune(rows, ttl="2m", choose="15s", **options)
    write_tune_page(MARKUP, tuning, tmp_path / "tune.html")
    page = visit(tmp_path / "tune.html", width=360)
    assert drawn_charts(page) == {"curves"}
    assert "Today" in page.locator("#curves text").all_text_contents()
    assert tuning.verdict.headline in page.inner_text("#verdict")
    assert page.locator("#contents td").first.inner_text() == f"/{MARKUP}"
    assert page.locator("tr.chosen td").first.inner_text() == "Your choice"
    assert fits_the_window(page)
    assert repeated_sentences(page) == []


def test_the_page_of_a_log_with_a_status_and_changes(visit, tmp_path):
    rows = served(Section(), Section(f"/{MARKUP}", ttl=0, contents=1))
    tuning = tune(log_of(rows), changes=[(MIDNIGHT + 600 * n, "/page/0") for n in range(18)])
    write_tune_page("site", tuning, tmp_path / "tune.html")
    page = visit(tmp_path / "tune.html", width=360)
    assert drawn_charts(page) == {"curves", "outdated"}
    assert "left alone: never cached" in page.inner_text("#classes")
    assert f"/{MARKUP}" in page.inner_text("#costly")
    assert fits_the_window(page)
    assert repeated_sentences(page) == []


def test_the_backtest_page_keeps_origin_traffic_in_view_on_a_phone(visit, traffic, tmp_path):
    result = backtest(traffic(900, 12 * 3600), cache="200kB", max_age="2h")
    write_backtest_page(MARKUP, result, tmp_path / "backtest.html")
    page = visit(tmp_path / "backtest.html", width=360)
    assert drawn_charts(page) == {"cost", "saving"}
    assert page.locator("#figures tr").count() == 1 + len(result.scores)
    traffic_cell = page.locator("tr.chosen td").nth(1)
    assert traffic_cell.inner_text().endswith("B")
    assert traffic_cell.bounding_box()["x"] + traffic_cell.bounding_box()["width"] < 360
    assert "each cell holds 200 kB" in page.inner_text("#verdict")
    assert "A miss costs 11" in page.inner_text("#assumed")
    assert fits_the_window(page)
    assert repeated_sentences(page) == []


def test_write_report_names_a_study_s_page_after_its_logs(traffic, tmp_path):
    rows, page = traffic(), tmp_path / "findings.html"
    tuning = tune(rows, ttl="2m")
    for source, name in ((["logs/north.log"], "north.log"), (rows, "findings")):
        assert write_report(source, tuning, page) == {"page": str(page), **tuning.summary()}
        assert name in re.search("<title>(.*)</title>", page.read_text("utf-8"))[1]
    with pytest.raises(InputError, match="for a plan's report"):
        write_report(rows, tuning, page, sweep=True)
