"""Three real servers under a solved plan do what the evaluator says."""

import numpy as np
from edge.plans import CELLS, SLOTS, crowded_problem, save

from cacheplan import Staleness, solve
from cacheplan.model.evaluation import CLOUD, served_ages
from cacheplan.model.plans import stays_of
from cacheplan.tables.table import Table


def test_hits_versions_and_origin_bytes_are_as_evaluated(tmp_path, origin, start_varnish, apply):
    problem = crowded_problem(seed=0)
    result = solve(problem, gap=0.05)
    save(tmp_path, problem, result)
    servers = {cell: start_varnish() for cell in CELLS}
    origin.sizes = dict(problem.contents.select("content", "size").cast({"size": int}).rows())
    requests = problem.requests.rows()

    # A request that may wait, or choose its cell, takes the youngest copy on offer.
    offers = [[] for _ in requests]
    fetched = np.zeros(SLOTS)
    for slot in range(SLOTS):
        origin.version, origin.seen = slot, []
        assert apply(tmp_path, servers, slot).code == 0
        fetched[slot] = sum(size for _, _, size in origin.seen)
        for offered, (content, arrival, deadline, area, _) in zip(offers, requests, strict=True):
            if arrival <= slot <= deadline:
                answers = [servers[cell].get(content) for cell in area.split("|")]
                offered += [slot - answer.version for answer in answers if answer.hit]
                assert all(len(answer.body) == origin.sizes[content] for answer in answers)

    stays = stays_of(problem, Table(result.plan, "plan"))
    predicted = np.concatenate([ages for _, ages in served_ages(problem, stays)]).tolist()
    assert [min(offered, default=CLOUD) for offered in offers] == predicted
    assert {CLOUD, 0, 1, 2} <= set(predicted)
    assert fetched.tolist() == result.evaluation.backhaul_load.sum(axis=0).tolist()

    # Once more, now sending each request once for each user, where and when it is best served.
    hits, origin.seen = 0, []
    for server in servers.values():
        server.restart()
    visits = [best_visit(result.plan, request) for request in requests]
    for slot in range(SLOTS):
        origin.version = slot
        assert apply(tmp_path, servers, slot).code == 0
        for (when, cell), (content, *_, count) in zip(visits, requests, strict=True):
            if when == slot:
                hits += sum(servers[cell].get(content).hit for _ in range(int(count)))
    evaluation = result.evaluation
    missed_size = evaluation.requested_size - evaluation.hit_size
    assert hits == evaluation.hits
    assert sum(size for _, _, size in origin.seen) == fetched.sum() + missed_size


def best_visit(plan, request):
    content, arrival, deadline, area, _ = request
    cells = area.split("|")
    choices = [
        (slot - fetched, slot, cell)
        for cell, name, fetched, last in plan.rows()
        if name == content and cell in cells
        for slot in range(max(arrival, fetched), min(deadline, last) + 1)
    ]
    return min(choices, default=(0, arrival, cells[0]))[1:]


def test_a_copy_too_stale_for_the_model_is_not_served(plan, varnish, apply):
    folder = plan(("a", 0, 3), staleness=Staleness("none", max_age=1))
    served = []
    for slot in range(3):
        apply(folder, varnish, slot)
        served.append(varnish.get("/a").hit)
    assert served == [True, True, False]


def test_a_calendar_gives_the_budget_and_says_how_long_a_copy_is_worth_serving(
    plan, varnish, apply
):
    # At age 2 the cloud is the cheaper, except in slot 2; after that it always is.
    calendar = [
        {"slot": 1, "backhaul_capacity": 0, "cloud_price": 0},
        {"slot": 2, "cloud_price": 50},
    ]
    folder = plan(("a", 0, 3), staleness=Staleness("linear", slope=800), calendar=calendar)
    runs = [apply(folder, varnish, slot) for slot in range(4)]
    figures = [run.figures("fetched", "dropped", "backhaul_capacity") for run in runs]
    assert figures == [(1, 0, 1e9), (0, 0, 0), (0, 0, 1e9), (0, 1, 1e9)]
