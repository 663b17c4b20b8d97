"""Turn requests into the tables that the kernels work on.

A *pair* is a cell and a content with demand there. A *group* is a set of equal requests, and is
*shared* if several cells can serve it. An *entry* is a group as one of those cells sees it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cacheplan.base import Floats, Ints, Longs, run_starts
from cacheplan.model import (
    CAPACITY_TOLERANCE,
    Problem,
    cloud_prices,
    compact,
    copy_key,
    initial_ages,
    staleness_cost,
)
from cacheplan.solvers.engine import kernels
from cacheplan.solvers.engine.kernels.records import (
    SINGLE_CELL,
    DemandTables,
    Records,
    empty_tables,
)


@dataclass(frozen=True, eq=False)
class Demand:
    """A problem's requests as pairs, entries and groups.

    A plan costs `no_cache_cost`, plus its fetches, less what its copies earn on the entries.
    """

    layout: DemandTables
    initial_age: Ints  # by pair; 0 without an initial copy
    no_cache_cost: float
    fixed_cost: float  # the part of it that no plan changes: all but the entries' fees

    @property
    def pairs(self) -> Records:
        return self.layout.pairs

    @property
    def entries(self) -> Records:
        return self.layout.entries

    @property
    def age_cost(self) -> Floats:
        return self.layout.age_cost

    @cached_property
    def group(self) -> Ints:
        """The number of each entry's group. The shared groups come first."""
        group: Ints = self.entries["group"]
        single = len(self.layout.groups) + np.cumsum(group == SINGLE_CELL) - 1
        return np.where(group == SINGLE_CELL, single, group).astype(np.int32)


def build_demand(problem: Problem) -> Demand:
    """Merge equal requests, and lay them out for the kernels."""
    arrays, requests = problem.arrays, _merged_requests(problem)
    initial_key = copy_key(problem, arrays.initial_cell, arrays.initial_content)
    copies = np.argsort(initial_key)
    age_cost, ageing, copy_ageing = _age_cost_runs(problem)

    items = np.empty(len(arrays.size), kernels.layout.ITEM)
    items["size"], items["ageing"] = arrays.size, ageing
    items["release"] = np.minimum(arrays.released(np.arange(len(items))), problem.slots)
    cells, terms = np.zeros(len(arrays.cell_names), kernels.layout.CELL), problem.limits_and_prices
    for limit, capacity in ("cache", terms.cache_capacity), ("backhaul", terms.backhaul_capacity):
        cells[limit] = compact(capacity).max(axis=1, initial=0) * (1 + CAPACITY_TOLERANCE)
    cells["content"] = -1
    areas = (
        np.require(part, np.int32, ["C", "W"]) for part in (arrays.area_start, arrays.area_cells)
    )
    copy_keys = initial_key[copies].astype(np.float64)
    source = requests, items, cells, *areas, copy_keys, copy_ageing[copies], problem.slots

    most_entries = int(np.diff(arrays.area_start)[requests["area"]].sum())
    layout = empty_tables(most_entries, min(len(items), most_entries), age_cost)
    unservable = np.empty(len(requests), np.bool_)
    lengths = kernels.layout.lay_out(kernels.layout.LayoutInput._make(source), layout, unservable)
    tables = layout.pairs, layout.entries, layout.groups, layout.members, layout.contents
    for table, length in zip(tables, lengths, strict=True):
        table.resize(length, refcheck=False)

    content, count = requests["content"], requests["count"]
    contents = np.arange(len(items), dtype=np.int32)
    fresh = staleness_cost(problem, contents, np.zeros_like(contents))
    fresh_cost = float(np.sum(np.bincount(content, count, len(items)) * fresh))
    fees = count * requests["fee"]
    initial_age = initial_ages(problem, layout.pairs["cell"], layout.pairs["content"])
    no_cache_cost, fixed_cost = (fresh_cost + float(f.sum()) for f in (fees, fees[unservable]))
    return Demand(layout, initial_age, no_cache_cost, fixed_cost)


def _merged_requests(problem: Problem) -> Records:
    arrays = problem.arrays
    key = arrays.request_deadline.astype(np.int64) * problem.slots + arrays.request_slot
    key = key * len(arrays.area_start) + arrays.request_area
    span = problem.slots**2 * len(arrays.area_start)
    if span * len(arrays.size) >= 2**63:
        key, span = np.unique(key, return_inverse=True)[1], len(key)
    key += arrays.request_content.astype(np.int64) * span
    order, key = _sorted(key, span * len(arrays.size))
    if not arrays.request_count.all():
        is_wanted = arrays.request_count[order] > 0
        order, key = order[is_wanted], key[is_wanted]
    is_first = run_starts(key)

    rows = order[is_first]
    requests = np.empty(len(rows), kernels.layout.REQUEST)
    requests["row"], requests["area"] = rows, arrays.request_area[rows]
    requests["content"] = content = arrays.request_content[rows]
    requests["arrival"] = arrays.request_slot[rows]
    requests["deadline"] = arrays.request_deadline[rows]
    requests["count"] = np.bincount(np.cumsum(is_first) - 1, arrays.request_count[order])
    requests["fee"] = cloud_prices(problem, rows) * arrays.size[content]
    return requests


def _sorted(key: Longs, stop: int) -> tuple[Longs, Longs]:
    """The order that sorts `key`, whose items are below `stop`, and the sorted items."""
    bits = len(key).bit_length()
    if stop << bits >= 2**63:
        order = np.argsort(key, kind="stable")
        return order, key[order]
    # Sorting numbers that end in their own positions is several times faster than `argsort`.
    packed = key << bits | np.arange(len(key))
    packed.sort()
    return packed & (1 << bits) - 1, packed >> bits


def _age_cost_runs(problem: Problem) -> tuple[Floats, Longs, Longs]:
    """The table `age_cost`, and where each content's and each initial copy's run starts in it.

    One run serves all copies with the same profile and the same age in slot 0.
    """
    arrays, slots, profiles = problem.arrays, problem.slots, list(problem.staleness.values())
    copies = arrays.profile[arrays.initial_content] + arrays.initial_age * np.int64(len(profiles))
    kinds, run = np.unique(copies, return_inverse=True)
    age, profile = np.divmod(np.append(np.arange(len(profiles)), kinds), len(profiles))
    age_cost = np.empty((len(age), slots))
    for number, staleness in enumerate(profiles):
        own = profile == number
        age_cost[own] = staleness.cost(age[own, None] + np.arange(slots)) - staleness.cost(0)
    return age_cost.ravel(), arrays.profile * np.int64(slots), (len(profiles) + run) * slots
