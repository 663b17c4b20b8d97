"""What age costs: a staleness that grows with it, and URL rules that give contents their own."""

import math

import numpy as np
import polars as pl

from cacheplan.base import counted, format_cost, format_duration
from cacheplan.logs import Accounting
from cacheplan.model import Problem, Staleness
from cacheplan.scenario.options import Ageing, Growth
from cacheplan.scenario.site_config import slots_served
from cacheplan.scenario.url_rules import first_match, unused_rules

# In the paper, a miss of a content of size 1 costs 11 times the unit of staleness.
_STALENESS_UNITS_IN_A_MISS = 11


def with_ageing(
    problem: Problem, ageing: Ageing, usual_size: float, host: str | None, accounting: Accounting
) -> Problem:
    """`problem` with the staleness profiles that `ageing` asks for.

    The given problem has one profile, which holds only a maximum age.
    """
    if ageing == Ageing():
        return problem
    slot = problem.slot_seconds or 1.0
    cost, rate = _cost_and_rate(problem, ageing.growth, usual_size, accounting)
    usual_max_age = problem.staleness["default"].max_age

    def profile(weight: float, max_age: int | None) -> Staleness:
        if not (ageing.growth and weight):
            return Staleness("none", max_age=max_age)
        if ageing.growth.kind == "linear":
            return Staleness("linear", slope=weight * cost * rate, max_age=max_age)
        return Staleness("exp", scale=weight * cost, rate=rate, max_age=max_age)

    names = problem.arrays.content_names
    found = first_match(ageing.rules, names, host)
    for warning in unused_rules(ageing.rules, found, names, host):
        accounting.warn(warning)
    profiles, uncached = {}, []
    for number, rule in enumerate(ageing.rules):
        life = rule.longest_age if ageing.growth and rule.longest_age is not None else rule.ttl
        max_age = usual_max_age if life is None else slots_served(life, slot) - 1
        profiles[f"rule{number + 1}"] = profile(rule.weight, max_age and max(max_age, 0))
        if max_age is not None and max_age < 0 and (found == number).any():
            uncached.append(number)
            accounting.warn(
                f"the rule {rule.pattern!r} allows less than a slot of {format_duration(slot)}, so "
                "its contents are never fetched" + ("; give a shorter --slot" if life else "")
            )
    if not ageing.growth and any(r.weight != 1 or r.longest_age for r in ageing.rules):
        accounting.assume("Age costs nothing, so only the rules' ttl counts (--staleness).")
    profiles["default"] = profile(1, usual_max_age)

    # No profile forbids serving a fresh copy, so such contents are released after the horizon.
    released = problem.arrays.released(np.arange(len(found)))
    contents = problem.contents.with_columns(
        staleness=pl.Series(list(profiles)).gather(found),
        release_slot=np.where(np.isin(found, uncached), problem.slots, released),
    )
    return problem.replace(staleness=profiles, contents=contents)


def _cost_and_rate(
    problem: Problem, growth: Growth | None, usual_size: float, accounting: Accounting
) -> tuple[float, float]:
    """The cost of `growth`, and how many of its periods a slot lasts."""
    slot = problem.slot_seconds or 1.0
    if growth is None:
        return 0.0, 0.0
    if growth.cost is not None and growth.seconds:
        return growth.cost, slot / growth.seconds
    cost = float(f"{problem.cloud_price * usual_size / _STALENESS_UNITS_IN_A_MISS:.3g}")
    units = _STALENESS_UNITS_IN_A_MISS
    slots = units if growth.kind == "linear" else math.log(units + 1)
    formula = "age" if growth.kind == "linear" else "e^age"
    accounting.assume(
        f"A request pays {format_cost(cost)} * {formula}, with the age in slots: after "
        f"{counted(slots, 'slot')}, a copy of a usual size is as dear as a miss (--staleness)."
    )
    return cost, 1.0
