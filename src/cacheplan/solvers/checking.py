"""Compare the lower bound that a result states with the one that its certificate proves."""

import math
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike

from cacheplan.base import InputError, InvalidPlan
from cacheplan.folders import as_problem, evaluate, is_refuted, read_claim
from cacheplan.model import Claim, Problem, Result
from cacheplan.solvers.certificate import proven_bound
from cacheplan.tables import StrPath

_ROUNDING = 1e-10


@dataclass(frozen=True)
class BoundCheck:
    """What a result claims as its lower bound, and what its certificate proves.

    Attributes:
        holds: Whether the certificate proves all of the bound that it is said to, and the result's
            own plan costs no less than the bound.
        verified_bound: The bound that the certificate proves.
        lower_bound: The bound that the result claims.
        bound_from_search: The part of `lower_bound` for which the result claims no certificate.
    """

    lower_bound: float
    bound_from_search: float
    verified_bound: float
    rounding: float = 0.0  # what was taken off `verified_bound` to cover the check's own rounding
    is_refuted: bool = False  # by the result's own plan, which is valid and costs less

    @property
    def holds(self) -> bool:
        """Whether the bound passes every check that can be made."""
        return self.is_certified and not self.is_refuted

    @property
    def is_certified(self) -> bool:
        """Whether the certificate proves all of the bound that it is said to."""
        excess = self.lower_bound - self.bound_from_search - self.verified_bound
        return excess <= self.rounding + _ROUNDING * self.lower_bound


def check_bound(problem: Problem | StrPath, result: Result | StrPath) -> BoundCheck | None:
    """Recompute a result's lower bound from its certificate, with code that no solver shares.

    Args:
        problem: A `Problem`, or the folder of one.
        result: A `Result`, or the folder of one.

    Returns:
        A `BoundCheck`, whose `holds` is false if the certificate proves less than is claimed for
        it, or if the result's plan costs less than the bound. It is None if the result has no
        certificate, or if its folder is that of another problem.

    Raises:
        InputError: The problem or the result cannot be read.

    Example:
        >>> problem = cacheplan.generate("paper3", requests=50)
        >>> cacheplan.check_bound(problem, cacheplan.solve(problem)).holds
        True
    """
    problem = as_problem(problem)
    if isinstance(result, Result):
        claim = Claim(
            result.lower_bound,
            result.bound_from_search,
            result.prices,
            result.multipliers,
            result.knapsack_certificate,
        )
    elif isinstance(result, str | PathLike):
        claim = read_claim(result, problem)
    else:
        raise InputError(f"result is a {type(result).__name__}; give a Result or its folder")
    lower_bound, from_search, prices, multipliers, knapsacks = claim
    if lower_bound is None or from_search is None or prices is None or multipliers is None:
        return None
    proven = proven_bound(problem, multipliers, prices=prices)
    if knapsacks is not None:
        tighter = proven_bound(problem, knapsacks.multipliers, knapsack_prices=knapsacks.prices)
        proven = max(proven, tighter)
    # The part from search cannot be verified, but a valid plan that costs less refutes it.
    refuted = from_search > 0 and is_refuted(lower_bound, _cost_of(problem, result))
    return BoundCheck(lower_bound, from_search, max(0.0, proven.bound), proven.rounding, refuted)


def _cost_of(problem: Problem, result: Result | StrPath) -> float:
    """The cost of a result's plan, scored afresh. It is infinite if there is no valid plan."""
    with suppress(InputError, InvalidPlan):
        return evaluate(problem, result).cost
    return math.inf
