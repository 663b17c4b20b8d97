"""What every method is given, and what it gives back."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import polars as pl

from cacheplan.base import Floats
from cacheplan.model import Evaluation, KnapsackCertificate, Problem, Stays


class Status(StrEnum):
    """Why a method stopped."""

    GAP_REACHED = "gap_reached"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"  # more work had stopped improving the plan and the bound
    FINISHED = "finished"  # a method with a fixed number of steps took them all
    INTERRUPTED = "interrupted"


class Clock:
    """The time limit, and whether the user has pressed Ctrl-C. Methods poll `expired`."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.interrupted = False
        self.restart()

    def restart(self) -> None:
        self._began = time.perf_counter()

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(0.0, self.limit - self.elapsed())

    def expired(self) -> bool:
        return self.remaining() <= 0

    def status(self) -> Status:
        """The status of a run that stops because the clock expired."""
        return Status.INTERRUPTED if self.interrupted else Status.TIME_LIMIT


class PartOf(Clock):
    """The next `seconds` of another clock, whose Ctrl-C it shares."""

    def __init__(self, whole: Clock, seconds: float) -> None:
        super().__init__(seconds)
        self._whole = whole

    def remaining(self) -> float:
        return min(super().remaining(), self._whole.remaining())


class Prices(NamedTuple):
    """Dual prices per unit of size, by cell and slot."""

    cache: Floats
    backhaul: Floats


class Certificate(NamedTuple):
    """A lower bound, and the multipliers that prove it together with a solution's prices."""

    bound: float
    multipliers: pl.DataFrame
    knapsacks: KnapsackCertificate | None = None  # if given, this is what proves `bound`


@dataclass(frozen=True)
class Options:
    """The limits, seed and warm start of one run."""

    clock: Clock
    gap: float = 0.001
    seed: int = 0
    threads: int = 1
    most_rounds: int | None = None  # of the default engine: a limit on work that needs no clock
    effort: float = 1.0  # scales the length of its rounds
    wants_proof: bool = True  # else the engine skips the certificate and the tighter bounds
    warm_stays: Stays | None = None  # each stay is sound; together they may exceed a capacity
    warm_prices: Prices | None = None
    warm_multipliers: pl.DataFrame | None = None
    report: Callable[[float | None, float | None], None] = field(default=lambda cost, bound: None)


class Solution(NamedTuple):
    """A method's plan, and whatever it proved."""

    stays: Stays
    status: Status
    lower_bound: float | None = None
    prices: Prices | None = None
    certificate: Certificate | None = None
    evaluation: Evaluation | None = None  # if the plan has passed the evaluator already


Method = Callable[[Problem, Options], Solution]
