"""Each kernel against a slow and obvious version of the same thing."""

import math
from collections import defaultdict
from itertools import product

import naive
import numpy as np
import pytest
from tiny import random_of_either_format

from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.demand import build_demand
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE, LIMIT, SINGLE_CELL
from cacheplan.solvers.engine.shard import Shard

CELLS, SLOTS = 3, 4
ONE_BLOCK = np.zeros(1, np.int32)


class Case:
    """A shard at random prices, and its demand as plain Python."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.problem = random_of_either_format(
            seed, cells=CELLS, contents=3, slots=SLOTS, requests=25, room=1.5
        )
        self.rules, self.demand = naive.Rules(self.problem), build_demand(self.problem)
        self.shard = Shard(self.problem)
        self.work = self.shard.work
        self.prices = self.rng.choice([0, 0.5, 2, 6], (CELLS, SLOTS, 2))
        self.shard.prepare(None, None, 2.0)

    def names(self, pair):
        return f"cell{pair['cell']}", f"item{pair['content']}"

    def schedules(self, pair):
        every = naive.schedules(SLOTS, self.rules.initial.get(self.names(pair), 0))
        plans = [[(*self.names(pair), *stay) for stay in schedule] for schedule in every]
        return [
            schedule
            for schedule, plan in zip(every, plans, strict=True)
            if self.rules.released(plan) and self.rules.fits(self.rules.load(plan))
        ]

    def service_cost(self, pair, schedule, entry):
        age = naive.youngest(schedule, int(entry["arrival"]), int(entry["deadline"]))
        profile = self.rules.profile[self.names(pair)[1]]
        if age is None:
            return pair["fee"]
        return min(pair["fee"], naive.staleness(profile, age) - naive.staleness(profile, 0))

    def earnings(self, pair, schedule):
        own = self.work.entries[pair["start"] : pair["stop"]]
        return sum(
            e["count"] * max(0, e["value"] - self.service_cost(pair, schedule, e)) for e in own
        )

    def loads(self, plan):
        table = np.zeros((CELLS, SLOTS, 2))
        for (cell, kind, slot), load in self.rules.load(plan).items():
            table[int(cell[4:]), slot, CACHE if kind == "cache" else BACKHAUL] = load
        return table

    def plan(self):
        rows = zip(*(column.tolist() for column in self.shard.stays()), strict=True)
        return [(f"cell{cell}", f"item{content}", *slots) for cell, content, *slots in rows]

    def limits(self, weight, fine):
        limits = np.zeros((CELLS, SLOTS, 2), LIMIT)
        limits["capacity"] = np.stack(self.problem.limits_and_prices[:2], axis=2)
        limits["price"], limits["penalty_weight"], limits["overload_price"] = (
            self.prices,
            weight,
            fine,
        )
        limits["load"] = self.shard.recount()[1]
        return limits

    def set_values(self):
        """A sweep sets the values of only the pairs that it visits."""
        group = self.work.entries["group"]
        self.work.entries["value"][group != SINGLE_CELL] = self.work.groups["multiplier"][
            group[group != SINGLE_CELL]
        ]

    def begin_search(self):
        self.shard.solve_subproblems(self.prices, 0.3)
        self.shard.begin_search(None)
        self.shard.select_candidates(0 * self.prices, ONE_BLOCK)


@pytest.fixture(params=range(25))
def case(request):
    return Case(request.param)


def test_the_best_saving_caps_what_one_stay_can_earn(case):
    case.work.entries["value"] = case.demand.entries["value"]
    for pair, fees_at_stake in zip(case.work.pairs, case.work.state["fees_at_stake"], strict=True):
        most = max(case.earnings(pair, [(fetch, SLOTS - 1)]) for fetch in range(SLOTS))
        expected = math.inf if pair["initial_life"] else most / pair["fee"]
        assert expected <= fees_at_stake == pytest.approx(expected)


def test_a_sweep_gives_the_lagrangian(case):
    term, swept_load = case.shard.solve_subproblems(case.prices, 0.0)
    case.set_values()
    entries, update_price = case.work.entries, case.problem.limits_and_prices.update_price
    values = dict(zip(case.demand.group, entries["count"] * entries["value"], strict=True))
    expected = case.demand.fixed_cost + sum(values.values())
    for pair in case.work.pairs:
        costs = []
        for schedule in case.schedules(pair):
            load = case.loads([(*case.names(pair), *stay) for stay in schedule])
            price = np.sum(load * case.prices) + np.sum(update_price * load[:, :, BACKHAUL])
            costs.append(price - case.earnings(pair, schedule))
        expected += min(costs)
    assert term == pytest.approx(expected)
    assert swept_load == pytest.approx(case.loads(case.plan()))


def test_multipliers_move_against_how_often_a_group_is_served(case):
    groups = case.work.groups
    case.shard.solve_subproblems(case.prices, 0.0)
    case.set_values()
    before, is_served = (
        groups["multiplier"].copy(),
        case.work.service_costs < case.work.entries["value"],
    )
    served = np.bincount(case.demand.group, is_served)[: len(groups)]
    case.shard.solve_subproblems(case.prices, 0.5)
    expected = np.where((served == 0) & (before == groups["fee"]), 0, np.sign(1 - served))
    assert np.sign(groups["multiplier"] - before).tolist() == expected.tolist()


def test_the_layout_has_an_entry_for_each_cell_that_could_serve(case):
    rules, expected, found = case.rules, defaultdict(float), {}
    for content, arrival, deadline, cells, count in rules.requests:
        fee = rules.size[content] * rules.cloud_price(cells, arrival, deadline)
        for cell in cells.split("|"):
            cache, backhaul = (
                rules.size[content] <= max(rules.term[cell, limit, t] for t in range(SLOTS))
                for limit in ("cache_capacity", "backhaul_capacity")
            )
            can_fetch = backhaul and rules.release[content] <= deadline
            if fee and cache and (can_fetch or (cell, content) in rules.initial):
                expected[cell, content, arrival, deadline, fee] += count
    for pair in case.demand.pairs:
        own = case.demand.entries[pair["start"] : pair["stop"]]
        assert own["deadline"].tolist() == sorted(own["deadline"])
        for arrival, deadline, _, count, fee in own.tolist():
            key = (*case.names(pair), arrival, deadline, fee)
            found[key] = found.get(key, 0) + count
    assert found == pytest.approx(expected)
    for number, group in enumerate(case.work.groups):
        members = case.work.members[group["start"] : group["start"] + group["width"]]
        assert members.tolist() == np.flatnonzero(case.work.entries["group"] == number).tolist()


@pytest.mark.parametrize("divisor", [0.5, 0.0])
def test_the_knapsacks_collect_the_most_that_fits(case, divisor):
    """Without a common divisor, sizes are rounded down to a grid, which may add a little."""
    pairs, capacity = case.work.pairs, np.stack(case.problem.limits_and_prices[:2], axis=2)
    work = case.work._replace(knapsack_price=np.zeros((len(pairs), SLOTS, 2)))
    knapsacks = kernels.knapsack.new_knapsacks(work, capacity, case.prices, divisor)
    knapsacks.scale[:] = 1
    for _ in range(3 if len(pairs) else 0):
        work.knapsack_price[:] = case.rng.choice([0, 1, 2, 7], work.knapsack_price.shape)
        best = np.zeros(2)
        for cell, slot, kind in np.ndindex(capacity.shape):
            own = pairs["cell"] == cell
            choices = np.array(list(product([0, 1], repeat=own.sum())))
            fits = choices @ pairs["size"][own] <= capacity[cell, slot, kind] * np.c_[[1, 1.02]]
            best += np.max(fits * (choices @ work.knapsack_price[own, slot, kind]), axis=1)
        profit = kernels.knapsack.pack_limits(work, knapsacks, 0.0)
        assert best[0] <= profit <= best[0 if divisor else 1]


def test_the_tally_is_the_plans_cost(case):
    case.begin_search()
    assert case.shard.recount()[0] == pytest.approx(case.rules.cost(case.plan()))


@pytest.mark.parametrize("radius", [0.5, math.inf])
def test_a_value_is_the_best_other_offer_within_the_radius(case, radius):
    case.begin_search()
    case.shard.update_values(radius, 0.0)
    plan, service_costs = case.plan(), defaultdict(dict)
    for pair in case.work.pairs:
        schedule = [stay[2:] for stay in plan if stay[:2] == case.names(pair)]
        for entry in range(pair["start"], pair["stop"]):
            service_cost = case.service_cost(pair, schedule, case.work.entries[entry])
            service_costs[case.demand.group[entry]][entry] = service_cost
    for pair in case.work.pairs:
        for entry in range(pair["start"], pair["stop"]):
            others = [o for e, o in service_costs[case.demand.group[entry]].items() if e != entry]
            expected = min([*others, case.demand.entries["value"][entry]])
            if others:
                group = case.work.groups[case.work.entries["group"][entry]]
                least = group["least_share"] * group["fee"]
                multiplier = group["search_share"] * group["fee"]
                ends = (multiplier + least) * (1 + radius) ** np.array([-1, 1])
                expected = np.clip(expected + least, *ends) - least
            assert case.work.entries["value"][entry] == pytest.approx(expected, abs=1e-5)


def test_a_response_minimises_cost_plus_penalty(case):
    case.begin_search()
    weight, fine = case.rng.choice([0.2, 3]), case.rng.choice([0, 2])

    def penalised(plan):
        overload = case.loads(plan) - limits["capacity"]
        price = np.maximum(0, case.prices + weight * overload)
        penalty = price**2 / (2 * weight) + fine * np.maximum(0, overload)
        return case.rules.cost(plan) + penalty.sum()

    for number in case.rng.permutation(len(case.work.pairs))[:2]:
        pair, limits = case.work.pairs[number], case.limits(weight, fine)
        rest = [stay for stay in case.plan() if stay[:2] != case.names(pair)]
        options = [rest + [(*case.names(pair), *s) for s in own] for own in case.schedules(pair)]
        chosen = np.array([number], np.int32)
        kernels.best_response.sweep_responses(
            case.work, chosen, chosen.copy(), limits, 0, 0.0, math.inf
        )
        assert penalised(case.plan()) == pytest.approx(min(map(penalised, options)))
        assert limits["load"] == pytest.approx(case.loads(case.plan()))


def test_a_pair_is_promising_if_it_could_pay_some_slots_price(case):
    case.shard.solve_subproblems(case.prices, 0.0)
    price, promising = 4 * case.prices.sum(axis=2), np.zeros(len(case.work.pairs), bool)
    kernels.best_response.mark_promising(case.work, price, price.min(axis=1), promising)
    for pair, state, marked in zip(case.work.pairs, case.work.state, promising, strict=True):
        best_saving = state["fees_at_stake"] * pair["fee"] / pair["size"]
        could_pay = (price[pair["cell"], pair["begin"] : pair["end"]] < best_saving).any()
        assert marked == (could_pay or state["used"] > 0)


def test_trials_keep_the_plan_feasible_and_count_their_gains(case):
    case.begin_search()
    case.shard.sweep_responses(0, case.limits(0, math.inf), 0, 0.0, math.inf)
    for seed in range(8):
        before = case.rules.cost(case.plan())
        improved, load = case.shard.repack(0, case.limits(1.0, 1.0), seed, 24, 0.0)
        after = case.rules.cost(case.plan())
        assert case.rules.fits(case.rules.load(case.plan()))
        assert load == pytest.approx(case.loads(case.plan()))
        assert case.shard.recount()[0] == pytest.approx(after)
        assert after <= before + 1e-9
        assert improved or after == pytest.approx(before)
