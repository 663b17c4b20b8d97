"""The rolling planner: forecast, solve from what the cells hold, and commit the first slot."""

import math

import numpy as np

from cacheplan.base import DAY, Ints, Longs, pair_keys
from cacheplan.forecasting import (
    DemandQuery,
    Forecaster,
    RemainingLifetime,
    nothing_held,
    paying_demand,
    requests_to_pay,
)
from cacheplan.model import Problem, no_stays
from cacheplan.policies.slot_problem import (
    empty_problem,
    limits_from,
    screen,
    with_demand,
    with_limits,
)
from cacheplan.replay import NO_COPIES, Caches, Copies, Orders, Policy, Site, SlotRequests
from cacheplan.scenario import SiteConfig
from cacheplan.solvers import solve_in_rounds

MOST_ROWS = 150_000  # of one slot's problem
_MOST_STEPS, _MOST_STEPS_WITH_CALENDAR = 8, 30
# A large solve is cut short. That costs 1 to 2%, since the next slot's plan corrects most faults.
_ROWS_AT_FULL_EFFORT, _LEAST_EFFORT = 8_000, 0.4
_SHORTEST_DAY, _LONGEST_STAY = 12, 288  # slots


def planned_stay(config: SiteConfig) -> int:
    """Over how many slots a fetch must pay: a copy's life, or a day if that is shorter."""
    day = min(max(round(DAY / config.slot_seconds), _SHORTEST_DAY), _LONGEST_STAY)
    return day if config.max_age is None else min(config.max_age + 1, day)


class RollingPlanner:
    """Chooses one slot's fetches, by solving a forecast of the next few slots.

    Each step of the plan is one slot. If a stay outlasts the steps, the last stands for the rest.
    """

    def __init__(self, site: Site, forecaster: Forecaster, share_of_cell: float = 1.0) -> None:
        """No content above `share_of_cell` of the largest cache is planned."""
        self.slots_cut_short = 0
        self._site, self._forecaster, self._share_of_cell = site, forecaster, share_of_cell
        self._stay = planned_stay(site.config)
        steps = min(self._stay + 1, _MOST_STEPS)
        if site.config.calendar:  # It must see a copy expire before the next fill window.
            steps = min(self._stay + max(2, self._stay // 2), _MOST_STEPS_WITH_CALENDAR)
        self._leads: Longs = np.arange(steps)
        self._empty = empty_problem(site, len(self._leads))

    def decide(
        self,
        slot: int,
        held: Copies = NO_COPIES,
        cover: RemainingLifetime = nothing_held,
        room_price: float = 0.0,
        caution: float = 1.0,
    ) -> Orders:
        """Choose the fetches, best first, and expire those of `held` that are not worth their room.

        `room_price` is per unit of size and of activity. `caution` multiplies all fetch prices.
        """
        forecaster, nothing = self._forecaster, NO_COPIES.where(slice(None))
        if not len(forecaster.ranking):
            return Orders(nothing, held.where(slice(None)))
        activity = forecaster.activity.forecast(max(self._stay, len(self._leads)))
        rent = room_price * float(activity[: self._stay].sum())
        limits = limits_from(self._site, slot, len(self._leads))
        limits = limits._replace(update_price=caution * (limits.update_price + rent))
        dearest_miss = float(limits.cloud_price.max())
        query = DemandQuery(
            leads=self._leads,
            activity=np.add.reduceat(activity, self._leads),
            paying_steps=self._stay,
            break_even=requests_to_pay(float(limits.update_price[:, 0].min()), dearest_miss),
            most_rows=MOST_ROWS,
            largest=min(
                self._share_of_cell * limits.cache_capacity.max(),
                math.inf if len(held.cell) else limits.backhaul_capacity[:, 0].max(),
            ),
            remaining=cover,
            held_cell=held.cell,
            held_content=held.content,
            held_break_even=requests_to_pay(rent, dearest_miss),
        )
        requests, cut_short = paying_demand(forecaster, self._site.catalog.areas, query)
        self.slots_cut_short += cut_short
        if not len(requests.content):
            return Orders(nothing, held.where(slice(None)))
        problem, contents = with_demand(self._empty, self._site, forecaster.size, requests, held)
        return self._first_slot(with_limits(problem, limits), contents, held)

    def _first_slot(self, problem: Problem, contents: Ints, held: Copies) -> Orders:
        """Solve `problem`, and return the orders of its first slot.

        Dual prices start afresh: the last slot's were for other copies, and would cause churn.
        """
        open_problem, due, keep, gain = screen(problem, self._stay)
        stays = no_stays()
        if rows := len(open_problem.arrays.request_count):
            effort = min(1.0, max(_LEAST_EFFORT, _ROWS_AT_FULL_EFFORT / rows))
            stays = solve_in_rounds(open_problem, rounds=1, gap=0.01, effort=effort)
        now = stays.take(stays.fetch_slot <= 0)
        fresh = np.zeros_like(due)
        fresh[now.content, now.cell] = now.fetch_slot == 0
        # A fetch that is not due waits, and any older copy stays meanwhile.
        keep[now.content, now.cell] = True
        content, cell = np.nonzero(keep)
        kept = np.isin(
            pair_keys(held.content, held.cell), pair_keys(contents[content], cell.astype(np.int32))
        )
        content, cell = np.nonzero(fresh & due)
        best_first = np.argsort(-gain[content, cell], kind="stable")
        return Orders(np.column_stack([cell, contents[content]])[best_first], held.where(~kept))


class RollingPlan(Policy):
    """The policy under which cells hold planned copies and nothing else."""

    eviction = None

    def __init__(self, site: Site) -> None:
        self._forecaster = Forecaster(0, site.config.slot_seconds)
        self.planner = RollingPlanner(site, self._forecaster)

    def decide(self, caches: Caches) -> Orders:
        return self.planner.decide(caches.slot, caches.held())

    def observe(self, requests: SlotRequests, caches: Caches) -> None:
        self._forecaster.observe(requests)

    def forget(self, contents: Ints) -> None:
        self._forecaster.forget(contents)
