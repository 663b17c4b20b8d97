"""The best refresh times for one copy, knowing all its requests: a lot-sizing problem.

With requests at times t[0] <= t[1] <= ..., let best[j] be the least cost of the first j. Then

    best[j] = min over i < j, with t[j-1] - t[i] < longest age, of
              best[i] + fetch cost + weight * sum(t[k] - t[i] for k in i..j-1)

Once a later fetch i beats an earlier one it does so for good. So the fetches that may yet be the
best wait in a queue, each with the j at which it takes over, and the whole takes linear time.
"""

import math

import numpy as np

from cacheplan.base import Floats, Ints, Longs, Records, kernel, kernel_step

# `base` is the candidate's cost less the terms that depend on j: see `_cost`.
CANDIDATE = np.dtype(
    [("time", "f8"), ("base", "f8"), ("fetches", "i8"), ("start", "i8"), ("expiry", "i8")]
)
_ROUNDING = 16 * float(np.finfo(np.float64).eps)
_SHORT_QUEUE = 1024


@kernel_step
def _cost(candidate: Records, served: int, time_sum: float, weight: float) -> float:
    """Of the first `served` requests, whose times add up to `time_sum`."""
    return float(candidate.base + weight * (time_sum - served * candidate.time))


@kernel_step
def _takeover(earlier: Records, time: float, base: float, weight: float) -> int:
    """The least j at which a fetch at `time` is no dearer than `earlier`, or that has expired."""
    behind, gain = base - earlier.base, weight * (time - earlier.time)
    if behind <= 0:
        return 0
    return int(earlier.expiry) if behind >= gain * earlier.expiry else math.ceil(behind / gain)


@kernel_step
def _least_cost(
    times: Floats, held: float, fetch: float, weight: float, longest_age: float, queue: Records
) -> tuple[float, int]:
    """The cost, less a margin for rounding, and the fetches. A copy from `held` is at hand."""
    head = tail = reach = fetches = 0
    best = time_sum = 0.0
    is_live = times[0] - held < longest_age
    for row in range(-1 if is_live else 0, len(times)):
        moment = held if row < 0 else times[row]
        time = moment - times[0]
        while reach < len(times) and (reach <= row or times[reach] - moment < longest_age):
            reach += 1
        base = 0.0 if row < 0 else best + fetch - weight * (time_sum - row * time)
        takeover = 0
        while tail > head:
            takeover = _takeover(queue[tail - 1], time, base, weight)
            if takeover > queue[tail - 1].start:
                break
            tail -= 1
        if tail == head or takeover <= reach:
            new = queue[tail]
            new.time, new.base, new.start, new.expiry = time, base, takeover, reach + 1
            new.fetches = fetches + (row >= 0)
            tail += 1
        while tail > head + 1 and queue[head + 1].start <= row + 1:
            head += 1
        if head > max(_SHORT_QUEUE, tail - head):  # so that little of the queue is ever touched
            for place in range(tail - head):
                queue[place] = queue[head + place]
            head, tail = 0, tail - head
        time_sum += max(time, 0.0)
        best, fetches = _cost(queue[head], row + 1, time_sum, weight), queue[head].fetches
    largest = best + fetch + weight * len(times) * (times[-1] - (held if is_live else times[0]))
    return best - _ROUNDING * len(times) * largest, fetches


@kernel
def least_cost(
    times: Floats,
    bounds: Longs,
    pools: Records,
    settings: Records,
    price: float,
    by_size: bool,
    queue: Records,
) -> tuple[float, float]:
    """The least `price * traffic + age` over all pools, and that schedule's traffic.

    Pool p's requests are `times[bounds[p] : bounds[p + 1]]`.
    """
    cost = traffic = 0.0
    for number in range(len(pools)):
        own, pool = times[bounds[number] : bounds[number + 1]], pools[number]
        if len(own):
            weight, longest_age = (
                settings[pool.url_rule].weight,
                settings[pool.url_rule].longest_age,
            )
            each = pool.size if by_size else 1.0
            least, fetches = _least_cost(own, pool.held, price * each, weight, longest_age, queue)
            cost += least
            traffic += fetches * each
    return cost, traffic


@kernel
def note_last_requests(time: Floats, pair: Ints, pool_of_pair: Ints, pools: Records) -> None:
    for row in range(len(time)):
        pools[pool_of_pair[pair[row]]].held = time[row]


@kernel
def sort_times(time: Floats, pair: Ints, pool_of_pair: Ints, next_free: Longs, out: Floats) -> None:
    """A counting sort of the requests' times by pool."""
    for row in range(len(time)):
        pool = pool_of_pair[pair[row]]
        out[next_free[pool]] = time[row]
        next_free[pool] += 1
