"""All that a policy is shown of a problem. It is made of copies, and holds no later request."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from cacheplan.base import Floats, Ints
from cacheplan.model import LimitsAndPrices, Problem

NEVER = -1

Columns = TypeVar("Columns", bound=tuple[Any, ...])


class Requests(NamedTuple):
    """Requests that have arrived, one item a row of the problem's table."""

    content: Ints
    area: Ints  # its candidate cells are `catalog.areas[area]`
    slot: Ints
    deadline: Ints
    count: Floats  # type: ignore[assignment]
    age: Ints  # of the youngest copy that has served it so far, or `NEVER`
    saving: Floats  # what a fresh copy would still save each one of `count`

    def take(self, rows: Any) -> "Requests":
        return Requests._make([column[rows] for column in self])


class Held(NamedTuple):
    """The copies in the caches, one item a copy, in order of content and cell."""

    cell: Ints
    content: Ints
    age: Ints
    hits: Floats
    last_hit: Ints  # a slot, or `NEVER`

    def where(self, chosen: Any) -> Ints:
        """The chosen copies as rows of `(cell, content)`."""
        return np.column_stack([self.cell[chosen], self.content[chosen]])


class Catalog(NamedTuple):
    """The names and sizes, and the areas that have been seen, in order of first appearance."""

    cell_names: pl.Series
    content_names: pl.Series
    size: Floats
    areas: tuple[tuple[int, ...], ...]


class Site(NamedTuple):
    """Holds the catalog where a backtest has it, so that one policy can run in both."""

    catalog: Catalog


@dataclass(frozen=True, eq=False)
class View:
    """The caches and the waiting requests, once a slot's requests have arrived."""

    slot: int
    problem: Problem  # without its requests
    limits: LimitsAndPrices  # of this slot, by cell
    site: Site
    _held: Held
    _waiting: Requests

    def held(self) -> Held:
        """The copies that are kept unless the policy drops them."""
        return self._held

    def waiting(self) -> Requests:
        """The requests, new ones included, that a fetch in this slot could serve better."""
        return self._waiting


def joined(*parts: Columns) -> Columns:
    """Named tuples of arrays, as one whose arrays are those of the parts, end to end."""
    columns: list[Any] = list(zip(*parts, strict=True))
    return type(parts[0])(*map(np.concatenate, columns))
