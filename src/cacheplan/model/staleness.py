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
    """The cost of serving one request from a copy, by the copy's age in slots.

    - `exp`: `scale * e^(rate * age)`; both default to 1.
    - `linear`: `base + slope * age`; the defaults are 0 and 1.
    - `table`: `costs[age]`; older copies are never served.
    - `none`: 0.

    A copy older than `max_age` is never served.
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
        """The cost at each age; infinite where a copy is too old to serve."""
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
