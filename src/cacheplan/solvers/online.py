"""The methods that do not know the future: a policy is taken through the problem slot by slot."""

from cacheplan.base import InputError, counted, warn_of_input
from cacheplan.model import Problem
from cacheplan.online import Episode, Orders, Policy
from cacheplan.solvers.interface import Options, Solution, Status

ONLINE_METHODS = ("online", "lru")


def policy_for(method: str | Policy, seed: int) -> Policy:
    """A user's policy as it is, or a new one for a built-in method."""
    if isinstance(method, Policy):
        return method
    if method == "lru":
        return Policy()
    from cacheplan.online import Planner

    return Planner(seed)


def run_policy(policy: Policy, problem: Problem, options: Options) -> Solution:
    """The clock never changes a decision. It can only end the plan before the last slot."""
    episode, status = Episode(problem), Status.FINISHED
    for slot in range(problem.slots):
        if options.clock.expired():
            status = options.clock.status()
            if status == Status.TIME_LIMIT:
                warn_of_input(
                    f"time ran out after {slot:,} of {counted(problem.slots, 'slot')}, and the "
                    "caches are empty in the rest; raise the time limit for the policy's true cost"
                )
            break
        arrived, view = episode.begin_slot(), episode.view()
        policy.observe(arrived, view)
        orders = policy.decide(view)
        if not isinstance(orders, Orders):
            raise InputError(
                f"{type(policy).__name__}.decide returned a {type(orders).__name__}; "
                "return cacheplan.Orders(fetch=..., expire=...)"
            )
        episode.end_slot(orders, policy.eviction)
        options.report(None, None)
    if episode.skipped_fetches:
        warn_of_input(
            f"{type(policy).__name__}: skipped {episode.skipped_fetches:,} of its fetches, which "
            "did not fit the backhaul or the cache, or came before the content's release"
        )
    return Solution(episode.stays(), status)
