"""Rewrite capacity rows in small whole numbers, which leave HiGHS's tolerances nothing to decide.

Sizes of 10^12 and 10^12 + 1 are the same to a solver that allows errors of one part in 10^6, and it
may then wrongly accept a plan, or wrongly rule one out. So a row is written as a long addition in
base 2^16: one row for each digit, and a whole-numbered carry from each digit to the one before it.
Digits that are left off round the sizes down, so any number of digits gives a relaxation.
"""

import numpy as np

from cacheplan.solvers.capacity import common_divisor
from cacheplan.solvers.exact.compact import CompactModel
from cacheplan.solvers.exact.linear import LinearModel, ModelBuilder

ALL_DIGITS = 4  # more than a float has
_BITS = 16


def with_integer_capacities(model: CompactModel, digits: int) -> LinearModel:
    """The model with `digits` digits in each capacity row. The carries are its last variables."""
    linear, limits = model.linear, model.capacity_rows
    row = linear.rows()
    is_size = np.isin(row, limits)
    limit, column = np.searchsorted(limits, row[is_size]), linear.column[is_size].astype(np.int64)
    size, capacity = linear.value[is_size], linear.row_upper[limits]

    builder = ModelBuilder()
    builder.variables("own", linear.cost, cost=linear.cost, integer=linear.integer)
    others = np.setdiff1d(np.arange(len(linear.row_upper)), limits)
    builder.rows("own", others, lower=linear.row_lower[others], upper=linear.row_upper[others])
    builder.add(
        np.searchsorted(others, row[~is_size]), linear.column[~is_size], linear.value[~is_size]
    )

    is_open = np.bincount(limit, size, len(limits)) > capacity  # the others can take every copy
    bits = _BITS - np.frexp(capacity)[1]
    if (divisor := common_divisor(size)) and capacity.max(initial=0, where=is_open) < 2**53:
        size, capacity = size / divisor, capacity // divisor
        bits = np.minimum(0, _BITS - np.frexp(capacity)[1])
    too_large = size > capacity[limit]
    size = np.ldexp(np.where(too_large, 0.0, size), bits[limit]) + too_large * 2.0**_BITS
    capacity = np.ldexp(capacity, bits)

    above = np.zeros(len(limits), np.int64)
    for digit in range(digits):
        open_limits, terms = np.flatnonzero(is_open), is_open[limit]
        rows = builder.rows("limit", open_limits, upper=np.floor(capacity[is_open]))
        if digit:
            most = np.bincount(limit, minlength=len(limits))[is_open]
            carry = builder.variables("carry", open_limits, upper=most)
            builder.add(above[is_open], carry)
            builder.add(rows, carry, -(2.0**_BITS))
        above[is_open] = rows
        builder.add(above[limit[terms]], column[terms], np.floor(size[terms]))
        size, capacity = np.ldexp(size % 1, _BITS), np.ldexp(capacity % 1, _BITS)
        is_open &= np.bincount(limit, size, len(limits)) > 0
    return builder.finish(linear.offset)
