"""From a policy file to the policy, running on a site."""

from cacheplan.logs import Catalog
from cacheplan.policies.hybrid import Hybrid
from cacheplan.policies.policy_file import PolicyFile
from cacheplan.policies.priced_purging import PricedPurging
from cacheplan.policies.refresh_ahead import RefreshAhead
from cacheplan.policies.rolling import RollingPlan
from cacheplan.replay import Policy, Simulation, Site


def runnable_policy(policy: PolicyFile, site: Site) -> Policy:
    """Real servers evict by LRU, so that is the only partner of the hybrid and refresh-ahead."""
    if policy.rules:
        return PricedPurging(policy.rules[0])
    if policy.policy == "refresh-ahead":
        return RefreshAhead(policy.window)
    return RollingPlan(site) if policy.policy == "plan" else Hybrid(site, partners=("lru",))


def start_policy(policy: PolicyFile, catalog: Catalog, start: float) -> Simulation:
    """Slot 0 begins at `start`. The catalog needs all the cells, and may have no contents yet."""
    site = Site(policy.site_config(catalog.cell_names, start), catalog)
    return Simulation(site, runnable_policy(policy, site))
