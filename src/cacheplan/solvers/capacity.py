"""What a capacity allows. Every method takes its limits from here, so they agree with the rules.

Tables are indexed by cell, slot and kind.
"""

from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats
from cacheplan.model import CAPACITY_TOLERANCE, Problem

_EXACT_BELOW = 2.0**53  # whole numbers add up without rounding


class Capacities(NamedTuple):
    """The two differ only where sums of sizes round."""

    largest: Floats  # no valid plan loads a limit more: what a bound must allow
    safe: Floats  # valid in whatever order the sizes are added: what a plan may use


def accepted_loads(problem: Problem) -> Floats:
    """The largest load that the evaluator accepts."""
    terms = problem.terms
    stated = np.stack([terms.cache_capacity, terms.backhaul_capacity], axis=2)
    return stated * (1 + CAPACITY_TOLERANCE)


def capacities(problem: Problem) -> Capacities:
    """Whole sizes fill only multiples of their common divisor, which tightens a bound."""
    accepted = accepted_loads(problem)
    cautious = accepted * (1 - CAPACITY_TOLERANCE / 2)
    divisor = common_divisor(problem.arrays.size)
    if not divisor:
        return Capacities(accepted, cautious)
    is_exact, whole = accepted < _EXACT_BELOW, accepted - accepted % divisor
    return Capacities(np.where(is_exact, whole, accepted), np.where(is_exact, whole, cautious))


def common_divisor(size: Floats) -> float:
    """Of whole sizes; 0 for any others."""
    if size.max(initial=0) < _EXACT_BELOW and np.array_equal(size, np.floor(size)):
        return float(np.gcd.reduce(size.astype(np.int64)))
    return 0.0
