"""What a solve returns, and which capacities hold its plan back."""

from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cacheplan.base import UNLIMITED, Flags, fork_guarded
from cacheplan.model.evaluation import Evaluation
from cacheplan.model.fingerprint import fingerprint_of
from cacheplan.model.problem import Problem
from cacheplan.tables import Table, positions_in

NEARLY_FULL = 0.95
# An ascent that stops early leaves specks of price, this small beside the slot's other price.
_PRICE_NOISE = 1e-3
LIMITS = ("cache", "backhaul")


class LimitUse(NamedTuple):
    """How a plan uses one kind of capacity, cache or backhaul."""

    binds: Flags  # by cell, then slot
    mean_use: float | None  # shares of the capacity; None where there is none
    peak_use: float | None
    has_closed_slots: bool  # with no capacity

    @property
    def binding_share(self) -> float:
        """The share of all cells and slots in which the limit binds."""
        return float(self.binds.sum() / max(self.binds.size, 1))


def limit_use(evaluation: Evaluation, limit: str, prices: pl.DataFrame | None = None) -> LimitUse:
    """Measure the use of a limit. It binds where it is nearly full, or has a dual price.

    The price catches what the load hides: a cache of 3 is full with one content of size 2. A slot
    that the calendar closes does not bind, since no purchase would open it.
    """
    load, capacity = (getattr(evaluation, f"{limit}_{part}") for part in ("load", "capacity"))
    binds = load >= NEARLY_FULL * capacity
    if prices is not None:
        noise = _PRICE_NOISE * (pl.col("cache_price") + pl.col("backhaul_price"))
        priced = prices.filter(pl.col(f"{limit}_price") > noise)
        _mark_priced(binds, priced, evaluation.cells["cell"])
    present = capacity > 0
    binds &= present | ~present.any(axis=1, keepdims=True)
    if not present.any():
        return LimitUse(binds, None, None, True)
    limited = np.broadcast_to(capacity < UNLIMITED, load.shape)
    capacity = np.broadcast_to(capacity, load.shape)
    offered = capacity.sum(where=limited)
    mean = load.sum(where=limited) / offered if offered else 0.0
    peak = np.divide(load, capacity, out=np.zeros_like(load), where=present & limited).max()
    return LimitUse(binds, float(mean), float(peak), not present.all())


def _mark_priced(binds: Flags, priced: pl.DataFrame, cell_names: pl.Series) -> None:
    cell, slot = positions_in(priced["cell"], cell_names), priced["slot"].to_numpy()
    known = (cell >= 0) & (slot < binds.shape[1])
    binds[cell[known], slot[known]] = True


FORMAT = 1
PRICE_COLUMNS = ("cell", "slot", "cache_price", "backhaul_price")
MULTIPLIER_COLUMNS = ("content", "slot", "deadline", "cells", "multiplier")
KNAPSACK_PRICE_COLUMNS = ("cell", "content", "slot", "hold_price", "fetch_price")


def relative_gap(cost: float, lower_bound: float | None) -> float | None:
    """`(cost - lower_bound) / lower_bound`; None without a bound, or above a bound of zero."""
    if lower_bound is None:
        return None
    if cost <= lower_bound:
        return 0.0
    return (cost - lower_bound) / lower_bound if lower_bound > 0 else None


class WarmStart(NamedTuple):
    """What a solve can start from, when the result of another problem is all there is."""

    plan: Table
    prices: pl.DataFrame | None
    multipliers: pl.DataFrame | None


class KnapsackCertificate(NamedTuple):
    """The prices and multipliers that prove the bound of the Lagrangian decomposition."""

    prices: pl.DataFrame  # cell, content, slot, hold_price, fetch_price
    multipliers: pl.DataFrame  # content, slot, deadline, cells, multiplier


class Claim(NamedTuple):
    """What a result says of its bound, as the fields of `Result`."""

    lower_bound: float | None = None
    bound_from_search: float | None = None
    prices: pl.DataFrame | None = None
    multipliers: pl.DataFrame | None = None
    knapsack_certificate: KnapsackCertificate | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A valid plan, its cost, and how far from the best possible plan it can be.

    `solve` and `read_result` return one. Its tables are Polars data frames.

    Attributes:
        plan: A table of `cell, content, fetch_slot, last_slot`. In each row, a cell fetches a
            content in `fetch_slot`, and holds that copy through `last_slot`.
        cost: The total cost of the plan.
        lower_bound: A cost that no plan can go below, or None if the method proves none.
        gap: `(cost - lower_bound) / lower_bound`. It is None without a bound, or for a positive
            cost over a bound of 0.
        status: Why the search ended: `"gap_reached"`, `"time_limit"`, `"stalled"`, `"finished"`
            or `"interrupted"`.
        method: The name of the method that made the plan.
        seconds: How long the search took, without start-up and reading files.
        evaluation: The parts of the cost and the hit ratios, as an `Evaluation`.
        loads: The size held and the size fetched beside the capacities, for each cell and slot.
        prices: A table of `cell, slot, cache_price, backhaul_price`, or None. Each estimates what
            one more unit of that capacity would save.
        multipliers: A table of `content, slot, deadline, cells, multiplier`, or None. With
            `prices`, it is the certificate from which `check_bound` recomputes the bound.
        knapsack_certificate: The certificate's second part, or None. It has two more tables,
            `prices` and `multipliers`.
        bound_from_search: The part of `lower_bound` that the certificate does not prove, or None
            if there is no certificate.

    Example:
        >>> result = cacheplan.solve(cacheplan.generate("paper3", requests=50))
        >>> result.lower_bound <= result.cost < result.evaluation.no_cache_cost
        True
        >>> result.plan.columns
        ['cell', 'content', 'fetch_slot', 'last_slot']
    """

    network: Problem  # not public: the problem, without its requests if a cluster solved it
    method: str
    status: str
    plan: pl.DataFrame
    evaluation: Evaluation
    lower_bound: float | None
    seconds: float
    prices: pl.DataFrame | None
    multipliers: pl.DataFrame | None = None
    bound_from_search: float | None = None
    knapsack_certificate: KnapsackCertificate | None = None

    @property
    def cost(self) -> float:
        """The total cost of the plan."""
        return self.evaluation.cost

    @property
    def gap(self) -> float | None:
        """How far the cost may be above the best possible, as a share of the lower bound."""
        return relative_gap(self.cost, self.lower_bound)

    @property
    def loads(self) -> pl.DataFrame:
        """The size held and the size fetched, beside the capacities: a row a cell and slot."""
        return self.evaluation.loads

    @fork_guarded
    def summary(self) -> dict[str, Any]:
        """Gather the result's figures in a dict.

        Returns:
            What `write_result` stores as `summary.json`: the costs, the bound, the hit ratios, and
            how often each capacity holds the plan back. Shares are fractions.

        Example:
            >>> result = cacheplan.solve(cacheplan.generate("paper3", requests=50))
            >>> result.summary()["status"]
            'gap_reached'
        """
        evaluation, network = self.evaluation, self.network
        return {
            "format": FORMAT,
            "method": self.method,
            "status": self.status,
            "cost": self.cost,
            "staleness": evaluation.staleness,
            "download": evaluation.download,
            "update": evaluation.update,
            "lower_bound": self.lower_bound,
            "bound_from_search": self.bound_from_search,
            "has_knapsack_certificate": self.knapsack_certificate is not None,
            "gap": self.gap,
            "seconds": self.seconds,
            "hit_ratio": evaluation.hit_ratio,
            "size_hit_ratio": evaluation.size_hit_ratio,
            "mean_age": evaluation.mean_age,
            "no_cache_cost": evaluation.no_cache_cost,
            **{
                f"{limit}_binding": limit_use(evaluation, limit, self.prices).binding_share
                for limit in LIMITS
            },
            "slots": network.slots,
            "slot_seconds": network.slot_seconds,
            "start": network.start and network.start.isoformat(),
            "problem": fingerprint_of(network, evaluation.request_checksum),
        }

    def __repr__(self) -> str:
        gap = "no bound" if self.gap is None else f"gap {self.gap:.3%}"
        return f"<Result: {self.method}, cost {self.cost:,.8g}, {gap}, {self.status}>"

    def _repr_html_(self) -> str:
        figures = {**self.summary(), "saving": self.evaluation.saving}
        del figures["has_knapsack_certificate"]
        rows = "".join(
            f"<tr><th>{key.replace('_', ' ')}</th><td>{escape(_shown(key, value))}</td></tr>"
            for key, value in figures.items()
            if key not in ("format", "slots", "slot_seconds", "start", "problem")
        )
        frames = "plan", "loads", "prices", "multipliers"
        tables = ", ".join(name for name in frames if getattr(self, name) is not None)
        return f"<table>{rows}</table><p>{len(self.plan):,} stays. Data frames: {tables}.</p>"


def _shown(key: str, value: str | float | None) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    if key.endswith(("gap", "ratio", "binding", "saving")):
        return f"{value:.2%}"
    return f"{value:,.0f}" if value >= 1e5 else f"{value:,.6g}"
