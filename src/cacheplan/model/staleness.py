"""What it costs to serve a copy of a given age."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cacheplan.base import (
    MAX_AGE,
    Floats,
    InputError,
    checked_number,
    checked_whole_number,
    did_you_mean,
)

PARAMETERS: dict[str, dict[str, Any]] = {
    "exp": {"scale": 1.0, "rate": 1.0},
    "linear": {"base": 0.0, "slope": 1.0},
    "table": {"costs": None},
    "none": {},
}
FUNCTION_AS_STALENESS = (
    "staleness cannot be a function; list the function's values as a table, from age 0 to the "
    'oldest that may serve: Staleness("table", costs=[f(age) for age in range(24)])'
)
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Staleness:
    """What it costs to serve one request from a copy, by the copy's age in slots.

    Args:
        kind: How the cost grows with age. `"exp"` is `scale * e^(rate * age)`, `"linear"` is
            `base + slope * age`, `"table"` is `costs[age]`, and `"none"` is always 0.
        scale: For `"exp"`, the cost at age 0. The default is 1.
        rate: For `"exp"`, the rate of growth. The default is 1.
        base: For `"linear"`, the cost at age 0. The default is 0.
        slope: For `"linear"`, what each slot of age adds. The default is 1.
        costs: For `"table"`, the cost at each age from 0. An older copy is never served.
        max_age: For any kind, the age past which a copy is never served.

    Raises:
        InputError: The kind is unknown, a parameter belongs to another kind or is negative, or
            `costs` fall with age.

    Example:
        >>> cacheplan.Staleness("linear", slope=0.5).cost([0, 1, 4]).tolist()
        [0.0, 0.5, 2.0]
    """

    kind: str
    _: KW_ONLY
    scale: float | None = None
    rate: float | None = None
    base: float | None = None
    slope: float | None = None
    costs: Sequence[float] | None = None
    max_age: int | None = None

    def __post_init__(self) -> None:
        if callable(self.kind) or callable(self.costs):
            raise InputError(FUNCTION_AS_STALENESS)
        if not isinstance(self.kind, str) or self.kind not in PARAMETERS:
            hint = did_you_mean(str(self.kind), PARAMETERS)
            raise InputError(f"kind is {self.kind!r}{hint}; use exp, linear, table or none")
        own = PARAMETERS[self.kind]
        for name in ("scale", "rate", "base", "slope", "costs"):
            value = getattr(self, name)
            if name not in own:
                if value is not None:
                    raise InputError(f"{name} does not apply to kind {self.kind!r}; remove it")
            elif name == "costs":
                object.__setattr__(self, name, _checked_costs(value))
            else:
                value = own[name] if value is None else checked_number(name, value)
                object.__setattr__(self, name, value)
        if self.max_age is not None:
            max_age = checked_whole_number("max_age", self.max_age, 0, MAX_AGE)
            object.__setattr__(self, "max_age", max_age)

    def cost(self, ages: ArrayLike) -> Floats:
        """Compute the cost of one request at each of some ages.

        Args:
            ages: Ages in slots, as whole numbers.

        Returns:
            An array of the same shape. It is infinite where a copy is too old to serve.

        Example:
            A plain time to live is the kind `"none"` with a `max_age`.

            >>> cacheplan.Staleness("none", max_age=1).cost([0, 1, 2]).tolist()
            [0.0, 0.0, inf]
        """
        age = np.asarray(ages, np.int64)
        cost: Floats
        if self.scale is not None and self.rate is not None:
            with np.errstate(over="ignore"):
                cost = self.scale * np.exp(np.minimum(_LARGEST_EXPONENT, self.rate * age))
        elif self.base is not None and self.slope is not None:
            cost = np.asarray(self.base + self.slope * age, np.float64)
        elif self.costs is not None:
            cost = np.append(self.costs, np.inf)[np.minimum(age, len(self.costs))]
        else:
            cost = np.zeros(age.shape)
        return cost if self.max_age is None else np.where(age > self.max_age, np.inf, cost)


def _checked_costs(given: object) -> tuple[float, ...]:
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray) or not len(given):
        raise InputError("costs must list the cost at each age from 0, such as [0, 2, 9]")
    costs = tuple(checked_number(f"costs[{age}]", cost) for age, cost in enumerate(given))
    for age, (younger, older) in enumerate(pairwise(costs), start=1):
        if older < younger:
            raise InputError(
                f"costs fall from {younger:g} to {older:g} at age {age}; "
                "staleness must not decrease with age"
            )
    return costs
