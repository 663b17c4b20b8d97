"""Put the waiting requests and sampled later ones together, as the kernels take them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cacheplan.base import Floats, Ints, Longs, pair_keys, run_starts, split_keys
from cacheplan.model import Arrays, Problem, cloud_prices, pack_areas, staleness_cost, with_arrays
from cacheplan.online.demand import DemandModel
from cacheplan.online.kernels.lookahead import ENTRY, PAIR, Futures
from cacheplan.online.view import View, joined

# As many futures are drawn as make about `_ENTRIES` entries, within these limits.
_ENTRIES, _FEWEST_FUTURES, _MOST_FUTURES = 260_000, 2, 32
_LONGEST_TAIL = 12  # slots past the last step, for which a copy is given credit


class Outlook(NamedTuple):
    """The sampled futures, and the cell and content of each of their pairs."""

    futures: Futures
    number: int  # of futures
    cell: Ints
    content: Ints


class _Rows(NamedTuple):
    """Requests of all the futures. Times are in steps from the present slot."""

    future: Longs
    content: Ints
    area: Ints
    arrival: Ints
    deadline: Ints
    weight: Floats  # the count
    saving: Floats


def build_outlook(view: View, demand: DemandModel, steps: int, rng: np.random.Generator) -> Outlook:
    """Draw futures of `steps` slots, the present one included. Later deadlines are cut short."""
    cells, areas = len(view.problem.arrays.cell_names), view.site.catalog.areas
    # Area `len(areas) + cell` is that cell alone.
    area_start, area_cells = pack_areas([*areas, *((cell,) for cell in range(cells))])
    arrays = replace(view.problem.arrays, area_start=area_start, area_cells=area_cells)
    problem, waiting = with_arrays(view.problem, arrays), view.waiting()

    width = np.diff(area_start)[waiting.area].mean() if len(waiting.area) else 1
    entries = width * (len(waiting.area) + (steps - 1) * demand.rows_per_slot)
    number = int(np.clip(_ENTRIES / max(entries, 1), _FEWEST_FUTURES, _MOST_FUTURES))
    sampled = _sampled(problem, view.slot, demand, steps, number, rng)
    now, deadline = np.zeros_like(waiting.slot), waiting.deadline - view.slot
    known = waiting.content, waiting.area, now, deadline, waiting.count, waiting.saving
    tail = _tail(problem, view, sampled, steps, number)
    parts = _in_every_future(known, number), sampled, _in_every_future(tail, number)
    rows = joined(*parts)
    return _laid_out(problem, view, rows, steps, number)


def _sampled(
    problem: Problem,
    slot: int,
    demand: DemandModel,
    steps: int,
    number: int,
    rng: np.random.Generator,
) -> _Rows:
    sample = demand.draw(number * (steps - 1), rng)
    rows = len(sample.content)
    # Multiples of an irrational number spread each content's requests evenly over the steps.
    share = (rng.random() + np.arange(rows) * 2**0.5) % 1
    arrival = (1 + share * (steps - 1)).astype(np.int32)
    deadline = np.minimum(arrival + sample.slack, problem.slots - 1 - slot)
    arrays = replace(
        problem.arrays,
        request_area=sample.area,
        request_slot=slot + arrival,
        request_deadline=slot + deadline,
    )
    fee = cloud_prices(with_arrays(problem, arrays)) * arrays.size[sample.content]
    future = rng.integers(0, number, rows)
    return _Rows(future, sample.content, sample.area, arrival, deadline, sample.count, fee)


def _tail(
    problem: Problem, view: View, sampled: _Rows, steps: int, number: int
) -> tuple[Ints | Floats, ...]:
    """The mean demand after the last step, as one request in that step for each pair in play.

    It gives a value to copies that age slowly, and may need many slots to pay for their fetch.
    """
    arrays, waiting, held = problem.arrays, view.waiting(), view.held()
    ages = np.arange(steps, min(steps + _LONGEST_TAIL, problem.slots - view.slot))
    first_excess = _excess(problem, sampled.content, np.full(len(sampled.content), steps))
    lasting = np.flatnonzero((first_excess < sampled.saving) & (len(ages) > 0))
    row, keys = _pairs_of(arrays, sampled.area[lasting], sampled.content[lasting])
    row = lasting[row]
    in_play = _pairs_of(arrays, waiting.area, waiting.content)[1], pair_keys(*held[:2])
    wanted = np.isin(keys, np.concatenate(in_play))
    row, (keys, pair) = row[wanted], np.unique(keys[wanted], return_inverse=True)

    share = sampled.weight[row] / np.diff(arrays.area_start)[sampled.area[row]]
    total = np.bincount(pair, share)
    fee = np.bincount(pair, share * sampled.saving[row]) / total
    cell, content = split_keys(keys)
    slots = np.zeros(len(fee))  # each counts for the share of the fee that the copy still saves
    for age in ages:
        slots += (1 - _excess(problem, content, np.full(len(fee), age)) / fee).clip(0)
    last = np.full(len(cell), steps - 1, np.int32)
    area = len(view.site.catalog.areas) + cell
    return content, area, last, last, slots * total / max(number * (steps - 1), 1), fee


def _in_every_future(columns: tuple[Ints | Floats, ...], number: int) -> _Rows:
    future = np.tile(np.arange(number), len(columns[0]))
    return _Rows._make([future, *(np.repeat(column, number) for column in columns)])


def _laid_out(problem: Problem, view: View, rows: _Rows, steps: int, number: int) -> Outlook:
    arrays = problem.arrays
    key = (rows.content.astype(np.int64) * number + rows.future) * steps + rows.arrival
    order = np.argsort(key, kind="stable")
    request, cell = arrays.candidates(rows.area[order])
    first_offer = np.append(np.flatnonzero(run_starts(request)), len(request))
    offer = np.argsort(cell.astype(np.int16), kind="stable")
    request, cell = request[offer], cell[offer]
    row = order[request]
    entries = np.empty(len(row), ENTRY)
    entries["count"], entries["saving"] = rows.weight[row], rows.saving[row]
    entries["arrival"] = rows.arrival[row]
    entries["deadline"] = np.minimum(rows.deadline, steps - 1)[row]
    entries["offer"] = offer
    entries["first_offer"], entries["end_offer"] = first_offer[request], first_offer[request + 1]

    content = rows.content[row]
    run_start = np.flatnonzero(run_starts(cell, content, rows.future[row]))
    first_run = np.flatnonzero(run_starts(cell[run_start], content[run_start]))
    cell, content = cell[run_start[first_run]], content[run_start[first_run]]
    pairs = np.empty(len(cell), PAIR)
    pairs["size"], pairs["profile"] = arrays.size[content], arrays.profile[content]
    pairs["release"] = arrays.released(content) - view.slot
    pairs["first_run"], pairs["end_run"] = first_run, np.append(first_run, len(run_start))[1:]

    ages = np.arange(steps)
    excess = [profile.cost(ages) - profile.cost(0) for profile in problem.staleness.values()]
    futures = Futures(
        pairs=pairs,
        run_start=np.append(run_start, len(entries)),
        entries=entries,
        excess=np.array([*excess, np.full(steps, np.inf)]),
        kept_excess=_kept_excess(view, pair_keys(cell, content), steps),
        offers=np.full(len(entries), np.inf),
        routes=np.zeros((len(run_start), steps + 2, 2), np.int8),
        worth=np.zeros(len(entries)),
        onward=np.zeros(steps + 1),
    )
    return Outlook(futures, number, cell, content)


def _kept_excess(view: View, keys: Longs, steps: int) -> Floats:
    held = view.held()
    _, pair, copy = np.intersect1d(keys, pair_keys(held.cell, held.content), True, True)
    excess = np.full((len(keys), steps), np.inf)
    for step in range(steps):
        excess[pair, step] = _excess(view.problem, held.content[copy], held.age[copy] + step)
    return excess


def _excess(problem: Problem, content: Ints, age: Ints | Longs) -> Floats:
    """The staleness above that of a fresh copy."""
    fresh = staleness_cost(problem, content, np.zeros_like(age))
    return staleness_cost(problem, content, age) - fresh


def _pairs_of(arrays: Arrays, area: Ints, content: Ints) -> tuple[Longs, Longs]:
    """One item for each candidate cell of each request: the request, and the pair's key."""
    request, cell = arrays.candidates(area)
    return request, pair_keys(cell, content[request])
