"""A lower bound on the origin traffic of any policy, even one that knows the future.

For any price, a policy whose served ages add up to at most A has

    traffic >= (least of price * traffic + age, over all policies, - A) / price

Three relaxations keep the bound valid and split it by content: caches have no capacity, cells that
share requests for a content share one copy of it, and the last request of the warm-up has fetched
each copy, free of charge. Fetching ahead gains nothing, as a fetch can wait for the next request.
"""

import math
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats, occurrences
from cacheplan.replay import FOUND, Workload, url_settings
from cacheplan.studies.tuning.kernels import lot_sizing
from cacheplan.studies.tuning.trials import Trials

_POOL = np.dtype([("size", "f8"), ("held", "f8"), ("url_rule", "i4")])
_CLOSE_ENOUGH = 5e-4
_MOST_PRICES = 14
_PRICE_FACTOR = 4.0
_FAR_PRICES = (1 / 25, 1 / 5, 5, 25)  # times the best, to draw the rest of the bound's curve


class Tangent(NamedTuple):
    """The best schedule at one price."""

    price: float
    traffic: float
    age: float  # in all, rounded down

    def bound(self, age: float) -> float:
        return self.traffic + (self.age - age) / self.price


class TrafficBound:
    """The best schedules of refreshes for a workload, at any price."""

    def __init__(
        self, workload: Workload, first_row: int, weight: Floats, longest_age: Floats
    ) -> None:
        """Requests count from `first_row`. `weight` and `longest_age` are by URL rule."""
        demand, pool_of_pair, pools = workload.demand, workload.pool, len(workload.copy_content)
        time, pair = demand.time[first_row:], demand.pair[first_row:]
        requests, by_pair = np.zeros(pools, np.int64), occurrences(pair).astype(np.int64)
        np.add.at(requests, pool_of_pair, np.pad(by_pair, (0, len(pool_of_pair) - len(by_pair))))
        self._bounds = np.concatenate([[0], np.cumsum(requests)])
        self._longest_queue = int(requests.max()) + 1
        self._times = np.empty_like(time)
        lot_sizing.sort_times(time, pair, pool_of_pair, self._bounds[:-1].copy(), self._times)
        self._pools = np.zeros(pools, _POOL)
        self._pools["held"] = -np.inf
        warm_up = demand.time[:first_row], demand.pair[:first_row]
        lot_sizing.note_last_requests(*warm_up, pool_of_pair, self._pools)
        self._pools["size"] = workload.size[workload.copy_content]
        self._pools["url_rule"] = workload.url_rule[workload.copy_content]
        self._settings = url_settings(weight, longest_age)

    def tangents(self, age: float, by_size: bool, price: float) -> list[Tangent]:
        """Search from `price` for the one whose bound at a total `age` is highest.

        The bound is concave in 1 / price, so the next price is where the best two tangents meet.
        """
        found: list[Tangent] = []
        for _ in range(_MOST_PRICES):
            found.append(self.tangent(price, by_size))
            fresher = max((each for each in found if each.age <= age), default=None)
            staler = min((each for each in found if each.age > age), default=None)
            if fresher and staler:
                if fresher.traffic <= staler.traffic:
                    break
                price = (staler.age - fresher.age) / (fresher.traffic - staler.traffic)
                ceiling = fresher._replace(price=price).bound(age)
                if least_traffic(found, age) >= (1 - _CLOSE_ENOUGH) * ceiling:
                    break
            elif fresher and fresher.bound(age) >= (1 - _CLOSE_ENOUGH) * fresher.traffic:
                break
            else:
                price *= _PRICE_FACTOR ** (len(found) if fresher else -len(found))
        return found

    def tangent(self, price: float, by_size: bool) -> Tangent:
        queue = np.empty(self._longest_queue, lot_sizing.CANDIDATE)
        requests = self._times, self._bounds
        cost, traffic = lot_sizing.least_cost(
            *requests, self._pools, self._settings, price, by_size, queue
        )
        return Tangent(price, traffic, cost - price * traffic)


def least_traffic(tangents: list[Tangent], age: float) -> float:
    """The best bound that the tangents give, for a total age."""
    return max([0.0, *(tangent.bound(age) for tangent in tangents)])


class Limit(NamedTuple):
    """Tangents to the least traffic of one class, in each measure. With none, the bound is 0."""

    origin_size: list[Tangent]
    origin_requests: list[Tangent]


def limit_of(trials: Trials, likely_price: float) -> Limit:
    """Bound the size of the origin traffic, and its requests if those are what is tuned."""
    workload, server, today = trials.workload, trials.conditions.server, trials.ttl(1.0).whole
    if trials.by_size and server.change_rate < math.inf:
        return Limit([], [])  # A refresh may move no body, however large the content is.
    oldest = trials.longest_age + server.lag + server.grace
    bound = TrafficBound(workload, trials.first_row, trials.weight, oldest)
    tangents = bound.tangents(today.age, trials.by_size, likely_price)
    best = max(tangents, key=lambda tangent: tangent.bound(today.age)).price
    tangents += [bound.tangent(best * factor, trials.by_size) for factor in _FAR_PRICES]
    # A replay gets the copies that it finds after a gap for nothing, and the bound pays for them.
    demand = workload.demand
    found = trials.first_row + np.flatnonzero(demand.finds[trials.first_row :] == FOUND)
    free_size = float(demand.pairs["size"][demand.pair[found]].sum())
    if trials.by_size:
        return Limit(_lowered(tangents, free_size), [])
    if server.change_rate < math.inf:
        by_size = []
    elif not np.ptp(workload.size):
        size = float(workload.size[0])
        by_size = [Tangent(each.price / size, each.traffic * size, each.age) for each in tangents]
    else:
        mean_size = max(today.origin_size, 1) / max(today.origin_requests, 1)
        by_size = bound.tangents(today.age, True, best / mean_size)
    return Limit(_lowered(by_size, free_size), _lowered(tangents, len(found)))


def _lowered(tangents: list[Tangent], traffic: float) -> list[Tangent]:
    return [each._replace(traffic=each.traffic - traffic) for each in tangents]
