"""The methods that do not know the future: a policy is taken through the problem slot by slot."""

from typing import TYPE_CHECKING

from cacheplan.base import InputError, counted, warn_of_input
from cacheplan.online import Orders, Policy, checked_pairs
from cacheplan.solvers.interface import Method, Options, Solution, Status

if TYPE_CHECKING:
    from cacheplan.online import Episode

ONLINE_METHODS = ("online", "lru")


def load_policy(method: str | Policy, seed: int) -> Method:
    """The function that runs an online method, whose kernels are loaded here, off the clock."""
    from cacheplan.online import Episode

    if method == "online":
        from cacheplan.online import Planner

        method = Planner(seed)
    policy = method if isinstance(method, Policy) else Policy()
    return lambda problem, options: _run(policy, Episode(problem), problem.slots, options)


def _run(policy: Policy, episode: "Episode", slots: int, options: Options) -> Solution:
    """The clock never changes a decision. It can only end the plan before the last slot."""
    status, grid = Status.FINISHED, (len(episode.arrays.cell_names), len(episode.arrays.size))
    for slot in range(slots):
        if options.clock.expired():
            status = options.clock.status()
            if status == Status.TIME_LIMIT:
                warn_of_input(
                    f"time ran out after {slot:,} of {counted(slots, 'slot')}, and the "
                    "caches are empty in the rest; raise the time limit for the policy's true cost"
                )
            break
        episode.begin_slot()
        view = episode.view()
        policy.observe(episode.arrived(), view)
        orders = policy.decide(view)
        if not isinstance(orders, Orders):
            raise InputError(
                f"{type(policy).__name__}.decide returned a {type(orders).__name__}; "
                "return cacheplan.Orders(fetch=..., expire=...)"
            )
        fetch, drop = (episode.keys(*checked_pairs(rows, *grid).T) for rows in orders)
        episode.end_slot(fetch, drop, policy.eviction)
        options.report(None, None)
    if episode.skipped_fetches:
        warn_of_input(
            f"{type(policy).__name__}: skipped {episode.skipped_fetches:,} of its fetches, which "
            "did not fit the backhaul or the cache, or came before the content's release"
        )
    return Solution(episode.stays(), status)
