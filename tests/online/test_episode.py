"""The episode and its kernels, beside the rules in plain Python."""

import math
import random
from dataclasses import dataclass

import naive
import numpy as np
import pytest
from tiny import random_of_either_format

from cacheplan.online import Episode, episode

CELLS, CONTENTS = 3, 5


@dataclass
class Copy:
    fetch_slot: int
    last_use: int
    hits: float = 0


class SlowEpisode:
    """Takes each slot's new requests from the real one, whose order decides ties."""

    def __init__(self, problem):
        self.rules, self.waiting, self.plan = naive.Rules(problem), [], {}
        self.cells, self.contents = list(problem.cells["cell"]), list(problem.contents["content"])
        self.held = {
            (self.cells.index(cell), self.contents.index(content)): Copy(-age, -age)
            for (cell, content), age in self.rules.initial.items()
        }

    def size(self, pairs, cell):
        return sum(self.rules.size[self.contents[i]] for h, i in pairs if h == cell)

    def fits(self, pairs, cell, limit):
        return self.size(pairs, cell) <= self.rules.term[self.cells[cell], limit, self.slot] + 1e-12

    def excess(self, pair):
        profile = self.rules.profile[self.contents[pair[1]]]
        age = self.slot - self.held[pair].fetch_slot
        return naive.staleness(profile, age) - naive.staleness(profile, 0)

    def begin_slot(self, slot, arrived, areas):
        self.slot, self.fetched = slot, set()
        self.held = {pair: self.held[pair] for pair in self.held if self.excess(pair) < math.inf}
        for row in zip(*arrived, strict=True):
            request = dict(zip(arrived._fields, row, strict=True))
            pairs = [(cell, request["content"]) for cell in areas[request["area"]]]
            self.waiting.append(request | {"pairs": pairs})

    def fetch_one_of(self, pairs, pinned_since):
        pinned = {pair for pair, copy in self.held.items() if copy.last_use >= pinned_since}
        for pair in pairs:
            if (
                not self.fetched & set(pairs)
                and (self.rules.release[self.contents[pair[1]]] or 0) <= self.slot
            ):
                has_backhaul = self.fits(self.fetched | {pair}, pair[0], "backhaul_capacity")
                if has_backhaul and self.fits(pinned | {pair}, pair[0], "cache_capacity"):
                    self.fetched.add(pair)
                    self.held[pair] = Copy(self.slot, self.slot)

    def evict(self, earliest):
        for pair in sorted(self.held, key=lambda p: (getattr(self.held[p], earliest), -p[1])):
            if not self.fits(self.held, pair[0], "cache_capacity"):
                del self.held[pair]

    def serve(self):
        for request in self.waiting:
            if offers := [pair for pair in request["pairs"] if pair in self.held]:
                pair = max(offers, key=lambda pair: self.held[pair].fetch_slot)
                copy, age = self.held[pair], self.slot - self.held[pair].fetch_slot
                if not 0 <= request["age"] <= age and self.excess(pair) <= request["saving"]:
                    request.update(age=age, saving=self.excess(pair))
                    copy.last_use, copy.hits = self.slot, copy.hits + request["count"]

    def end_slot(self, fetch, drop, eviction):
        self.held = {pair: copy for pair, copy in self.held.items() if pair not in drop}
        if not eviction:
            self.evict("fetch_slot")
        for pair in fetch:
            self.fetch_one_of([pair], self.slot if eviction else -math.inf)
        if eviction:
            self.evict("last_use")
            self.serve()
            misses = [r for r in self.waiting if r["slot"] == self.slot and r["age"] < 0]
            for miss in np.random.default_rng(self.slot).permutation(len(misses)):
                self.fetch_one_of(misses[miss]["pairs"], self.slot)
            self.evict("last_use")
        self.serve()
        self.waiting = [r for r in self.waiting if r["deadline"] > self.slot and r["saving"] > 0]
        self.plan |= {(*pair, copy.fetch_slot): self.slot for pair, copy in self.held.items()}


@pytest.mark.parametrize("eviction", [None, "lru"])
@pytest.mark.parametrize("seed", range(30))
def test_any_orders_are_carried_out_by_the_rules_and_truly_scored(seed, eviction, monkeypatch):
    monkeypatch.setattr(episode, "_SPARE_COPIES", seed % 4)  # so that the store has to grow
    problem = random_of_either_format(seed, cells=CELLS, contents=CONTENTS, slots=9, requests=50)
    fast, slow, rng, total = Episode(problem), SlowEpisode(problem), random.Random(seed), 0
    for slot in range(problem.slots):
        fast.begin_slot()
        view = fast.view()
        slow.begin_slot(slot, fast.arrived(), view.site.catalog.areas)
        held = [(*pair, slot - copy.fetch_slot, copy.hits) for pair, copy in slow.held.items()]
        assert list(zip(*view.held()[:4], strict=True)) == sorted(held, key=lambda row: row[1::-1])
        savings = [request["saving"] for request in slow.waiting if request["saving"] > 0]
        assert view.waiting().saving.tolist() == pytest.approx(savings)

        keys = np.array(rng.choices(range(CELLS * CONTENTS), k=8))
        fetch, drop = keys[: rng.randrange(7)], keys[5:]
        total += fast.end_slot(fetch, drop, eviction)
        slow.end_slot(*([divmod(k, CONTENTS) for k in part] for part in (fetch, drop)), eviction)

    assert {stay[:3]: stay[3] for stay in zip(*fast.stays(), strict=True)} == slow.plan
    plan = [(slow.cells[h], slow.contents[i], a, b) for (h, i, a), b in slow.plan.items()]
    assert slow.rules.fits(slow.rules.load(plan)) and slow.rules.released(plan)
    assert total == pytest.approx(slow.rules.cost(plan))
