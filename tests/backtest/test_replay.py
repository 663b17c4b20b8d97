import math

import numpy as np
import pytest
from slow_replay.caches import SlowCaches

from cacheplan import InputError
from cacheplan.model.evaluation import evaluate_stays
from cacheplan.policies.hybrid import REACTIVE as RULES
from cacheplan.policies.refresh_ahead import RefreshAhead
from cacheplan.replay import caches as caches_module
from cacheplan.replay.caches import Caches, Orders
from cacheplan.replay.ledger import score as scored
from cacheplan.studies.backtesting import oracle

HOUR = 3600


def replay(log, rule):
    caches, entries, missed = Caches(log.site, rule), [], ""
    for batch in log.batches:
        missed += "".join("m" if miss else "." for miss in caches.serve(batch))
        entries.append(caches.latest)
    return entries, missed


@pytest.mark.parametrize("rule", [None, *RULES])
@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_replay_equals_its_twin(log, traffic, rule, seed):
    rng = np.random.default_rng(seed)
    rows = traffic(range(14), 150, 600, ("a", "b", "c", "a|b", "a|b|c"), seed)
    made = log(
        rows,
        cache=rng.choice([30, 200, 900, 5000]),
        backhaul=150,
        max_age=[HOUR, 3 * HOUR, math.inf][seed % 3],
        fleet={"b": {"cache_capacity": 120, "cloud_price": 4, "update_price": 2}},
    )
    fast, slow = Caches(made.site, rule), SlowCaches(made.site, rule)
    for batch in made.batches:
        fetch, expire = rng.integers((3, 40), size=(2, 20, 2))
        fast.obey(Orders(fetch, expire))
        missed, entry = slow.step(fetch.tolist(), expire.tolist(), batch)
        assert fast.serve(batch).tolist() == missed
        assert fast.latest == entry
        copies = [fast.expiring(), fast.held()]
        listed = [tuple(row) for each in copies for row in each.where(slice(None)).tolist()]
        for number, cell in enumerate(slow.cells):
            assert [content for at, content in listed if at == number] == list(cell.fetched)


def in_one_slot(names, sizes=None):
    return [(n / 1000, name, (sizes or {}).get(name, 1), "a") for n, name in enumerate(names)]


def naive_misses(rule, contents, size, capacity):
    """LRU and GDSF by a scan for the lowest rank."""
    held, floor, missed = {}, 0.0, ""
    for now, content in enumerate(contents):
        missed += "." if content in held else "m"
        if size[content] > capacity:
            continue
        uses = held.pop(content, (0, 0, 0))[2] + 1
        while sum(size[other] for other in held) + size[content] > capacity:
            floor = held.pop(min(held, key=held.get))[0]
        held[content] = (floor + uses / size[content] if rule == "gdsf" else 0, now, uses)
    return missed


@pytest.mark.parametrize("rule", ["lru", "gdsf"])
@pytest.mark.parametrize("capacity", [25, 100, 400])
@pytest.mark.filterwarnings("ignore:--cache is 25 bytes")
def test_rule_matches_its_naive_twin(log, traffic, rule, capacity):
    made = log(traffic(range(30), areas=["a"]), cache=capacity, max_age=math.inf)
    asked = np.concatenate([batch.content for batch in made.batches]).tolist()
    expected = naive_misses(rule, asked, made.catalog.size, capacity)
    assert replay(made, rule)[1] == expected


def test_s3fifo_keeps_a_proven_copy_through_a_scan(log):
    made = log(in_one_slot("xxx" + "abcdefghijklmno" + "x"), cache=10)
    assert replay(made, "s3fifo")[1][-1] == "."
    assert replay(made, "lru")[1][-1] == "m"


def test_s3fifo_admits_a_ghost_to_the_main_queue(log):
    made = log(in_one_slot("x" + "abcdefghij" + "x" + "klmnopqrstuvw" + "x"), cache=10)
    missed = replay(made, "s3fifo")[1]
    assert (missed[11], missed[-1]) == ("m", ".")


@pytest.mark.parametrize("rule", RULES)
def test_a_copy_serves_until_its_maximum_age_and_hits_do_not_renew_it(log, rule):
    rows = [(hour, "x", 10, "a") for hour in (0.9, 1, 2.9, 3, 4)]
    entries, missed = replay(log(rows, cache=100, max_age=3 * HOUR), rule)
    assert missed == "m..m."
    score = scored(entries)
    assert (score.cost, score.update, score.origin_size) == (220, 0, 20)
    assert score.mean_age == pytest.approx((1 + 2 + 1) / 3)
    assert scored(entries[1:]).cost == 110


@pytest.mark.parametrize("rule", RULES)
def test_any_candidate_cell_serves_and_a_miss_is_paid_once(log, rule):
    rows = [(0.1, "x", 5, "b"), (0.2, "x", 5, "a|b"), (0.3, "x", 5, "a"), (0.4, "y", 7, "a|b")]
    entries, missed = replay(log(rows, cache=100), rule)
    assert missed == "m.mm"
    score = scored(entries)
    assert (score.cost, score.peak_backhaul) == (11 * 17, 12)
    assert (score.hit_ratio, score.size_hit_ratio) == (1 / 4, 5 / 22)


@pytest.mark.parametrize("rule", RULES)
def test_expired_copies_free_their_room_first(log, rule):
    rows = [(0, "old"), (1, "new"), (1.1, "old"), (1.2, "old"), (2, "other"), (2.1, "new")]
    made = log([(*row, 1, "a") for row in rows], cache=2, max_age=2 * HOUR)
    assert replay(made, rule)[1] == "mm..m."


@pytest.mark.parametrize("max_age", [HOUR, 3 * HOUR, math.inf])
def test_replaying_a_plan_agrees_with_the_evaluator(log, traffic, max_age):
    fleet = {"a": {"cloud_price": 7, "update_price": 2}}
    made = log(traffic(range(10)), cache=200, backhaul=90, max_age=max_age, fleet=fleet)
    policy = oracle.Oracle(made.site, made.slotted)
    score, evaluation = made.score(policy), evaluate_stays(policy.problem, policy.stays)
    assert 0 < score.update < score.cost < evaluation.no_cache_cost
    for figure in ("cost", "update", "hit_ratio", "size_hit_ratio", "mean_age"):
        assert getattr(score, figure) == pytest.approx(getattr(evaluation, figure))


def test_a_long_log_is_planned_in_stretches_at_little_loss(log, traffic):
    made = log(traffic(range(24)), cache=400, max_age=4 * HOUR)
    whole = made.score(oracle.Oracle(made.site, made.slotted))
    policy = oracle.Oracle(made.site, made.slotted, most_rows=250)
    assert made.score(policy).cost < 1.15 * whole.cost
    assert policy.problem.slots < 12


@pytest.mark.parametrize(("cache", "backhaul", "fetched"), [(25, 100, 2), (100, 15, 1)])
def test_orders_past_a_limit_are_not_carried_out(log, cache, backhaul, fetched):
    made = log(in_one_slot("xyz", dict.fromkeys("xyz", 10)), cache=cache, backhaul=backhaul)
    caches = Caches(made.site, None)
    assert len(caches.obey(Orders([(0, 0), (0, 1), (0, 2)])).fetch) == fetched
    caches.serve(made.batches[0])
    assert caches.latest.cost == 10 * fetched + 110 * (3 - fetched)


@pytest.mark.parametrize("fetch", [[(1, 0)], [(0, 3)], [(0, -1)], [("a", "x")], [0, 0]])
def test_orders_that_name_nothing_are_refused(log, fetch):
    with pytest.raises(InputError, match=r"\(cell, content\)"):
        Caches(log(in_one_slot("xyz")).site, "lru").obey(Orders(fetch))


@pytest.mark.parametrize("rule", RULES)
def test_memory_follows_the_copies_held(log, monkeypatch, rule):
    monkeypatch.setattr(caches_module, "MOST_GHOSTS", 50)
    made = log([(n / 50, n, 1, "a") for n in range(2000)], cache=1e6, max_age=HOUR)
    caches = Caches(made.site, rule)
    for batch in made.batches:
        caches.serve(batch)
    assert len(caches._store.copies) <= 256


def test_refresh_ahead_renews_only_copies_hit_of_late(log):
    rows = [(0, "hot"), (0.1, "cold"), (0.2, "cold"), (1, "hot"), (2, "hot"), (2.1, "cold")]
    made = log([(*row, 10, "a") for row in rows], cache=100, max_age=2 * HOUR)
    score = made.score(RefreshAhead(window=1))
    assert (score.download, score.update) == (330, 10)
