"""Whatever comes later, all that was forecast and decided before it stays the same."""

import numpy as np
import pytest

from cacheplan.forecasting.forecaster import Forecaster
from cacheplan.policies.hybrid import Hybrid
from cacheplan.policies.rolling import RollingPlan
from cacheplan.replay.caches import Simulation

NOW = 16
SETTINGS = {"cache": 900, "backhaul": 150, "max_age": 3 * 3600}


@pytest.fixture
def two_futures(traffic):
    """One past; then more of the same, or new names that sort first, a new area and a long rush."""
    past = traffic(range(NOW), areas=("b", "a|b"))
    upheaval = [
        *traffic(range(NOW, NOW + 5), 90, areas=("a", "b"), seed=2, name="/!new"),
        *traffic(range(NOW, NOW + 5), 30, areas=("a",), seed=3),
    ]
    return past + traffic(range(NOW, NOW + 2), areas=("b", "a|b"), seed=1), past + upheaval


def forecasts(made):
    forecaster, made_so_far = Forecaster(len(made.catalog.size), 3600), []
    for batch in made.batches:
        forecaster.observe(batch)
        contents = forecaster.ranking
        expected = forecaster.expect(contents, np.arange(4), forecaster.activity.forecast(4))
        names = made.catalog.content_names.gather(contents).to_list()
        made_so_far.append((names, forecaster.size[contents].tolist(), expected.tolist()))
    return made_so_far


def decisions(made, policy_type):
    simulation = Simulation(made.site, policy_type(made.site))
    names, taken = made.catalog.content_names, []
    for batch in made.batches[: NOW + 2]:
        orders = simulation.decide()
        taken.append([[(cell, names[c]) for cell, c in part.tolist()] for part in orders])
        simulation.observe(batch)
    return taken


def test_forecasts_ignore_later_requests(log, two_futures):
    first, second = (forecasts(log(rows, **SETTINGS)) for rows in two_futures)
    assert first[:NOW] == second[:NOW]
    assert first[NOW] != second[NOW]


def test_forecasts_ignore_sizes_that_show_later(log, traffic):
    unsized = [(hour + 0.5, "/unsized", 0, "a") for hour in range(NOW)]
    past = traffic(range(NOW)) + unsized
    reveal = [(NOW, "/c0", 99, "a"), (NOW, "/unsized", 5, "a")]
    first, second = (forecasts(log(rows, **SETTINGS)) for rows in (past, past + reveal))
    assert first == second[:NOW]
    assert dict(zip(*second[NOW][:2], strict=True))["/c0"] == 99


@pytest.mark.parametrize("policy_type", [RollingPlan, Hybrid])
def test_decisions_ignore_later_requests(log, two_futures, policy_type):
    first, second = (decisions(log(rows, **SETTINGS), policy_type) for rows in two_futures)
    # Slot NOW is decided before its first request.
    assert first[: NOW + 1] == second[: NOW + 1]
    assert sum(len(fetch) for fetch, _ in first[: NOW + 1]) > 20
    assert first[NOW + 1] != second[NOW + 1]
