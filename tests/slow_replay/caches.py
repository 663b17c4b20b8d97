"""The compiled replay's slow, obvious twin."""

import numpy as np
from slow_replay.gdsf import Gdsf
from slow_replay.lru import Lru
from slow_replay.s3fifo import S3Fifo

from cacheplan.model.plans import CAPACITY_TOLERANCE
from cacheplan.replay.ledger import SlotTotals

RULES = {None: Lru, "lru": Lru, "gdsf": Gdsf, "s3fifo": S3Fifo}


class Cell:
    def __init__(self, capacity, size, rule):
        self.fetched = {}  # the fetch slot of every copy, oldest first
        self.eviction = RULES[rule](capacity)
        self.limit = capacity * (1 + CAPACITY_TOLERANCE)
        self.size = size

    def load(self):
        return sum(self.size[content] for content in self.fetched)

    def store(self, content, slot):
        if self.size[content] <= self.limit:
            while self.load() + self.size[content] > self.limit:
                del self.fetched[self.eviction.evict()]
            self.fetched[content] = slot
            self.eviction.add(content, self.size[content])

    def drop(self, content):
        if content in self.fetched:
            del self.fetched[content]
            self.eviction.remove(content)


class SlowCaches:
    def __init__(self, site, rule):
        self.site, self.rule, self.slot = site, rule, 0
        self.size = site.catalog.size.tolist()
        capacities = site.config.limits_and_prices(0).cache_capacity
        self.cells = [Cell(capacity, self.size, rule) for capacity in capacities]
        self.salts = (np.random.default_rng(0).integers(2**32, size=site.cells) | 1).tolist()

    def step(self, fetch, expire, batch):
        """One slot. Returns its misses and its entry."""
        limits, max_age = self.site.config.limits_and_prices(self.slot), self.site.config.max_age
        for cell in self.cells:
            for content, fetched in list(cell.fetched.items()):
                if max_age is not None and self.slot - fetched > max_age:
                    cell.drop(content)
        for number, content in expire:
            self.cells[number].drop(content)
        drawn = np.zeros(len(self.cells))
        for number, content in fetch:
            cell, size = self.cells[number], self.size[content]
            others = sum(self.size[other] for other in cell.fetched if other != content)
            fits = size + (0 if self.rule else others) <= cell.limit
            if fits and drawn[number] + size <= limits.backhaul_capacity[number]:
                drawn[number] += size
                cell.drop(content)
                cell.store(content, self.slot)
        fetched_size, update = drawn.sum(), drawn @ limits.update_price

        missed, hit_size, total_age, missed_size, download = [], 0, 0, 0, 0
        for content, area in zip(batch.content.tolist(), batch.area.tolist(), strict=True):
            candidates, size = self.site.catalog.areas[area], self.size[content]
            holders = [self.cells[n] for n in candidates if content in self.cells[n].fetched]
            missed.append(not holders)
            if holders:
                source = max(holders, key=lambda cell: cell.fetched[content])
                hit_size += size
                total_age += self.slot - source.fetched[content]
                source.eviction.hit(content)
                continue
            home = max(candidates, key=lambda cell: (content + 1) * self.salts[cell] % 2**32)
            missed_size += size
            download += size * min(limits.cloud_price[cell] for cell in candidates)
            drawn[home] += size
            if self.rule:
                self.cells[home].store(content, self.slot)
        self.slot += 1
        served = len(missed), missed.count(False), hit_size, total_age, missed_size, download
        return missed, SlotTotals(*served, fetched_size, update, drawn.max())
