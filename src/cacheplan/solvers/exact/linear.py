"""A linear model as plain arrays, tied to no solver."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cacheplan.base import Flags, Floats, InputError, Ints, Longs

# HiGHS needs some 400 bytes a coefficient before its search has begun.
MOST_COEFFICIENTS = 10_000_000

Label = tuple[str, tuple[NDArray[Any], ...]]  # a family of variables or rows, and its indices


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Minimise `offset + cost @ x` with `row_lower <= A @ x <= row_upper` and `0 <= x <= upper`.

    Row r of A has `value[k]` in `column[k]`, for k from `row_start[r]` up to `row_start[r + 1]`.
    Some optimum has every variable whole; only the `integer` ones must be told so.
    """

    offset: float
    cost: Floats
    integer: Flags
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    row_start: Ints
    column: Ints
    value: Floats
    variable_labels: list[Label] = field(default_factory=list)
    row_labels: list[Label] = field(default_factory=list)

    def rows(self) -> Longs:
        """The row of each coefficient."""
        return np.repeat(np.arange(len(self.row_upper)), np.diff(self.row_start))

    def with_limit(self, variables: Ints, most: int) -> "LinearModel":
        """This model with one more row, which lets at most `most` of `variables` be 1."""
        return replace(
            self,
            row_lower=np.append(self.row_lower, -np.inf),
            row_upper=np.append(self.row_upper, most),
            row_start=np.append(self.row_start, len(self.column) + len(variables)).astype(np.int32),
            column=np.append(self.column, variables).astype(np.int32),
            value=np.append(self.value, np.ones(len(variables))),
            row_labels=[],
        )


def names(labels: list[Label]) -> Iterator[str]:
    """Yield the name of each variable or row, such as `hold_0_17_3_5`."""
    for family, indices in labels:
        pattern = family + "_%d" * len(indices)
        yield from (pattern % row for row in zip(*(i.tolist() for i in indices), strict=True))


def refuse_if_too_large(coefficients: float) -> None:
    if coefficients > MOST_COEFFICIENTS:
        raise InputError(
            f"the ILP of this problem has at least {coefficients:,.0f} coefficients, and the limit "
            f"is {MOST_COEFFICIENTS:,}; solve it with the default method (--method auto)"
        )


class ModelBuilder:
    """Builds a model one family of variables or rows at a time.

    `index` has one array for each part of the members' names.
    """

    def __init__(self) -> None:
        self._variable_labels: list[Label] = []
        self._row_labels: list[Label] = []
        self._variables: list[tuple[Floats, Flags, Floats]] = []
        self._rows: list[tuple[Floats, Floats]] = []
        self._terms: list[tuple[Longs, Longs | Ints, Floats]] = []

    def variables(
        self,
        family: str,
        *index: NDArray[Any],
        cost: ArrayLike = 0.0,
        integer: ArrayLike = True,
        upper: ArrayLike = 1.0,
    ) -> Longs:
        count, first = len(index[0]), sum(len(cost) for cost, _, _ in self._variables)
        self._variable_labels.append((family, index))
        self._variables.append(
            (np.full(count, cost, float), np.full(count, integer), np.full(count, upper, float))
        )
        return first + np.arange(count)

    def rows(
        self, family: str, *index: NDArray[Any], lower: ArrayLike = -np.inf, upper: ArrayLike = 0.0
    ) -> Longs:
        count, first = len(index[0]), sum(len(lower) for lower, _ in self._rows)
        self._row_labels.append((family, index))
        self._rows.append((np.full(count, lower, np.float64), np.full(count, upper, np.float64)))
        return first + np.arange(count)

    def add(self, rows: Longs, variables: Longs | Ints, values: ArrayLike = 1.0) -> None:
        refuse_if_too_large(len(rows) + sum(len(earlier) for earlier, _, _ in self._terms))
        self._terms.append((rows, variables, np.full(len(rows), values, np.float64)))

    def finish(self, offset: float) -> LinearModel:
        cost, integer, most = map(np.concatenate, zip(*self._variables, strict=True))
        lower, upper = map(np.concatenate, zip(*self._rows, strict=True))
        row, column, value = map(np.concatenate, zip(*self._terms, strict=True))
        order = np.argsort(row, kind="stable")
        order = order[value[order] != 0]
        return LinearModel(
            offset=offset,
            cost=cost,
            integer=integer,
            upper=most,
            row_lower=lower,
            row_upper=upper,
            row_start=np.searchsorted(row[order], np.arange(len(upper) + 1)).astype(np.int32),
            column=column[order].astype(np.int32),
            value=value[order],
            variable_labels=self._variable_labels,
            row_labels=self._row_labels,
        )
