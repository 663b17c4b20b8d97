import json

import numpy as np
import pytest
from typer.testing import CliRunner

from cacheplan import InputError, read_problem, solve
from cacheplan.cli import app
from cacheplan.policies.policy_file import read_policy
from cacheplan.policies.starting import start_policy
from cacheplan.replay.caches import Orders
from cacheplan.replay.policy import Policy
from cacheplan.studies.backtesting.study import backtest

# These logs have no statuses, and their prices no units.
pytestmark = pytest.mark.filterwarnings("ignore::cacheplan.InputWarning")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def costs(path, *options):
    figures = json.loads(run("backtest", path, "--json", *options))
    return {name: score["cost"] for name, score in figures["policies"].items()}, figures


def test_planning_pays_on_steady_demand(log, traffic):
    rows = traffic(range(36))
    options = "--cache", 2000, "--max-age", "3h", "--warm-up", "12h"
    cost, figures = costs(log(rows).path, *options, "--cloud-price", 11)
    assert list(cost) == ["none", "lru", "gdsf", "s3fifo", "plan", "hybrid", "oracle"]
    assert cost["none"] == 11 * sum(size for hour, _, size, _ in rows if hour >= 12)
    assert cost["oracle"] < cost["hybrid"] < 0.6 * cost["lru"]
    assert figures["recommended"] in ("plan", "hybrid")
    assert (figures["warm_up_slots"], figures["slots"], figures["requests"]) == (12, 24, 24 * 40)
    assert (figures["judged_by"], figures["policy_to_run"]) == ("cost", figures["recommended"])

    unpriced, figures = costs(log(rows).path, *options)
    assert unpriced == cost
    assert (figures["judged_by"], figures["recommended"]) == ("origin_size", "lru")
    assert 1 < figures["break_even_price_ratio"] < 11
    assert "You gave no prices" in figures["verdict"]


def test_keep_lru_when_the_past_tells_nothing(log):
    rows = [(n / 30 + again / 200, f"/{n}", 10, "a") for n in range(900) for again in range(3)]
    cost, figures = costs(log(rows).path, "--cache", 2000)
    assert cost["hybrid"] <= 1.01 * cost["lru"] < cost["plan"]
    assert figures["verdict"].startswith("Keep your LRU.")


@pytest.mark.parametrize(
    "options",
    [
        ("--cache", 0),
        ("--backhaul", 0),
        ("--cloud-price", 0),
        ("--update-price", 0),
        ("--update-price", 50),
        ("--max-age", "none"),
        ("--max-age", "1h", "--slot", "1h"),
        ("--slot", "7d", "--max-age", "7d"),
        ("--warm-up", 0),
    ],
)
def test_extreme_settings(log, traffic, options):
    path = log(traffic(range(6), 12)).path
    cost, _ = costs(path, "--slot", "1h", *options)
    assert max(cost["lru"], cost["oracle"]) <= cost["none"]


def test_one_request_is_enough(log, tmp_path):
    path = log([(0, "/x", 10, "a")]).path
    assert "too few to rely on" in run("backtest", path)
    run("forecast", path, "-o", tmp_path / "problem")
    assert read_problem(tmp_path / "problem").slots == 24


def test_table_and_page(log, traffic, tmp_path):
    page = tmp_path / "backtest.html"
    printed = run("backtest", log(traffic(range(12), 10)).path, "--report", page)
    assert "The warm-up lasts 4 h" in printed
    assert "Plan knowing the future" in printed
    assert max(len(line) for line in printed.splitlines() if "cacheplan " not in line) <= 80
    assert "Plan knowing the future" in page.read_text()


def test_a_forecast_is_ready_to_solve(log, traffic, tmp_path):
    folder = tmp_path / "problem"
    path = log(traffic(range(30))).path
    figures = json.loads(run("forecast", path, "-o", folder, "--horizon", "6h", "--json"))
    problem = read_problem(folder)
    assert (figures["start"], problem.slots) == ("2026-01-06T06:00:00Z", 6)
    assert problem.requests["count"].sum() == pytest.approx(figures["expected_requests"])
    assert (problem.requests["count"] % 1 > 0).any()
    result = solve(problem, gap=0.05)
    assert result.cost < result.evaluation.no_cache_cost


def test_refusals_say_what_to_change(log, traffic):
    path = log(traffic(range(12))).path
    with pytest.raises(InputError, match="leaves nothing to score"):
        run("backtest", path, "--warm-up", "7d")
    with pytest.raises(InputError, match="give a longer --slot"):
        run("backtest", path, "--slot", "10s")
    with pytest.raises(InputError, match="did you mean 'hybrid'"):
        run("backtest", path, "--policy", "hybird", "-o", path.with_name("policy.toml"))
    (notes := path.with_name("notes.txt")).write_text("mine")
    with pytest.raises(InputError, match="is not a policy file"):
        run("backtest", path, "-o", notes)


@pytest.mark.parametrize("policy", ["refresh-ahead", "plan", "hybrid"])
def test_a_policy_file_runs_as_it_was_scored(log, traffic, tmp_path, policy):
    made, file = log(traffic(range(16))), tmp_path / "policy.toml"
    (tmp_path / "cells.csv").write_text("cell,cache_capacity\na,300\n")
    options = "--cache", 900, "--max-age", "3h", "--cells", tmp_path / "cells.csv", "--warm-up", 0
    _, figures = costs(made.path, *options, "--policy", policy, "-o", file)
    scored = figures["policies"].get(policy) or figures["refresh_ahead"]
    if policy == "hybrid":
        scored = figures["hybrid_on_lru"] or scored
    live, cost = start_policy(read_policy(file), made.catalog, made.config.start), 0
    for batch in made.batches:
        live.decide()
        live.observe(batch)
        cost += live.caches.latest.cost
    assert cost == scored["cost"]
    assert scored["update"] > 0


def test_planned_fetches_keep_to_the_fill_window(log, traffic):
    busy_by_day = traffic(range(72), lambda hour: 40 if hour % 24 >= 8 else 1, 30)
    result = backtest(
        log(busy_by_day).path, cache=2000, max_age="20h", fill_window="02:00-06:00", cloud_price=11
    )
    for name in ("plan", "hybrid"):
        score = result.scores[name]
        fetched = (11 * score.origin_by_slot - score.cost_by_slot) / 10
        hours = (np.flatnonzero(fetched) + result.warm_up_slots) % 24
        assert set(hours) <= {2, 3, 4, 5}
        assert score.cost < 0.7 * result.scores["lru"].cost


def test_a_policy_of_ones_own_joins_the_table(log, traffic):
    class NoMemory(Policy):
        def decide(self, caches):
            return Orders(expire=caches.held().where(slice(None)))

    path = log(traffic(range(12), 10)).path
    result = backtest(path, cache=500, own={"<b>mine": NoMemory()})
    expiring = backtest(path, cache=500, max_age="1h", slot="1h")
    assert result.scores["<b>mine"].cost == expiring.scores["lru"].cost
    assert result.table["policy"][-1] == "<b>mine"
    assert "&lt;b&gt;mine" in result._repr_html_()
    with pytest.raises(InputError, match="rename it"):
        backtest(path, own={"lru": NoMemory()})


def test_keep_your_lru_comes_without_advice_to_run_something_else(command, log, traffic, tmp_path):
    line = "backtest", log(traffic(range(16))).path, "--cache", 2000, "-o", tmp_path / "p.toml"
    _, out, err = command(*line)
    assert "Keep your LRU." in out
    assert "cacheplan run" not in out
    assert "the advice is to keep your LRU" in err
    assert "To run 'plan' all the same" in command(*line, "--policy", "plan").out


def test_without_prices_refresh_ahead_takes_the_window_with_less_traffic(log):
    # Each content is hit in the second of its three slots, and one in four again after them.
    rows = [(hour + later, f"/{hour}", 10, "a") for hour in range(24) for later in (0, 1.5)]
    rows += [(hour + 3.5, f"/{hour}", 10, "a") for hour in range(0, 24, 4)]
    path, options = log(sorted(rows)).path, {"cache": 1000, "max_age": "3h", "warm_up": 0}
    unpriced, priced = backtest(path, **options), backtest(path, cloud_price=11, **options)
    assert (unpriced.policy_file.window, priced.policy_file.window) == (1, 2)
    assert unpriced.scores["refresh-ahead"].origin_size < priced.scores["refresh-ahead"].origin_size


def test_the_lifetime_may_be_called_ttl(log, traffic):
    path = log(traffic(range(6), 12)).path
    cost, figures = costs(path, "--slot", "1h", "--ttl", "2h")
    assert (figures["max_age"], cost) == (1, costs(path, "--slot", "1h", "--max-age", "2h")[0])
    with pytest.raises(InputError, match="two names for one lifetime"):
        backtest(path, ttl="2h", max_age="3h")


def test_the_page_shows_every_figure_on_a_phone_with_one_unit_a_column(visit, log, traffic):
    path = log(traffic(range(12), 10)).path
    run("backtest", path, "--report", path.with_name("page.html"))
    page = visit(path.with_name("page.html"), width=360)
    boxes = [cell.bounding_box() for cell in page.locator("#figures td").all()]
    assert len(boxes) == 8 * 7
    assert max(box["x"] + box["width"] for box in boxes) <= 360
    ages = page.locator("td[data-heading='Mean age of a hit']").all_inner_texts()
    assert len({age.split()[1] for age in ages if age != "-"}) == 1
