"""The rolling planner: forecast, solve from what the cells hold, and commit the first slot."""

import math
from dataclasses import replace

import numpy as np

from cacheplan.model import rules
from cacheplan.model.arrays import Flags, Floats, Ints, Longs, no_ints
from cacheplan.model.evaluation import evaluate_stays
from cacheplan.model.problem import Problem, with_arrays
from cacheplan.model.stays import Stays
from cacheplan.solvers.engine import driver
from cacheplan.solvers.interface import Clock, Options, Prices
from cacheplan.studies.replay.network import Copies, Network, Orders, Site, listed
from cacheplan.workloads.forecast.activity import DAY
from cacheplan.workloads.forecast.demand import Question, paying_demand, requests_to_pay
from cacheplan.workloads.forecast.forecaster import Cover, Forecaster, no_cover
from cacheplan.workloads.forecast.timeline import Batch
from cacheplan.workloads.logs.assumptions import Assumptions, Requests, build_problem
from cacheplan.workloads.logs.catalog import Catalog

MOST_ROWS = 250_000  # of one slot's problem
_MOST_STEPS = 12
_LONGEST_STAY = 288  # slots


def planned_stay(assumptions: Assumptions) -> int:
    """Over how many slots a fetch must pay: a copy's life, or a day if that is shorter."""
    day = min(max(round(DAY / assumptions.slot_seconds), _MOST_STEPS), _LONGEST_STAY)
    return day if assumptions.max_age is None else min(assumptions.max_age + 1, day)


class RollingPlanner:
    """Plans in steps of one slot. If a stay outlasts them, the last step stands for the rest."""

    def __init__(
        self,
        forecaster: Forecaster,
        catalog: Catalog,
        assumptions: Assumptions,
        largest: float = math.inf,
    ) -> None:
        """No content above the size `largest` is planned."""
        self._largest = min(largest, assumptions.cache_capacity, assumptions.backhaul_capacity)
        self.cut_short = False
        self._forecaster = forecaster
        self._areas = catalog.areas
        self._stay = planned_stay(assumptions)
        self._leads: Longs = np.arange(min(self._stay + max(2, self._stay // 2), _MOST_STEPS))
        nothing = Requests(no_ints(), no_ints(), no_ints(), np.zeros(0))
        self._template = build_problem(
            replace(assumptions, slots=len(self._leads)), catalog, nothing
        )
        self._prices: Prices | None = None

    def decide(
        self, held: Copies, cover: Cover = no_cover, room_price: float = 0.0, caution: float = 1.0
    ) -> Orders:
        """`room_price` is per unit of size and of activity. `caution` multiplies all prices."""
        if not len(self._forecaster.ranking):
            return Orders([], [])
        activity = self._forecaster.activity.forecast(max(self._stay, len(self._leads)))
        rent = room_price * float(activity[: self._stay].sum())
        price = caution * (self._template.update_price + rent)
        question = Question(
            leads=self._leads,
            activity=np.add.reduceat(activity, self._leads),
            paying_steps=self._stay,
            break_even=requests_to_pay(price, self._template.cloud_price),
            most_rows=MOST_ROWS,
            largest=self._largest,
            cover=cover,
            held_cell=held.cell,
            held_content=held.content,
            held_break_even=requests_to_pay(rent, self._template.cloud_price),
        )
        requests, cut_short = paying_demand(self._forecaster, self._areas, question)
        self.cut_short |= cut_short
        if not len(requests.content):
            return Orders([], [])
        contents = np.unique(requests.content)
        problem = self._problem(contents, requests, held, price)
        cell, content, fetch = _first_slot(problem, self._solve(problem), self._stay)
        return Orders(
            keep=listed(cell[~fetch], contents[content[~fetch]]),
            fetch=listed(cell[fetch], contents[content[fetch]]),
        )

    def _problem(self, contents: Ints, requests: Requests, held: Copies, price: float) -> Problem:
        wanted = np.isin(held.content, contents)
        arrays = self._template.arrays
        arrays = replace(
            arrays,
            content_names=arrays.content_names.gather(contents),
            size=self._forecaster.size[contents],
            profile=arrays.profile[contents],
            area_start=arrays.area_start[: self._forecaster.history.areas + 1],
            request_content=np.searchsorted(contents, requests.content).astype(np.int32),
            request_slot=requests.slot,
            request_deadline=requests.slot,
            request_area=requests.area,
            request_count=requests.weight,
            initial_cell=held.cell[wanted],
            initial_content=np.searchsorted(contents, held.content[wanted]).astype(np.int32),
            initial_age=held.age[wanted],
        )
        problem = with_arrays(self._template, arrays)
        problem.update_price = price
        return problem

    def _solve(self, problem: Problem) -> Stays:
        options = Options(clock=Clock(math.inf), gap=0.005, most_rounds=1, warm_prices=self._prices)
        solution = driver.run(problem, options)
        if solution.prices:
            self._prices = Prices(*(np.hstack([p[:, 1:], p[:, -1:]]) for p in solution.prices))
        return solution.stays


class RollingPlan:
    """The policy in which the cells hold planned copies and nothing else."""

    def __init__(self, site: Site, catalog: Catalog, first_slot: int = 0) -> None:
        self.network = Network(site, None)
        self._forecaster = Forecaster(len(site.size), site.assumptions.slot_seconds)
        self.planner = RollingPlanner(self._forecaster, catalog, site.assumptions)
        self._first_slot = first_slot

    def step(self, batch: Batch) -> None:
        if self.network.slot >= self._first_slot:
            self.network.obey(self.planner.decide(self.network.planned_copies()))
        self.network.serve(batch)
        self._forecaster.observe(batch)


def _first_slot(problem: Problem, stays: Stays, stay: int) -> tuple[Ints, Ints, Flags]:
    """The copies to hold now, and which of them to fetch.

    A short horizon sees no loss in a fetch that comes early, since the slot that the copy will miss
    at the end of its life lies beyond it. So a fetch that earns too little now waits, as far as
    the next slot's backhaul allows.
    """
    next_load = evaluate_stays(problem, stays).backhaul_load[:, 1]
    now = stays.take(stays.fetch_slot <= 0)
    fetch = now.fetch_slot == 0
    held = rules.initial_ages(problem, now.cell, now.content) > 0
    earned = problem.cloud_price * _uncovered_demand(problem, now, held)
    spare = (problem.arrays.backhaul_capacity - next_load).tolist()
    for row in np.flatnonzero(fetch & (earned < _WAIT * problem.update_price / stay)).tolist():
        size = problem.arrays.size[now.content[row]]
        if size <= spare[now.cell[row]]:
            spare[now.cell[row]] -= size
            fetch[row] = False
    chosen = fetch | held
    return now.cell[chosen], now.content[chosen], fetch[chosen]


_WAIT = 0.5


def _uncovered_demand(problem: Problem, now: Stays, held: Flags) -> Floats:
    """For each stay, the first slot's requests in its reach that no `held` copy would serve."""
    arrays = problem.arrays
    rows = np.flatnonzero(arrays.request_slot == 0)
    request, cell = arrays.candidates(arrays.request_area[rows])
    offers = rules.copy_key(problem, cell, arrays.request_content[rows][request])
    keys = rules.copy_key(problem, now.cell, now.content)
    served = np.bincount(request, np.isin(offers, keys[held]), len(rows)) > 0
    distinct, position = np.unique(np.concatenate([keys, offers]), return_inverse=True)
    open_count = (arrays.request_count[rows] * ~served)[request]
    return np.bincount(position[len(keys) :], open_count, len(distinct))[position[: len(keys)]]
