"""A plan's figures as text, for `solve` and `check`."""

from typing import TYPE_CHECKING

from cacheplan.base import counted, format_cost, format_duration, format_share
from cacheplan.cli.common import print_table

if TYPE_CHECKING:
    import polars as pl

    from cacheplan.model import Evaluation, Problem


Row = tuple[str, str, str]
_MOST_CELLS_NAMED = 3


def print_plan_summary(
    problem: "Problem",
    evaluation: "Evaluation",
    bound: list[Row],
    prices: "pl.DataFrame | None" = None,
) -> None:
    """Print a plan's costs, hits and use of the limits. The rows `bound` go under the costs."""
    rows = [
        *_costs(evaluation),
        *bound,
        ("", "", ""),
        *_service(problem, evaluation),
        ("", "", ""),
        *_limits(problem, evaluation, prices),
    ]
    print_table(rows, "<><")


def _costs(evaluation: "Evaluation") -> list[Row]:
    saving = evaluation.saving
    against = f"no caching, which costs {format_cost(evaluation.no_cache_cost)}"
    if evaluation.cost == evaluation.no_cache_cost:
        against = "the same as no caching"
    elif saving is None:
        against = f"more than {against}"
    else:
        against = f"{format_share(abs(saving))} {'less' if saving >= 0 else 'more'} than {against}"
    return [
        ("Cost", format_cost(evaluation.cost), against),
        ("  staleness", format_cost(evaluation.staleness), "for the age of what is served"),
        ("  download", format_cost(evaluation.download), "for requests left to the cloud"),
        ("  update", format_cost(evaluation.update), "for fetches into caches"),
    ]


def _service(problem: "Problem", evaluation: "Evaluation") -> list[Row]:
    if not evaluation.requests:
        return [("Hit ratio", "-", "there are no requests")]
    by_size = format_share(evaluation.size_hit_ratio)
    rows = [("Hit ratio", format_share(evaluation.hit_ratio), f"by request, {by_size} by size")]
    if (age := evaluation.mean_age) is not None:
        clock = f" ({format_duration(age * problem.slot_seconds)})" if problem.slot_seconds else ""
        rows.append(("Mean age", f"{age:.2f}", f"slots{clock}, over the hits"))
    return rows


def _limits(
    problem: "Problem", evaluation: "Evaluation", prices: "pl.DataFrame | None"
) -> list[Row]:
    from cacheplan.model import LIMITS, NEARLY_FULL, limit_use

    # Without prices, the load is all that shows.
    state = f"{NEARLY_FULL:.0%} full" if prices is None else "binds"
    rows = []
    for limit in LIMITS:
        use = limit_use(evaluation, limit, prices)
        verdict = f"never {state}"
        if use.binds.any():
            slots = zip(problem.arrays.cell_names, use.binds.sum(axis=1).tolist(), strict=True)
            verdict = f"{state} {_where(dict(slots), problem.slots)}"
        mean = "no capacity" if use.peak_use is None else f"used, {use.peak_use:.0%} at the peak"
        rows.append((limit.capitalize(), format_share(use.mean_use), f"{mean}; {verdict}"))
        largest = getattr(evaluation, f"{limit}_capacity").max(initial=0)
        if too_large := int((problem.arrays.size > largest).sum()):
            rows.append(("", "", f"{counted(too_large, 'content')} too large for every {limit}"))
    return rows


def _where(binding_slots: dict[str, int], slots: int) -> str:
    cells = sorted(filter(binding_slots.get, binding_slots), key=lambda cell: -binding_slots[cell])
    worst = f"{cells[0]} ({binding_slots[cells[0]]:,} of {counted(slots, 'slot')})"
    if len(cells) > _MOST_CELLS_NAMED:
        return f"in {len(cells):,} of {len(binding_slots):,} cells, most in {worst}"
    return "in " + ", ".join([worst, *(f"{cell} ({binding_slots[cell]:,})" for cell in cells[1:])])
