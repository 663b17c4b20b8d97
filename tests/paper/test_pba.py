import math
from collections import Counter

import naive
import numpy as np
import pytest
from tiny import random_of_either_format

from cacheplan import solve
from cacheplan.model.plans import Stays, plan_frame
from cacheplan.solvers.paper.packing import first_fit


def can_serve(rules, cell, request):
    content, arrival, deadline, cells, _ = request
    backhaul = max(rules.term[cell, "backhaul_capacity", t] for t in range(rules.problem.slots))
    can_fetch = rules.release[content] <= deadline and rules.size[content] <= backhaul
    has_fee = rules.cloud_price(cells, arrival, deadline) > 0
    return has_fee and (can_fetch or (cell, content) in rules.initial)


def plain_pba(problem):
    rules, plan = naive.Rules(problem), []
    for cell in problem.cells["cell"]:
        own = [r for r in rules.requests if cell in r[3].split("|") and can_serve(rules, cell, r)]
        popularity = Counter(dict.fromkeys(rules.size, 0))
        for content, *_, count in own:
            popularity[content] += count
        copies = {content: -age for (where, content), age in rules.initial.items() if where == cell}
        served, last_slot = set(), {}
        for slot in range(problem.slots):
            held = fetched = 0
            names = "cache_capacity", "backhaul_capacity", "update_price"
            cache, backhaul, update_price = (rules.term[cell, name, slot] for name in names)
            for content, count in popularity.most_common():
                size, profile = rules.size[content], rules.profile[content]
                prices = [rules.cloud_price(r[3], r[1], r[2]) for r in own if r[0] == content]
                fee, copy = max(prices, default=0) * size, copies.pop(content, None)
                excess = math.inf if copy is None else naive.staleness(profile, slot - copy)
                excess -= naive.staleness(profile, 0)
                coming = [
                    request for request in own if request[0] == content and slot <= request[2]
                ]
                waiting = {request for request in coming if request[1] <= slot} - served
                is_due = excess >= fee / 2
                can_fetch = fetched + size <= backhaul and count * fee > update_price * size
                can_fetch &= slot >= rules.release[content]
                if held + size > cache:
                    continue
                if waiting and is_due and can_fetch:
                    copy, fetched, is_due = slot, fetched + size, False
                elif excess >= fee or not coming:
                    continue
                held, copies[content], last_slot[content, copy] = held + size, copy, slot
                served |= set() if is_due else waiting
        plan += [(cell, content, fetch, last) for (content, fetch), last in last_slot.items()]
    return plan


@pytest.mark.parametrize("seed", range(42))
def test_pba_equals_its_plain_twin(seed):
    problem = random_of_either_format(
        seed, cells=3, contents=5, slots=8, requests=40, room=1 + seed % 3
    )
    result = solve(problem, method="pba")
    assert sorted(result.plan.rows()) == sorted(plain_pba(problem))
    assert result.lower_bound is None


@pytest.mark.parametrize("seed", range(20))
def test_first_fit_equals_its_plain_twin(seed):
    problem, rng = random_of_either_format(seed, contents=4, slots=5), np.random.default_rng(seed)
    cell, content, fetch = (rng.integers(*bounds, 30) for bounds in ((0, 2), (0, 4), (-1, 5)))
    last = np.minimum(np.maximum(fetch, 0) + rng.integers(0, 3, 30), 4)
    stays, rules, kept = Stays(cell, content, fetch, last), naive.Rules(problem), []
    for row in range(30):
        [stay] = plan_frame(problem, stays.take([row])).rows()
        if rules.fits(rules.load([*kept, stay])):
            kept.append(stay)
    assert plan_frame(problem, first_fit(problem, stays)).sort("*").rows() == sorted(kept)
