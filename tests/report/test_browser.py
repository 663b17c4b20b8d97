"""The pages in real Chromium. `visit` also fails a test on any console message or request."""

from datetime import UTC, datetime
from pathlib import Path

import pytest
from pages import MARKS, drawn_charts, fits_the_window
from tiny import random_network

from cacheplan import Problem, Staleness, read_problem, solve
from cacheplan.report.plan_page import PlanAnalysis, plan_page
from cacheplan.studies.capacity import sweep_capacity

EXAMPLE = Path(__file__).parents[2] / "examples" / "matchday"
AWKWARD = ["</script><b>", "<!--<script>", "__proto__", "'+datum.a[\"", "{{ 7*7 }}", "&amp; 北"]


def write_page(folder, problem, name="test", sweep=False):
    result = solve(problem, gap=0.02)
    findings = PlanAnalysis.of(
        problem, result, sweep_capacity(problem, result, 0.1) if sweep else None
    )
    path = folder / "page.html"
    path.write_text(plan_page(name, problem, findings), encoding="utf-8")
    return path, result


def wait_until_drawn(page):
    page.wait_for_selector("body[aria-busy=false]")


def row_names(page, chart):
    axis = page.locator(f"#{chart} .role-axis[aria-label^='Y-axis'] .role-axis-label text")
    return axis.all_text_contents()


def tooltip(page, mark):
    mark.hover(force=True)
    cells = page.locator("#vg-tooltip-element.visible td")
    cells.first.wait_for()
    texts = cells.all_text_contents()
    return dict(zip(texts[::2], texts[1::2], strict=True))


@pytest.fixture(scope="module")
def example(browser, tmp_path_factory):
    return write_page(tmp_path_factory.mktemp("example"), read_problem(EXAMPLE), sweep=True)


def test_every_chart_is_drawn_on_a_laptop_and_on_a_phone(visit, example):
    page = visit(example[0])
    assert len(drawn_charts(page)) == page.locator(".chart").count() == 9
    page.set_viewport_size({"width": 360, "height": 740})
    page.wait_for_function("() => document.querySelector('#cost svg').clientWidth < 360")
    wait_until_drawn(page)
    assert len(drawn_charts(page)) == 9
    assert fits_the_window(page)


def test_the_selector_and_the_map_choose_a_cell(visit, example):
    path, result = example
    page = visit(path)
    cells = page.locator("#cell option").all_text_contents()
    assert cells == read_problem(EXAMPLE).cells["cell"].to_list()

    def check_shows(cell):
        wait_until_drawn(page)
        shown = row_names(page, "timeline")
        stays = result.plan.filter(cell=cell)
        assert shown and set(shown) <= set(stays["content"])
        fetches = sum(content in shown and slot >= 0 for _, content, slot, _ in stays.rows())
        assert page.locator("#timeline .mark-symbol path").count() == fetches
        assert tooltip(page, page.locator("#cache-use .mark-rect path").nth(3))["Cell"] == cell

    for cell in cells[1:]:
        page.select_option("#cell", label=cell)
        check_shows(cell)
    page.locator("#backhaul-map .mark-rect path").nth(2).click()
    assert page.locator("#cell").input_value() == "0"
    check_shows(cells[0])


def test_names_stay_text(visit, tmp_path):
    problem = Problem(
        slots=2,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("linear"),
        start=datetime(2027, 3, 13, 14, tzinfo=UTC),
        slot_seconds=900,
        cells=[(name, 70_000, 70_000) for name in AWKWARD],
        contents=[(name, 15_000) for name in AWKWARD],
        requests=[
            (content, slot, slot, cell, 6 - rank)
            for cell in AWKWARD
            for rank, content in enumerate(AWKWARD)
            for slot in (0, 1)
        ],
    )
    page = visit(write_page(tmp_path, problem, name=AWKWARD[0])[0])
    assert page.locator("h1").text_content() == AWKWARD[0]
    assert page.locator("#cell option").all_text_contents() == AWKWARD
    assert row_names(page, "cache-map") == AWKWARD
    assert row_names(page, "timeline") == AWKWARD[:4]
    assert set(page.locator("#cache-advice td:first-child").all_inner_texts()) == set(AWKWARD)
    assert page.locator("#misses td").first.inner_text().startswith(AWKWARD[4])
    assert tooltip(page, page.locator("#timeline .mark-rect path").nth(1)) == {
        "Content": AWKWARD[0],
        "Size": "15 kB",
        "When": "13 Mar 2027, 14:15 (slot 1)",
        "Copy": "15 min old",
        "Requests in reach": "6",
    }


def test_long_names_keep_the_part_that_tells_them_apart(visit, tmp_path):
    cells = [f"edge-{number}.amsterdam.cdn.example.org" for number in (1, 2)]
    contents = [f"/static/video/segments/{name}.m4s?token=0123456789" for name in ("one", "two")]
    problem = Problem(
        slots=1,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("none"),
        cells=[(cell, 2, 2) for cell in cells],
        contents=[(content, 1) for content in contents],
        requests=[(content, 0, 0, cells[0], 1) for content in contents],
    )
    page = visit(write_page(tmp_path, problem)[0], width=360)
    assert row_names(page, "cache-map") == ["edge-1…", "edge-2…"]
    assert [name[-5:] for name in row_names(page, "timeline")] == ["/one…", "/two…"]
    assert fits_the_window(page)


def test_a_problem_with_nothing_to_do_still_has_a_page(visit, tmp_path):
    problem = Problem(
        slots=1,
        cloud_price=0,
        update_price=0,
        staleness=Staleness("none"),
        cells=[("only", 0, 0)],
        contents=[("unwanted", 1)],
        requests=[],
    )
    text = visit(write_page(tmp_path, problem, sweep=True)[0]).inner_text("main")
    assert "This cell holds nothing" in text
    assert not {"NaN", "nan", "undefined", "None", "n/a"} & set(text.split())


def test_a_limit_that_varies_is_drawn_and_told_slot_by_slot(visit, tmp_path):
    problem = random_network(1, cells=1).replace(
        cells=[("cell0", 8, 8)], calendar=[(None, 0, 0, None, 0), (None, 1, 1, None, 5)]
    )
    page = visit(write_page(tmp_path, problem)[0])
    squares = page.locator(f"#backhaul-map {MARKS}")
    limits = [tooltip(page, squares.nth(slot))["Backhaul"].split()[-1] for slot in range(3)]
    assert limits == ["0", "5", "8"]
    assert "Limit: up to 8" in page.locator("#backhaul-use").inner_text()
    assert "Fetches are allowed in 2 of 3 slots." in page.locator("#limits").inner_text()


def test_an_unlimited_capacity_has_no_line(visit, tmp_path):
    problem = read_problem(EXAMPLE)
    cells = problem.cells.with_columns(cache_capacity=float("inf"))
    page = visit(write_page(tmp_path, problem.replace(cells=cells))[0])
    lines = (
        page.locator(f"#{name}-use .mark-rule.role-mark line") for name in ("cache", "backhaul")
    )
    assert [line.get_attribute("opacity") for line in lines] == ["0", "1"]
    shown = tooltip(page, page.locator("#cache-use .mark-rect path").nth(3))
    assert shown["Cache"].endswith("of unlimited")
