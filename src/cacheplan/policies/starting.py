"""Start the policy of a policy file on a live site."""

from collections.abc import Sequence

from cacheplan.base import MAX_NUMBER, MAX_SECONDS
from cacheplan.logs import Catalog
from cacheplan.policies.hybrid import Hybrid
from cacheplan.policies.policy_file import PolicyFile
from cacheplan.policies.priced_purging import PricedPurging
from cacheplan.policies.refresh_ahead import RefreshAhead
from cacheplan.policies.rolling import RollingPlan
from cacheplan.replay import Policy, Simulation, Site
from cacheplan.scenario import SiteConfig, site_config_from


def start_policy(policy: PolicyFile, catalog: Catalog, start: float) -> Simulation:
    """A simulation of `policy` whose slot 0 begins at `start`.

    The catalog needs all the cells, and may have no contents yet.
    """
    site = Site(live_config(policy, catalog.cell_names, start), catalog)
    return Simulation(site, _policy_on(site, policy))


def live_config(policy: PolicyFile, cell_names: Sequence[str], start: float) -> SiteConfig:
    """The slots, limits and prices under which `policy` runs on these cells."""
    if policy.caches:
        return site_config_from(policy.caches, cell_names, start)
    # The priced rule only purges: the servers evict for themselves, and it has its own prices.
    return SiteConfig(
        slot_seconds=min(rule.slot_seconds for rule in policy.rules),
        start=start,
        slots=1,
        cache_capacity=MAX_NUMBER,
        backhaul_capacity=0.0,
        cloud_price=1.0,
        update_price=1.0,
        max_age=None,
        cell_names=tuple(cell_names),
    )


def longest_life(policy: PolicyFile) -> float:
    """For how many seconds the policy may count on a copy."""
    if policy.rules:
        return max(url.longest_age or 0 for rule in policy.rules for url in rule.completed_rules())
    config = live_config(policy, [], 0.0)
    if config.max_age is None:
        return MAX_SECONDS
    return (config.max_age + 1) * config.slot_seconds


def _policy_on(site: Site, policy: PolicyFile) -> Policy:
    if policy.rules:
        return PricedPurging(policy.rules)
    if policy.policy == "refresh-ahead":
        return RefreshAhead(policy.window)
    # Real servers evict by LRU, so that is the hybrid's only partner.
    return RollingPlan(site) if policy.policy == "plan" else Hybrid(site, partners=("lru",))
