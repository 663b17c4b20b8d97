"""The loads that each capacity allows, so that every method agrees with the evaluator.

Tables are indexed by cell, slot and kind (cache or backhaul).
"""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats
from cacheplan.model import CAPACITY_TOLERANCE, Problem

_EXACT_BELOW = 2.0**53  # whole numbers add up without rounding


class Capacities(NamedTuple):
    """The capacities for a bound and for a plan, which differ only where sums of sizes round."""

    largest: Floats  # no valid plan loads a limit more: what a bound must allow
    safe: Floats  # valid in whatever order the sizes are added: what a plan may use


def accepted_loads(problem: Problem) -> Floats:
    """The largest load that the evaluator accepts."""
    terms = problem.limits_and_prices
    stated = np.stack([terms.cache_capacity, terms.backhaul_capacity], axis=2)
    return stated * (1 + CAPACITY_TOLERANCE)


def capacities(problem: Problem) -> Capacities:
    """The problem's capacities, rounded down to a multiple of the sizes' common divisor.

    Whole sizes can fill no more than that, and the smaller capacity gives a tighter bound.
    """
    accepted = accepted_loads(problem)
    cautious = accepted * (1 - CAPACITY_TOLERANCE / 2)
    divisor = common_divisor(problem.arrays.size)
    if not divisor:
        return Capacities(accepted, cautious)
    is_exact, whole = accepted < _EXACT_BELOW, accepted - accepted % divisor
    return Capacities(np.where(is_exact, whole, accepted), np.where(is_exact, whole, cautious))


def common_divisor(size: Floats) -> float:
    """The greatest common divisor of the sizes, or 0 if they are not all whole numbers."""
    if size.max(initial=0) < _EXACT_BELOW and np.array_equal(size, np.floor(size)):
        return float(np.gcd.reduce(size.astype(np.int64)))
    return 0.0
