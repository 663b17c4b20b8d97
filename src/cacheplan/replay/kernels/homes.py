"""Which of a request's candidate cells stores a miss."""

from typing import Any

import numpy as np

from cacheplan.base import Longs


def cell_salts(cells: int) -> Longs:
    return np.random.default_rng(0).integers(2**32, size=cells) | 1


def home_rank(content: Any, salt: Any) -> Any:
    """The highest wins. This is rendezvous hashing, so overlapping areas tend to agree."""
    return (content + 1) * salt & 0xFFFF_FFFF
