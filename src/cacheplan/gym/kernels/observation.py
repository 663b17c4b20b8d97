"""Spread an episode's copies and waiting requests over grids of cells and contents."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cacheplan.base import INTEGER, Floats, Ints, Records, cube, matrix, typed_kernel, vector
from cacheplan.online import COPY, HELD, REQUEST

LARGEST = float(np.finfo(np.float32).max)


@typed_kernel(
    *(vector(COPY), vector(REQUEST), vector("i4"), vector("i4"), INTEGER),
    *(matrix("f4"), cube("f4"), cube("f4"), matrix("f8")),
)
def fill_grids(
    copies: Records,
    requests: Records,
    area_start: Ints,
    area_cells: Ints,
    slot: int,
    age: NDArray[Any],
    waiting: NDArray[Any],
    saving: NDArray[Any],
    total_saving: Floats,
) -> None:
    """Write the ages, and add up the requests by the slots to their deadline, cell and content."""
    for copy in copies:
        if copy.last_slot == HELD:
            age[copy.cell, copy.content] = slot - copy.fetch_slot
    for request in requests:
        due, saved = min(request.deadline - slot, len(waiting) - 1), request.count * request.saving
        for place in range(area_start[request.area], area_start[request.area + 1]):
            at = due, area_cells[place], request.content
            waiting[at] = min(waiting[at] + request.count, LARGEST)
            saving[at] = min(saving[at] + saved, LARGEST)
            total_saving[area_cells[place], request.content] += saved
