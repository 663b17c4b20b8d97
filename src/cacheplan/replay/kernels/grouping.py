"""Sort a trace's requests into pairs and pools, in linear time."""

from cacheplan.base import Ints, Longs, Records, kernel


@kernel
def sort_rows(key: Ints, next_free: Longs, rows: Ints) -> None:
    """A stable counting sort. `next_free` starts as each key's first place."""
    for row in range(len(key)):
        rows[next_free[key[row]]] = row
        next_free[key[row]] += 1


@kernel
def number_pairs(rows: Ints, stops: Longs, area: Ints, latest: Ints, pair: Ints) -> int:
    """Number each request's pair, and return how many pairs there are.

    `rows` and `stops` are from a sort by content. `latest` is by area, and starts at -1.
    """
    count = first = 0
    for stop in stops:
        own = count
        for row in rows[first:stop]:
            if latest[area[row]] < own:
                latest[area[row]] = count
                count += 1
            pair[row] = latest[area[row]]
        first = stop
    return count


@kernel
def pool_copies(pairs: Records, candidates: Ints, pool: Ints) -> None:
    """Join the copies that share a request. `pool` starts as each copy's own number."""
    for number in range(len(pairs) - 1):
        for place in range(pairs[number].first + 1, pairs[number + 1].first):
            one, other = candidates[place - 1], candidates[place]
            while pool[one] != one:
                pool[one] = pool[pool[one]]
                one = pool[one]
            while pool[other] != other:
                pool[other] = pool[pool[other]]
                other = pool[other]
            pool[max(one, other)] = min(one, other)
    for copy in range(len(pool)):
        pool[copy] = pool[pool[copy]]
