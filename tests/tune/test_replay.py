import math
from collections import OrderedDict
from dataclasses import replace

import numpy as np
import pytest

from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.trace import read_trace
from cacheplan.policies.policy_file import PolicyFile
from cacheplan.policies.priced_rule import PricedRule
from cacheplan.policies.starting import live_config, start_policy
from cacheplan.replay.continuous import Replay, age_percentile
from cacheplan.replay.kernels.continuous import FOUND, GONE, Changes, Server
from cacheplan.replay.slotted_trace import SlottedTrace
from cacheplan.replay.workload import Workload
from cacheplan.scenario.url_rules import UrlRule, first_match


def slow_replay(trace, url_rule, weight, longest_age, price, by_size, capacity):
    """Each request's age, and whether it fetched."""
    catalog, served = trace.catalog, []
    cells = [OrderedDict() for _ in catalog.cell_names]  # content -> [fetch time, hits]
    salts = (np.random.default_rng(0).integers(2**32, size=len(cells)) | 1).tolist()
    for now, content, area in zip(trace.time, trace.content.tolist(), trace.area, strict=True):
        size, rule = catalog.size[content], url_rule[content]
        order = sorted(catalog.areas[area], key=lambda at: -((content + 1) * salts[at] % 2**32))
        near = [cells[number] for number in order]
        live = [c for c in near if content in c and now - c[content][0] < longest_age[rule]]
        cell = max(live, key=lambda each: each[content][0], default=near[0])
        fetches = not live
        if live:
            fetched, hits = cell[content]
            worth = price * (size if by_size else 1)
            fetches = weight[rule] * (now - fetched) * (1 + hits / 2) > worth
        cell[content] = [now, 0] if fetches else [fetched, hits + 1]
        served.append((now - cell[content][0], fetches))
        cell.move_to_end(content, last=bool(size <= capacity))
        while catalog.size[list(cell)].sum() > capacity:
            cell.popitem(last=False)
    return map(np.array, zip(*served, strict=True))


@pytest.mark.parametrize("areas", [("a",), ("a", "b"), ("a", "b|c", "a|b", "a|b|c"), ("a|b", "c")])
@pytest.mark.parametrize("capacity", [math.inf, 30_000])
@pytest.mark.parametrize(("price", "by_size"), [(math.inf, True), (0.02, True), (90.0, False)])
def test_the_compiled_replay_equals_its_twin(traffic, areas, capacity, price, by_size):
    trace = read_trace(read_options_of(traffic(1200, 2000, areas=areas)))
    url_rule = np.arange(len(trace.catalog.size), dtype=np.int32) % 4
    terms = {"weight": np.array([1, 2.5, 0, 1]), "longest_age": np.array([120, 60, 600, 0])}
    settings = {**terms, "price": price, "by_size": by_size, "capacity": capacity}
    age, fetched = (each[200:] for each in slow_replay(trace, url_rule, **settings))
    content = trace.content[200:]
    weight = terms["weight"][url_rule[content]]

    workload = Workload(trace, url_rule)
    if capacity == math.inf or not workload.overlaps:
        workload.sort_by_pool([200, 1200], settings.pop("capacity"))
    replay = Replay(workload, **settings)
    replay.serve_until(200)
    replay.start_watching()
    expected = trace.catalog.size[content] @ fetched, fetched.sum(), age @ weight, weight.sum()
    assert replay.serve_until(1200) == pytest.approx((*expected, fetched.sum(), 0))
    assert (replay.fetches_by_content() == np.bincount(content, fetched, len(url_rule))).all()
    p95 = np.quantile(age, 0.95, weights=weight, method="inverted_cdf")
    assert age_percentile([replay.ages], 0.95) == p95
    assert age_percentile([replay.ages], 1) == age[weight > 0].max()


@pytest.mark.parametrize("seed", range(12))
def test_grace_tables_purges_and_changes_equal_their_twin(traffic, seed):
    rng, trace = np.random.default_rng(seed), read_trace(read_options_of(traffic(800, 2000, 9)))
    size, price = trace.catalog.size, [math.inf, 0.02][seed % 2]
    server = Server([0.0, 15.0, 1e6][seed % 3], seed % 4 / 2, [math.inf, 0.01][seed // 6], 30.0)
    finds = rng.choice([0, GONE, FOUND], 800, p=[0.9, 0.05, 0.05]).astype(np.uint8)
    changed = np.sort(trace.time[0] + rng.integers(2000, size=(len(size), 4)))
    table = rng.integers(20, 400, len(size)).astype(float)

    copies, expected = {}, np.zeros(6)
    for row, (now, content) in enumerate(zip(trace.time, trace.content, strict=True)):
        lifetime = 100 if row < 300 else table[content]
        fetched, kept, hits = copies.get(content, (-math.inf, 0, 0))
        if finds[row] == GONE:
            fetched = -math.inf
        if finds[row] == FOUND and now - fetched > 30:
            fetched, kept, hits = now - 30, lifetime, 0
        age, by_price = now - fetched, price * size[content] / (1 + hits / 2)
        overdue = age - (kept + server.lag), float(age) - float(by_price)
        is_due = overdue[0] >= 0 or overdue[1] > 0
        waits = overdue[0] >= server.grace or overdue[1] > server.grace
        copies[content] = (now, lifetime, 0) if is_due else (fetched, kept, hits + 1)
        moved = size[content] * (1 - math.exp(-server.change_rate * age)) if is_due else 0
        outdated = not waits and any(fetched < changed[content][changed[content] <= now])
        expected += moved, is_due, 0 if waits else age, 1, waits, outdated

    workload = Workload(trace, np.zeros(len(size), np.int32))
    workload.demand = workload.demand._replace(finds=finds)
    workload.sort_by_pool([300, 800], math.inf)
    changes = Changes(np.arange(len(size) + 1) * 4, changed.ravel())
    settings = {"weight": np.ones(1), "longest_age": np.array([100.0]), "price": price}
    replay = Replay(workload, **settings, server=server, changes=changes)
    first = replay.serve_until(300)
    replay.set_lifetimes(table)
    assert np.add(first, replay.serve_until(800)) == pytest.approx(expected)


def test_the_room_needed_is_enough_for_the_unlimited_result(traffic):
    trace = read_trace(read_options_of(traffic(areas=("a", "b"))))
    workload = Workload(trace, np.zeros(len(trace.catalog.size), np.int32))
    terms = {"weight": np.ones(1), "longest_age": np.array([60.0])}
    room = workload.room_needed(terms["longest_age"])
    unlimited, enough, half = (
        Replay(workload, **terms, capacity=capacity).serve_until(6000).origin_size
        for capacity in (math.inf, room, room / 2)
    )
    assert enough == pytest.approx(unlimited, rel=1e-3)
    assert half > 1.005 * unlimited


def test_purging_each_slot_comes_close_to_the_rule(traffic):
    trace = read_trace(read_options_of(traffic(areas=("a", "b"))))
    rules = (UrlRule("/lib/*", longest_age=900, weight=0),)
    rule = PricedRule(
        price=0.1, by="size", ttl=120, longest_age=480, slot_seconds=10, url_rules=rules
    )
    url_rule = first_match(rules, trace.catalog.content_names, None)
    terms = {"weight": np.array([0, 1]), "longest_age": np.array([900, 480])}
    predicted = Replay(Workload(trace, url_rule), **terms, price=0.1).serve_until(len(trace.time))

    policy = PolicyFile(policy="priced", rules=(rule,))
    config = live_config(policy, trace.catalog.cell_names, trace.time[0])
    timeline = SlottedTrace(trace, replace(config, slots=720))
    live, traffic, age = start_policy(policy, timeline.catalog, trace.time[0]), 0, 0
    names, fetched = timeline.catalog.content_names.to_list(), {}
    for batch in map(timeline.batch, range(720)):
        for cell, content in live.decide().expire.tolist():
            del fetched[cell, content]
        for now, content, area in zip(batch.time, batch.content, batch.area, strict=True):
            copy = timeline.catalog.areas[area][0], content
            traffic += 0 if copy in fetched else timeline.catalog.size[content]
            served = now - fetched.setdefault(copy, now)
            is_library = names[content].startswith("/lib")
            assert served < (900 if is_library else 480)
            age += 0 if is_library else served
        live.observe(batch)
    assert traffic == pytest.approx(predicted.origin_size, rel=0.03)
    assert age == pytest.approx(predicted.age, rel=0.05)
