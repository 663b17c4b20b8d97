"""The failures that users are meant to see."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Raised for bad input, with a message that says where it is and how to correct it.

    Example:
        >>> try:
        ...     cacheplan.Staleness("liner")
        ... except cacheplan.InputError as error:
        ...     print(error)
        kind is 'liner' (did you mean 'linear'?); use exp, linear, table or none
    """


class InputWarning(UserWarning):
    """The warning for input that was read, but may not mean what its author thinks.

    Example:
        A script can make these warnings stop it. Here, 10 was meant as 10%.

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=cacheplan.InputWarning):
        ...     cacheplan.generate("paper3", backhaul=10)
        Traceback (most recent call last):
        cacheplan.base.errors.InputWarning: ...
    """


class InvalidPlan(ValueError):
    """Raised when a plan breaks the rules of its problem, such as a cell's capacity.

    Both arguments are also attributes.

    Args:
        violations: A sentence for each broken rule, up to the first 100.
        count: The number of all violations.

    Example:
        >>> closed = cacheplan.generate("paper3", backhaul=0)
        >>> cell, content = closed.cells["cell"][0], closed.contents["content"][0]
        >>> try:
        ...     cacheplan.evaluate(closed, [(cell, content, 0, 0)])
        ... except cacheplan.InvalidPlan as error:
        ...     print(error.count, "backhaul" in error.violations[0])
        1 True
    """

    def __init__(self, violations: Sequence[str], count: int) -> None:
        super().__init__(violations, count)
        self.violations = list(violations)
        self.count = count

    def __str__(self) -> str:
        more = f" (and {self.count - 1:,} more)" if self.count > 1 else ""
        return f"{self.violations[0]}{more}"


class NoPlanFound(RuntimeError):
    """Raised when a method ends without a valid plan.

    `solve` raises it if the method `"nrs"` overloads a cell, or if a cluster is lost before there
    is a plan. A method of your own may raise it to tell `reproduce` that it failed on a problem.

    Example:
        The default method always finds a plan, so it can stand in.

        >>> problem = cacheplan.generate("paper3", contents=5, requests=40)
        >>> try:
        ...     result = cacheplan.solve(problem, method="nrs")
        ... except cacheplan.NoPlanFound:
        ...     result = cacheplan.solve(problem)
        >>> result.cost < result.evaluation.no_cache_cost
        True
    """


def warn_of_input(message: str) -> None:
    """Raise an `InputWarning` that points at the caller's own line, outside the library."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("cacheplan."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A hint such as ` (did you mean 'north'?)`, or nothing if no name is close."""
    by_folded = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.65)
    return f" (did you mean {by_folded[close[0]]!r}?)" if close else ""
