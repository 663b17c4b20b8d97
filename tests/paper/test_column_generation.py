from collections import defaultdict

import highspy
import naive
import numpy as np
import pytest
from tiny import random_of_either_format

from cacheplan import NoPlanFound, Problem, Staleness, solve
from cacheplan.model.evaluation import evaluate_stays
from cacheplan.solvers.interface import Clock, Options
from cacheplan.solvers.paper import columns, rcga
from cacheplan.solvers.paper.columns import ColumnGeneration
from cacheplan.solvers.paper.rcga import round_once
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS, Shape


def crowded(seed):
    return random_of_either_format(seed, cells=3, contents=5, slots=4, requests=45)


def full_master(problem, allowed=lambda cell, content, schedule: True):
    """The value of the paper's master LP with every column, each credited at its best age."""
    rules, lp = naive.Rules(problem), highspy.Highs()
    lp.silent()
    loads, weighted = defaultdict(list), defaultdict(list)
    for cell in problem.cells["cell"]:
        for content, size in rules.size.items():
            for schedule in naive.schedules(problem.slots, rules.initial.get((cell, content), 0)):
                plan = [(cell, content, *stay) for stay in schedule]
                load = rules.load(plan)
                if rules.fits(load) and rules.released(plan) and allowed(cell, content, schedule):
                    prices = [rules.term[cell, "update_price", f] for f, _ in schedule if f >= 0]
                    weight = lp.addVariable(obj=size * sum(prices))
                    weighted[cell, content].append((schedule, weight))
                    for place, used in load.items():
                        loads[place].append(used * weight)
            lp.addConstr(lp.qsum(weight for _, weight in weighted[cell, content]) == 1)
    for place, terms in loads.items():
        lp.addConstr(lp.qsum(terms) <= rules.term[place[0], f"{place[1]}_capacity", place[2]])

    for content, arrival, deadline, cells, count in rules.requests:
        profile, offers = rules.profile[content], defaultdict(list)
        cloud = (
            naive.staleness(profile, 0)
            + rules.cloud_price(cells, arrival, deadline) * rules.size[content]
        )
        for cell in cells.split("|"):
            for schedule, weight in weighted[cell, content]:
                age = naive.youngest(schedule, arrival, deadline)
                if age is not None and naive.staleness(profile, age) < cloud:
                    offers[cell, age].append(weight)
        choices = [lp.addVariable(obj=count * cloud)]
        for (_, age), weights in offers.items():
            choices.append(lp.addVariable(obj=count * naive.staleness(profile, age)))
            lp.addConstr(choices[-1] <= lp.qsum(weights))
        lp.addConstr(lp.qsum(choices) == 1)
    lp.run()
    assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return lp.getObjectiveValue()


@pytest.mark.parametrize("seed", range(15))
def test_the_bound_is_the_lp_over_all_columns(seed):
    problem = crowded(seed)
    assert solve(problem, method="rcga").lower_bound == pytest.approx(full_master(problem))


def keeps_fixings(problem, generation):
    names = problem.arrays.cell_names, problem.arrays.content_names
    pairs = generation.demand.pairs[["cell", "content"]].tolist()
    number = {(names[0][cell], names[1][content]): n for n, (cell, content) in enumerate(pairs)}
    fixings = generation.fixings

    def allowed(cell, content, schedule):
        if (pair := number.get((cell, content))) is None:
            return True
        for slot in range(problem.slots):
            holds = any(fetch <= slot <= last for fetch, last in schedule)
            fetches = any(fetch == slot for fetch, _ in schedule)
            if (fixings.no_hold if holds else fixings.must_hold)[pair, slot]:
                return False
            if (fixings.no_fetch if fetches else fixings.must_fetch)[pair, slot]:
                return False
        return True

    return allowed


def test_pricing_is_exact_under_the_fixings_and_they_stay_feasible():
    rounds = 0
    for problem in map(crowded, range(21)):
        generation = ColumnGeneration(problem, Options(Clock(600)))
        fixings, master, demand = generation.fixings, generation.master, generation.demand
        assert generation.converge()
        while round_once(fixings, master.columns, master.weights):
            evaluate_stays(problem, fixings.least_schedules().stays(demand))
            assert generation.converge()
            expected = full_master(problem, keeps_fixings(problem, generation))
            assert master.cost == pytest.approx(expected)
            rounds += 1
        stays = generation.heaviest_columns().stays(demand)
        assert evaluate_stays(problem, stays).cost == pytest.approx(master.cost)
    assert rounds > 20


def test_small_batches_reach_the_same_bound(monkeypatch):
    problem = generate(Shape(3, 30, 120, slots=6, backhaul=0.1))
    bound = solve(problem, method="rcga").lower_bound
    monkeypatch.setattr(columns, "_PAIR_SLOTS_AT_ONCE", 30)
    monkeypatch.setattr(columns, "_NEW_ENTRIES_A_ROUND", 10)
    assert solve(problem, method="rcga").lower_bound == pytest.approx(bound)


class Countdown(Clock):
    """Runs out when it has been asked a given number of times."""

    def __init__(self, polls):
        super().__init__(600)
        self.polls = polls

    def remaining(self):
        self.polls -= 1
        return 600 * (self.polls > 0)


def test_rcga_is_feasible_wherever_the_clock_stops_it():
    problem = generate(Shape(3, 30, 120, slots=6, cache=0.12, backhaul=0.08))
    whole = rcga.run(problem, Options(clock := Countdown(10**9)))
    for polls in np.linspace(0, 10**9 - clock.polls - 10, 15):
        solution = rcga.run(problem, Options(Countdown(polls)))
        assert evaluate_stays(problem, solution.stays).cost >= whole.lower_bound
        assert solution.lower_bound <= whole.lower_bound * (1 + 1e-9)
        assert solution.status == "time_limit"


@pytest.mark.parametrize(("name", "papers_gap"), [("paper3", 0.008), ("paper7", 0.012)])
def test_rcga_is_as_near_its_bound_as_the_paper_says(name, papers_gap):
    gaps = [solve(generate(PRESETS[name], seed), method="rcga").gap for seed in range(5)]
    assert np.mean(gaps) <= papers_gap


def test_naive_rounding_fails_where_rcga_does_not():
    """The LP holds all of one content and half of the other."""
    problem = Problem(
        slots=1,
        cloud_price=11,
        update_price=1,
        staleness=Staleness("none"),
        cells=[("north", 3, 3)],
        contents=[("logo", 2), ("menu", 2)],
        requests=[("logo", 0, 0, "north", 2), ("menu", 0, 0, "north", 1)],
    )
    with pytest.raises(NoPlanFound, match="overloaded cell 'north'"):
        solve(problem, method="nrs")
    result = solve(problem, method="rcga")
    assert result.plan.rows() == [("north", "logo", 0, 0)]
    assert (result.cost, result.lower_bound) == (24, pytest.approx(14))
