import itertools
import math

import numpy as np
import pytest

from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.trace import read_trace
from cacheplan.replay.workload import Workload
from cacheplan.studies.tuning.bound import TrafficBound, least_traffic


def bound_of(trace, first_row, weight, longest_age):
    workload = Workload(trace, np.zeros(len(trace.catalog.size), np.int32))
    return TrafficBound(workload, first_row, np.array([weight]), np.array([longest_age]))


def every_schedule(trace, first_row, longest_age):
    """The scored traffic and total age of each choice of fetches. The warm-up's are free."""
    catalog = trace.catalog
    rows = list(zip(trace.time, trace.content, trace.area, strict=True))
    warm = {(at, c): now for now, c, area in rows[:first_row] for at in catalog.areas[area]}
    rows = rows[first_row:]
    for homes in itertools.product(*([None, *catalog.areas[area]] for *_, area in rows)):
        fetched, traffic, ages = dict(warm), 0, []
        for (now, content, area), home in zip(rows, homes, strict=True):
            if home is not None:
                fetched[home, content] = now
                traffic += catalog.size[content]
            ages.append(now - max(fetched.get((at, content), -1e9) for at in catalog.areas[area]))
        if max(ages) < longest_age:
            yield traffic, sum(ages)


@pytest.mark.parametrize("seed", range(24))
def test_no_schedule_beats_the_bound(traffic, seed):
    areas = [("a",), ("a", "b"), ("a", "b", "a|b")][seed % 3]
    trace = read_trace(read_options_of(traffic(10, 40, 2, areas, seed)))
    longest_age = [6, 15, 1000, 0.5][seed % 4]
    schedules = np.array(sorted(set(every_schedule(trace, 2, longest_age))))
    bound = bound_of(trace, 2, 1.0, longest_age)
    for age in np.unique(schedules[:, 1])[::3]:
        tangents = bound.tangents(age, True, 0.01)
        assert least_traffic(tangents, age) <= schedules[schedules[:, 1] <= age, 0].min()
    for price in (1e-4, 2e-3, 0.05) if "a|b" not in areas else ():
        tangent = bound.tangent(price, True)
        assert price * tangent.traffic + tangent.age == pytest.approx(min(schedules @ [price, 1]))
        age = round(tangent.age)  # Times are whole seconds.
        found = least_traffic(bound.tangents(age, True, 0.01), age)
        assert found == pytest.approx(tangent.traffic, rel=1e-3, abs=1e-3)


def slow_least_cost(times, start, fetch, weight, longest_age):
    best = [0.0]
    for served in range(1, len(times) + 1):
        last = times[served - 1]
        options = [
            weight * (times[:served] - start).sum() if last - start < longest_age else math.inf
        ]
        for first in range(np.searchsorted(times, last - longest_age, side="right"), served):
            options.append(
                best[first] + fetch + weight * (times[first:served] - times[first]).sum()
            )
        best.append(min(options))
    return best[-1]


@pytest.mark.parametrize(
    ("requests", "fetch", "weight", "longest_age"),
    [
        (2500, 30, 1, 20),
        (300, 5e3, 2, 700),
        (300, 1e6, 1, 400),
        (300, 9, 0, 250),
        (300, 0.1, 1, 99),
    ],
)
def test_the_linear_time_recurrence_equals_the_plain_one(
    traffic, requests, fetch, weight, longest_age
):
    trace = read_trace(read_options_of(traffic(requests, 5000, 1)))
    tangent = bound_of(trace, 1, weight, longest_age).tangent(float(fetch), False)
    expected = slow_least_cost(trace.time[1:], trace.time[0], fetch, weight, longest_age)
    assert expected * (1 - 1e-7) <= fetch * tangent.traffic + tangent.age <= expected
