"""How long a server must keep its copies for a policy."""

from cacheplan.base import MAX_SECONDS
from cacheplan.policies import PolicyFile


def longest_life(policy: PolicyFile) -> float:
    """For how many seconds the policy may count on a copy."""
    if policy.rules:
        return max(url.longest_age or 0 for rule in policy.rules for url in rule.completed_rules())
    config = policy.site_config([], 0.0)
    if config.max_age is None:
        return MAX_SECONDS
    return (config.max_age + 1) * config.slot_seconds
