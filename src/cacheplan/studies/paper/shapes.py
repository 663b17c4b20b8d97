"""The shape of a synthetic problem: the options of `generate`, and their presets."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Annotated

from cacheplan.base import (
    MAX_CELLS,
    MAX_NUMBER,
    MAX_ROWS,
    MAX_SLOTS,
    InputError,
    Option,
    checked_number,
    checked_whole_number,
    did_you_mean,
    parse_options,
    parse_share,
)

_MOST_CONTENTS = 10_000_000


def _parse_number(given: object, flag: str) -> object:
    """Text becomes a number. `Shape` checks the range."""
    if not isinstance(given, str):
        return given
    for kind in (int, float):
        with suppress(ValueError):
            return kind(given)
    raise InputError(f"{flag} is {given!r}; write a number")


def _parse_ratio(given: object, flag: str) -> object:
    if not isinstance(given, str):
        return given
    triples, colon, pairs = given.partition(":")
    try:
        parts = float(triples), float(pairs if colon else 1)
    except ValueError:
        parts = math.nan, math.nan
    if not (all(0 <= part < math.inf for part in parts) and any(parts)):
        raise InputError(f"{flag} is {given!r}; write a ratio such as 3:1, or a number")
    return parts[0] / parts[1] if parts[1] else MAX_NUMBER


def _option(metavar: str, text: str) -> Option:
    parsers: dict[str, Callable[..., object]] = {"SHARE": parse_share, "RATIO": _parse_ratio}
    return Option("Changes to the preset", metavar, text, parsers.get(metavar, _parse_number))


@dataclass(frozen=True)
class Shape:
    """Everything about a synthetic problem but its seed."""

    cells: Annotated[int, _option("N", "Cells, on a hexagonal grid.")]
    contents: Annotated[int, _option("N", "Contents.")]
    requests: Annotated[int, _option("N", "Requests.")]
    slots: Annotated[int, _option("N", "Time slots.")] = 12
    cache: Annotated[
        float, _option("SHARE", "Each cell's cache, as a share of all contents' size.")
    ] = 0.5
    backhaul: Annotated[
        float, _option("SHARE", "Each cell's backhaul in a slot, as a share of the same.")
    ] = 0.3
    multi_cell: Annotated[
        float, _option("SHARE", "The share of requests with two or three candidate cells.")
    ] = 0.4
    triple_ratio: Annotated[
        float, _option("RATIO", "Requests with three candidates to those with two, as 1:3.")
    ] = 1.0
    slack: Annotated[int, _option("N", "A deadline is 0 to N slots after the request.")] = 2
    zipf: Annotated[
        float | None, _option("EXPONENT", "Zipf popularity, in place of the paper's binomial.")
    ] = None
    size_tail: Annotated[
        float | None, _option("EXPONENT", "Pareto sizes from 1 up, in place of 1 to 10.")
    ] = None

    def __post_init__(self) -> None:
        for name, least, most in (
            ("cells", 1, MAX_CELLS),
            ("contents", 1, _MOST_CONTENTS),
            ("requests", 0, MAX_ROWS),
            ("slots", 1, MAX_SLOTS),
            ("slack", 0, MAX_SLOTS),
        ):
            whole = checked_whole_number(name, getattr(self, name), least, most)
            object.__setattr__(self, name, whole)
        for name in ("cache", "backhaul", "multi_cell", "triple_ratio", "zipf", "size_tail"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_number(name, getattr(self, name)))
        if self.multi_cell > 1:
            raise InputError(f"multi_cell is {self.multi_cell:.0%}; use a share from 0% to 100%")
        if self.size_tail == 0:
            raise InputError("size_tail is 0; use an exponent above 0, such as 1.2")


PRESETS = {
    "paper3": Shape(3, 100, 500),
    "paper7": Shape(7, 200, 5_000),
    "choked7": Shape(7, 200, 5_000, backhaul=0.05),
    "zipf7": Shape(7, 200, 5_000, cache=0.1, backhaul=0.04, zipf=0.8),
    "city": Shape(19, 2_000, 100_000, slots=24, cache=0.05, backhaul=0.02, zipf=0.8),
    "metro": Shape(61, 20_000, 1_000_000, slots=24, cache=0.02, backhaul=0.005, zipf=0.8),
    "nation": Shape(217, 100_000, 10_000_000, slots=24, cache=0.01, backhaul=0.002, zipf=0.8),
}


def shape_of(preset: str | Shape, changes: Mapping[str, object]) -> Shape:
    """A preset, with those of `changes` that are not None."""
    if not isinstance(preset, Shape) and str(preset) not in PRESETS:
        hint = did_you_mean(str(preset), PRESETS)
        raise InputError(f"unknown preset {preset!r}{hint}; use one of {', '.join(PRESETS)}")
    shape = preset if isinstance(preset, Shape) else PRESETS[preset]
    return parse_options(Shape, changes, **asdict(shape))
