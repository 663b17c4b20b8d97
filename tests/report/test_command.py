import json
import re
from dataclasses import replace

import pytest
from altair.utils.schemapi import debug_mode
from tiny import random_problem

from cacheplan import (
    InputError,
    Problem,
    Staleness,
    evaluate,
    read_problem,
    solve,
    write_problem,
    write_result,
)
from cacheplan.report.pages import write_report
from cacheplan.report.plan_page import PlanAnalysis, plan_page
from cacheplan.report.popularity import Baseline
from cacheplan.studies.capacity import scaled
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import Shape


@pytest.fixture(autouse=True)
def unchecked_charts():
    """Checking charts against their schema is slow, and test_browser.py checks the same ones."""
    with debug_mode(False):
        yield


@pytest.fixture
def report(tmp_path, monkeypatch, command):
    """Runs the command in a folder with a `problem`, and its `result` by the popularity method."""
    monkeypatch.chdir(tmp_path)
    problem = generate(Shape(2, 12, 80, slots=4, cache=0.2, backhaul=0.2))
    write_problem(problem, "problem")
    write_result(solve(problem, method="pba"), "result")
    return lambda *arguments: command("report", *arguments)


def words(page):
    return " ".join(
        re.sub(r"<[^>]*>", "", page[page.index("<main>") : page.index("</main>")]).split()
    )


def test_it_says_where_the_page_is_and_replaces_its_own_page(report, tmp_path):
    for _ in range(2):
        code, out, _ = report("problem", "result", "-o", "pages/plan.html")
        assert code == 0
        assert out.strip().endswith((tmp_path / "pages/plan.html").as_uri())
    page = (tmp_path / "pages/plan.html").read_text()
    assert "the same as caching what is popular" in words(page)
    assert "proves no lower bound" in words(page)
    assert "no dual prices" in words(page)
    assert "University of Washington Interactive Data Lab" in page


def test_a_sweep_gives_estimates_to_a_result_without_prices(report):
    code, out, _ = report("problem", "result", "--sweep", "--time-limit", "0.1s", "--json")
    figures = json.loads(out)
    assert (code, figures["page"], figures["lower_bound"]) == (0, "report.html", None)
    assert figures["cost"] == figures["popularity_cost"] < figures["no_cache_cost"]
    assert len(figures["estimates"]) == 4
    assert {point["scale"] for point in figures["sweep"]} == {0.5, 0.75, 1, 1.25, 1.5, 2, 3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["other", "result"], "not a result of this problem"),
        (["problem", "problem"], "no summary.json"),
        (["problem", "result", "-o", "result/plan.csv"], "not a cacheplan page"),
        (["problem", "result", "-o", "result"], "is a folder"),
        (["problem", "result", "--time-limit", "1"], "add --sweep"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(report, tmp_path, arguments, message):
    write_problem(generate(Shape(2, 12, 80, slots=4), seed=1), "other")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    code, out, error = report(*arguments)
    assert (code, out) == (2, "")
    assert message in error
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_result_from_before_capacity_was_added_is_refused(report):
    write_problem(scaled(read_problem("problem"), "backhaul", 1.001), "problem")
    code, _, error = report("problem", "result")
    assert code == 2
    assert "the problem has changed since" in error


def test_the_page_and_the_summary_agree_on_what_binds():
    problem = random_problem(3)
    result = solve(problem, method="pba")
    prices = result.loads.select("cell", "slot", cache_price=1.0, backhaul_price=0.0)
    priced = replace(result, prices=prices)
    assert result.summary()["cache_binding"] < priced.summary()["cache_binding"] == 1
    page = plan_page(
        "tiny", problem, PlanAnalysis(priced, Baseline(result.evaluation, False), None, None)
    )
    assert "The limit binds 100% of the time" in words(page)


def test_the_gap_is_put_in_plain_words():
    problem = random_problem(3)
    result = solve(problem, method="pba")

    def said(bound):
        findings = PlanAnalysis(
            replace(result, lower_bound=bound), Baseline(result.evaluation, False), None, None
        )
        return words(plan_page("tiny", problem, findings))

    assert "a better one could save at most 2.5." in said(result.cost - 2.5)
    assert "proven to be the best possible" in said(result.cost)
    assert "the bound is zero" in said(0.0)


def test_a_huge_problem_makes_a_small_page_that_says_what_it_left_out():
    cells, contents, slots = 300, 25, 336
    problem = Problem(
        slots=slots,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("none"),
        cells=[(f"cell{cell}", 100, 100) for cell in range(cells)],
        contents=[(f"/{'long/' * 400}{content}", 1) for content in range(contents)],
        requests=[
            (f"/{'long/' * 400}{content}", slot, slot, f"cell{cell}", 1 / 3)
            for cell in range(50)
            for content in range(contents)
            for slot in (content, slots - 1)
        ],
    )
    page = plan_page("huge", problem, PlanAnalysis.of(problem, solve(problem, method="pba")))
    assert len(page.encode()) < 5e6
    assert "the 47 cells that fetch the most, of 300" in words(page)
    assert "merges 2 slots" in words(page)
    assert "The 20 with the most traffic, of the 25" in page


def test_a_plan_table_is_reported_and_a_broken_one_refused(report, tmp_path):
    code, out, _ = report("problem", "result/plan.csv", "--json")
    assert (code, json.loads(out)["cost"]) == (0, json.loads(out)["popularity_cost"])
    assert "A plan table comes with no lower bound" in words((tmp_path / "report.html").read_text())
    (tmp_path / "mine.csv").write_text("cell,content,fetch_slot,last_slot\nnowhere,c1,0,0\n")
    code, _, error = report("problem", "mine.csv")
    assert (code, "mine.csv, line 2" in error) == (1, True)


def test_the_call_refuses_a_result_of_another_problem_but_takes_its_plan(tmp_path):
    problem = random_problem(3)
    result, dearer = solve(problem, method="pba"), problem.replace(cloud_price=99)
    with pytest.raises(InputError, match="another problem"):
        write_report(dearer, result, tmp_path / "page.html")
    figures = write_report(dearer, result.plan, tmp_path / "page.html")
    assert figures["no_cache_cost"] > result.evaluation.no_cache_cost


@pytest.fixture
def spread_thin():
    """`news` barely pays for a fetch, and `film` fits no backhaul."""
    return Problem(
        slots=6,
        cloud_price=2,
        update_price=1.9,
        staleness=Staleness("linear", slope=9),
        cells=[("north", 50, 10)],
        contents=[("news", 1), ("film", 20)],
        requests=[("news", 5, 5, "north", 2), ("film", 0, 0, "north", 9)],
    )


def test_the_page_says_when_demand_is_a_forecast(spread_thin):
    def is_said(problem):
        findings = PlanAnalysis.of(problem, solve(problem, method="pba"))
        return 'id="forecast"' in plan_page("tiny", problem, findings)

    assert not is_said(spread_thin)
    assert is_said(spread_thin.replace(is_forecast=True))
    assert is_said(spread_thin.replace(requests=[("news", 0, 0, "north", 0.5)]))


def test_no_saving_is_claimed_against_a_baseline_worse_than_no_caching(spread_thin):
    best = solve(spread_thin)
    wasteful = evaluate(spread_thin, [("north", "news", slot, slot) for slot in range(6)])
    assert wasteful.cost > wasteful.no_cache_cost > best.cost
    findings = PlanAnalysis(best, Baseline(wasteful, False), None, None)
    said = words(plan_page("tiny", spread_thin, findings))
    assert "Caching what is popular does not pay here" in said
    assert "than caching what is popular" not in said
    assert "Against popularity" not in said


def test_the_advice_leads_with_the_purchase_that_saves_most(spread_thin):
    def advice(problem):
        said = words(plan_page("tiny", problem, PlanAnalysis.of(problem, solve(problem))))
        return said.partition("What should I buy?estimates ")[2]

    assert advice(spread_thin).startswith("Making room in north for contents that do not fit")
    items = [f"item{number}" for number in range(40)]
    crowded = spread_thin.replace(
        contents=[("film", 20), *((item, 1) for item in items)],
        requests=[("film", 0, 0, "north", 1), *((item, 0, 0, "north", 99) for item in items)],
    )
    assert advice(crowded).startswith("10% more backhaul")
    assert "Making room" in advice(crowded)
