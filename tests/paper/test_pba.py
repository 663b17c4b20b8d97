import math
from collections import Counter

import naive
import numpy as np
import pytest
from tiny import random_problem

from cacheplan import solve
from cacheplan.model.stays import Stays, plan_frame
from cacheplan.solvers.paper.packing import first_fit


def plain_pba(problem):
    rules, plan = naive.Rules(problem), []
    for cell, cache, backhaul in problem.cells.rows():
        own = [request for request in rules.requests if cell in request[3].split("|")]
        popularity = Counter(dict.fromkeys(rules.size, 0))
        for content, *_, count in own:
            popularity[content] += count
        copies = {content: -age for (where, content), age in rules.initial.items() if where == cell}
        served, last_slot = set(), {}
        for slot in range(problem.slots):
            held = fetched = 0
            for content, count in popularity.most_common():
                size, profile = rules.size[content], rules.profile[content]
                fee, copy = problem.cloud_price * size, copies.pop(content, None)
                excess = math.inf if copy is None else naive.staleness(profile, slot - copy)
                excess -= naive.staleness(profile, 0)
                coming = [
                    request for request in own if request[0] == content and slot <= request[2]
                ]
                waiting = {request for request in coming if request[1] <= slot} - served
                is_due = excess >= fee / 2
                can_fetch = fetched + size <= backhaul and count * fee > problem.update_price * size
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


@pytest.mark.parametrize("seed", range(80))
def test_pba_equals_its_plain_twin(seed):
    problem = random_problem(seed, cells=3, contents=5, slots=8, requests=40, room=1 + seed % 3)
    result = solve(problem, method="pba")
    assert sorted(result.plan.rows()) == sorted(plain_pba(problem))
    assert result.lower_bound is None


@pytest.mark.parametrize("seed", range(20))
def test_first_fit_equals_its_plain_twin(seed):
    problem, rng = random_problem(seed, contents=4, slots=5), np.random.default_rng(seed)
    cell, content, fetch = (rng.integers(*bounds, 30) for bounds in ((0, 2), (0, 4), (-1, 5)))
    last = np.minimum(np.maximum(fetch, 0) + rng.integers(0, 3, 30), 4)
    stays, rules, kept = Stays(cell, content, fetch, last), naive.Rules(problem), []
    for row in range(30):
        [stay] = plan_frame(problem, stays.take([row])).rows()
        if rules.fits(rules.load([*kept, stay])):
            kept.append(stay)
    assert plan_frame(problem, first_fit(problem, stays)).sort("*").rows() == sorted(kept)
