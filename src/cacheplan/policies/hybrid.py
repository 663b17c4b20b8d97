"""The hybrid: a reactive cache, and fetches planned for the misses that it is about to take.

It simulates a plain cache under each eviction rule, which is that rule's *shadow*. From the shadows
it learns which rule to evict by (its *partner*), which misses that rule will take, what room is
worth, and whether planning is paying.
"""

from collections.abc import Sequence

import numpy as np

from cacheplan.base import Ints, reduce_runs
from cacheplan.forecasting import Forecaster, RemainingLifetime, half_lives
from cacheplan.model import pack_areas
from cacheplan.policies.rolling import RollingPlanner, planned_stay
from cacheplan.replay import Caches, Orders, Policy, Site, SlotRequests

REACTIVE = ("lru", "gdsf", "s3fifo")
_LARGEST = 0.25  # of a cell: one wrong guess at a larger content can cost more than all others save
_SMALLER = 0.7  # the room of the shadow that prices room
# A change of partner loses what the old one has learnt, so the new one must lead clearly.
_SURE = 1.5  # standard errors
_LEAST_CAUTION, _MOST_CAUTION = 1.1, 10.0  # the best-looking forecasts are the overrated ones
_TOLERATED_LOSS = 0.015  # of the partner's cost: a loss this large makes prices four times dearer
STAKE = 0.05  # of the partner's cost: all that the hybrid may lose on fetches
_FOR_EVER = 1 << 30


class Hybrid(Policy):
    """A reactive cache that also fetches ahead, for as long as that pays."""

    def __init__(self, site: Site, partners: Sequence[str] = REACTIVE) -> None:
        """Evict by the best of the rules `partners`, of which the first must be "lru"."""
        self.eviction = self._partner = partners[0]
        self.changed_partner = False
        self._site = site
        self._shadows = {name: Caches(site, name) for name in partners}
        self._smaller = Caches(site, "lru", _SMALLER)
        slot_seconds = site.config.slot_seconds
        self._forecaster = Forecaster(0, slot_seconds, of_misses=True)
        self.planner = RollingPlanner(site, self._forecaster, _LARGEST)
        self._fade, self._slow_fade = 0.5 ** (1 / half_lives(slot_seconds)[-2:])
        self._credit_fade = 0.5 ** (1 / (2 * planned_stay(site.config)))
        self._credit = 0.0
        # Fading sums
        self._lead = np.zeros((len(partners), len(partners)))  # of the column over the row
        self._scatter = np.zeros_like(self._lead)
        self._cost_of_less_room = self._activity = self._gained = self._partner_cost = 0.0

    def decide(self, caches: Caches) -> Orders:
        if self._credit <= 0:
            return Orders()
        fetch = self.planner.decide(
            caches.slot,
            cover=self._cover(caches),
            room_price=self._room_price(caches.slot),
            caution=self._caution(),
        ).fetch
        cell, content = fetch.T
        price = self._site.config.limits_and_prices(caches.slot).update_price[cell]
        return Orders(fetch[np.cumsum(price * self._forecaster.size[content]) <= self._credit])

    def observe(self, requests: SlotRequests, caches: Caches) -> None:
        self._smaller.serve(requests)
        missed = {name: shadow.serve(requests) for name, shadow in self._shadows.items()}
        partner = self._shadows[self._partner]
        activity = self._forecaster.observe(requests, missed[self._partner], self._cover(partner))
        own, theirs, lru, smaller = (
            each.latest.cost for each in (caches, partner, self._shadows["lru"], self._smaller)
        )
        slow, fade = self._slow_fade, self._fade
        self._cost_of_less_room = slow * self._cost_of_less_room + smaller - lru
        self._activity = slow * self._activity + activity.sum()
        self._gained = fade * self._gained + theirs - own
        self._partner_cost = fade * self._partner_cost + theirs
        # Credit fades, so that an old gain pays for no long run of losses. Debt stays.
        self._credit *= self._credit_fade if self._credit > 0 else 1
        self._credit += (1 + STAKE) * theirs - own
        self._choose_partner(caches.slot)

    def forget(self, contents: Ints) -> None:
        self._forecaster.forget(contents)
        for shadow in (self._smaller, *self._shadows.values()):
            shadow.forget(contents)

    def _choose_partner(self, slot: int) -> None:
        names = list(self._shadows)
        costs = np.array([shadow.latest.cost for shadow in self._shadows.values()])
        self._lead = self._slow_fade * self._lead + (costs[:, None] - costs)
        self._scatter = self._slow_fade**2 * self._scatter + (costs[:, None] - costs) ** 2
        row = names.index(self._partner)
        needed = np.maximum(_SURE * np.sqrt(self._scatter[row]), self._dearest_miss(slot))
        # The others tend to win often by a little and lose rarely by a lot, so LRU needs no proof.
        needed[names.index("lru")] = 0
        lead = self._lead[row] * (self._lead[row] > needed)
        if lead.any():
            self.eviction = self._partner = names[lead.argmax()]
            self.changed_partner = True

    def _dearest_miss(self, slot: int) -> float:
        """The cost of the dearest single miss. A smaller lead may be one stroke of luck."""
        limits, size = self._site.config.limits_and_prices(slot), self._forecaster.size
        largest = size.max(initial=0, where=size <= limits.cache_capacity.max())
        return float(limits.cloud_price.max() * largest)

    def _room_price(self, slot: int) -> float:
        """What LRU loses with a unit less of room, per unit of activity."""
        room = self._site.config.limits_and_prices(slot).cache_capacity.sum()
        exposure = float((1 - _SMALLER) * room * self._activity)
        return max(0.0, self._cost_of_less_room) / exposure if exposure else 0.0

    def _caution(self) -> float:
        """A factor on fetch prices. It rises while the hybrid trails its partner, then fades."""
        stake = _TOLERATED_LOSS * self._partner_cost
        loss = max(0.0, -self._gained) / stake if stake else 0.0
        return min(_MOST_CAUTION, _LEAST_CAUTION * (1 + min(loss, _MOST_CAUTION)) ** 2)

    def _cover(self, caches: Caches) -> RemainingLifetime:
        copies, max_age = caches.held(), self._site.config.max_age
        life = (_FOR_EVER if max_age is None else max_age + 1) - copies.age
        area_start, area_cells = pack_areas(self._site.catalog.areas)

        def cover(contents: Ints, areas: int) -> Ints:
            order = np.argsort(contents)
            here = np.isin(copies.content, contents)
            row = order[np.searchsorted(contents[order], copies.content[here])]
            by_cell = np.zeros((len(contents), self._site.cells), np.int32)
            by_cell[row, copies.cell[here]] = life[here]
            members = area_cells[: area_start[areas]]
            return reduce_runs(np.maximum, by_cell.take(members, axis=1), area_start[:areas])

        return cover
