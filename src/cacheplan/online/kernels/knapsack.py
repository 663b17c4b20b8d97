"""A 0-1 knapsack by depth-first branch and bound, with a limit on its work."""

from cacheplan.base import INTEGER, REAL, Flags, Floats, typed_kernel, vector


@typed_kernel(vector("f8"), vector("f8"), REAL, INTEGER, vector("?"), vector("?"))
def pack(
    value: Floats, size: Floats, room: float, most_steps: int, taken: Flags, best: Flags
) -> None:
    """Mark in `best` the most valuable items that fit. They come by falling value per size.

    The first set that it tries is the greedy one. `taken` is scratch.
    """
    count, item, steps = len(value), 0, 0
    gained, best_gain, left = 0.0, -1.0, room
    while True:
        # The bound: whole items while they fit, and then a part of the next.
        bound, free, last = gained, left, item
        while last < count and size[last] <= free:
            bound, free, last = bound + value[last], free - size[last], last + 1
        steps += 1 + last - item
        if last < count:
            bound += value[last] * free / size[last]
        if bound > best_gain * (1 + 1e-9):
            for whole in range(item, last):
                taken[whole] = True
                gained += value[whole]
            left, item = free, last
            if item < count:
                taken[item] = False
                item += 1
                continue
            best_gain = gained
            for each in range(count):
                best[each] = taken[each]
        item -= 1
        while item >= 0 and not taken[item]:
            item, steps = item - 1, steps + 1
        if item < 0 or steps > most_steps:
            return
        taken[item] = False
        gained, left, item = gained - value[item], left + size[item], item + 1
