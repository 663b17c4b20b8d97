"""The policy that the backtest scored, fed from growing logs and asked what each cell should do."""

import math
import secrets
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from cacheplan.base import WEEK, Floats, Ints, SlotClock, warn_of_input
from cacheplan.edge.keys import Key, UnusableName, key_of
from cacheplan.edge.live.checks import HeldCopy
from cacheplan.edge.live.demand import LiveLogs
from cacheplan.edge.live.state import LiveContents, State, restore, state_of
from cacheplan.edge.live.statuses import StatusCheck
from cacheplan.edge.live.worker import Work
from cacheplan.edge.target import Copy, Target, by_key
from cacheplan.logs import CacheStatus, Catalog
from cacheplan.policies import PolicyFile, PricedPurging, live_config, longest_life, start_policy
from cacheplan.replay import Caches, Copies, Orders, SlotRequests

HISTORY_SLOTS = 2016  # the most that are learnt from at the start
_RECENT = 0.25  # of its lifetime: a copy that served so lately is likely to be held
_MOST_SAMPLES, _LARGEST_SAMPLE = 200, 1e6


class OrdinaryCopies:
    """Turns orders into fetches and purges, for a policy whose cells store their own misses."""

    def __init__(self, caches: Caches, site: Key) -> None:
        self._caches, self._site = caches, site
        self._lapsed: list[list[Copy]] = [[] for _ in range(caches.site.cells)]

    def note_copies(self) -> None:
        """Remember the copies whose last slot has ended, since a real server must be told."""
        expiring = _of_copies(self._caches, self._caches.expiring())
        for lapsed, more in zip(self._lapsed, expiring, strict=True):
            lapsed += more

    def work(self, orders: Orders) -> Iterator[Work]:
        expire, fetch = (_by_cell(self._caches, *rows.T) for rows in (orders.expire, orders.fetch))
        for lapsed, expired, fetched in zip(self._lapsed, expire, fetch, strict=True):
            fetches = dict.fromkeys(by_key(fetched, self._site)[0], True)
            expiries = by_key(expired + lapsed, self._site)[0]
            lapsed.clear()
            yield fetches | {key: False for key in expiries if key not in fetches}


class PlannedCopies:
    """Turns each slot into a `Target`, for a policy whose cells hold only what it fetches."""

    def __init__(self, caches: Caches, site: Key) -> None:
        self._caches, self._site = caches, site
        self._run = secrets.token_hex(8)
        self._before: list[list[Copy]] | None = None

    def note_copies(self) -> None:
        """Remember what the last decision left in the cells, however many slots have passed."""
        if self._before is None:
            kinds = self._caches.expiring(), self._caches.held()
            expiring, held = (_of_copies(self._caches, copies) for copies in kinds)
            self._before = [old + young for old, young in zip(expiring, held, strict=True)]

    def work(self, orders: Orders) -> Iterator[Work]:
        before, self._before = self._before, None
        assert before is not None
        for cell, held in enumerate(_of_copies(self._caches, self._caches.held())):
            yield self._target(cell, held, before[cell])

    def _target(self, cell: int, held: list[Copy], before: list[Copy]) -> Target:
        slot, config = self._caches.slot, self._caches.site.config
        return Target(
            self._caches.site.catalog.cell_names[cell],
            slot,
            *by_key(held, self._site),
            backhaul_capacity=float(config.limits_and_prices(slot).backhaul_capacity[cell]),
            plan=self._run,
            live=config.clock,
            before=lambda: by_key(before, self._site)[0],
        )


def _of_copies(caches: Caches, copies: Copies) -> list[list[Copy]]:
    return _by_cell(caches, copies.cell, copies.content, copies.age)


def _by_cell(caches: Caches, cell: Ints, content: Ints, age: Ints | int = 0) -> list[list[Copy]]:
    catalog = caches.site.catalog
    by_cell: list[list[Copy]] = [[] for _ in catalog.cell_names]
    names, sizes = catalog.content_names.gather(content), catalog.size[content].tolist()
    slots = np.broadcast_to(caches.slot - age, cell.shape).tolist()
    for number, copy in zip(cell.tolist(), map(Copy, names, sizes, slots), strict=True):
        by_cell[number].append(copy)
    return by_cell


class Decisions:
    """A policy on simulated caches that follow the logs.

    Once a slot, call `catch_up` until it is done, and then `decide`.
    """

    def __init__(
        self,
        policy: PolicyFile,
        demand: LiveLogs,
        site: Key,
        state: State | None,
        default_size: float | None,
        now: float,
    ) -> None:
        self.requests = 0  # for the caller to reset
        self.acted_until = -math.inf  # for the caller to set
        self._demand, self._state, self._site = demand, state, site
        self._life = longest_life(policy)
        config = live_config(policy, demand.cell_names, 0.0)
        # A policy that was scored on logs without sizes has its capacities in contents.
        self._counts_contents = not config.in_bytes
        self._default_size = 1.0 if self._counts_contents else default_size
        self._usual_size = self._default_size or (
            policy.rules[0].usual_size if policy.rules else 1.0
        )
        self._pins = policy.policy == "plan"
        slot_seconds = config.slot_seconds
        # For how many slots a content that is not held is remembered. Only a forecast needs that.
        forecasts = policy.policy in ("plan", "hybrid")
        self._memory = min(HISTORY_SLOTS, math.ceil(WEEK / slot_seconds)) if forecasts else 0
        self.clock = self._clock(slot_seconds, self._life, now)
        self._contents = LiveContents()
        self.statuses = StatusCheck(self._lifetimes)
        # `tune` prices stored sizes if its log has cache statuses, and otherwise the largest.
        self._is_priced, self._shows_statuses = bool(policy.rules), False
        self._simulation = start_policy(policy, self._catalog(), self.clock.start)
        self._caches = self._simulation.caches
        for warning in self._simulation.site.config.warnings:
            warn_of_input(warning)
        self._copies = (PlannedCopies if self._pins else OrdinaryCopies)(self._caches, site)
        self._shows_sizes = self._is_acting = False
        self._decided = -1  # the slot
        self._own_fetches: Counter[str] = Counter()
        self._restore_if_due()

    def catch_up(self, now: float) -> bool:
        """Learn from the next slot that had ended by `now`. False if there is none."""
        slot = self._caches.slot
        if slot >= self.clock.slot_at(now):
            return False
        if self._is_acting and slot != self._decided:
            self._copies.note_copies()
        rows = self._demand.take(self.slot_start, self.clock.start_of(slot + 1))
        rows = self._without_own_fetches(rows)
        self._shows_statuses |= bool((rows["cache_status"] == CacheStatus.HIT.value).any())
        self._simulation.observe(batch := self._batch(rows))
        if self._shows_statuses and self._decided >= 0 and not self._pins:
            self._check_statuses(batch, rows["cache_status"])
        self._restore_if_due()
        if self._contents.sweep_is_due:
            held = self._caches.held().content, self._caches.expiring().content
            freed = self._contents.sweep(np.concatenate(held), slot + 1 - self._memory)
            self._simulation.forget(freed)
            self.statuses.forget(freed)
        return True

    def decide(self) -> dict[str, Work]:
        self._is_acting, self._decided = True, self._caches.slot
        self._copies.note_copies()
        if self._pins and not self._demand.areas:
            # With no demand read yet, a planner would drop every copy.
            orders = self._caches.obey(Orders())
        else:
            orders = self._simulation.decide()
        self.statuses.order_purges(orders.expire)
        self._own_fetches = Counter(self._contents.names.gather(orders.fetch[:, 1]))
        return dict(zip(self._demand.cell_names, self._copies.work(orders), strict=True))

    def samples(self, cell_name: str) -> list[HeldCopy]:
        """Copies that clients were lately served in a cell, and that the policy may purge.

        Those come first that are small, and most surely held. Call it before `decide`.
        """
        if self._pins:
            return []
        catalog, held = self._simulation.site.catalog, self._caches.held()
        last_used = np.maximum(held.last_hit, self._caches.slot - held.age)
        lifetimes = self._lifetimes(held.content)
        idle_seconds = (self._caches.slot - 1 - last_used) * self.clock.slot_seconds
        is_recent = idle_seconds <= _RECENT * lifetimes  # False for NaN
        is_here = held.cell == catalog.cell_names.index(cell_name)
        order = np.lexsort((-held.hits, -last_used, catalog.size[held.content] > _LARGEST_SAMPLE))
        chosen = order[(is_recent & is_here)[order]][:_MOST_SAMPLES]
        samples = []
        for name, lifetime in zip(
            catalog.content_names.gather(held.content[chosen]),
            lifetimes[chosen].tolist(),
            strict=True,
        ):
            with suppress(UnusableName):
                samples.append(HeldCopy(key_of(name, self._site), lifetime))
        return samples

    def _lifetimes(self, contents: Ints) -> Floats:
        """For how many seconds the policy may count on each content, or NaN if it has no say."""
        if isinstance(policy := self._simulation.policy, PricedPurging):
            return policy.longest_ages(contents, self._simulation.site.catalog)
        return np.full(len(contents), self._life)

    @property
    def slot_start(self) -> float:
        return self._caches.time

    def state(self) -> State:
        return state_of(self._caches)

    def _clock(self, slot_seconds: float, life: float, now: float) -> SlotClock:
        """The slots, from the start of the useful history. All runs share their boundaries."""
        first = self._state.time if self._state else now
        earliest = now - HISTORY_SLOTS * slot_seconds
        if self._memory:
            first = min(first, self._demand.skip_to(earliest))
        elif not self._state:  # Only the log says what the servers hold.
            first = self._demand.skip_to(max(earliest, now - life))
        first = min(max(first, earliest), now)
        # Unlike a floor of the quotient, this is never rounded to a time past the first request.
        start = first - first % slot_seconds
        self._demand.skip_to(start)
        return SlotClock(start, slot_seconds)

    def _catalog(self) -> Catalog:
        contents, demand = self._contents, self._demand
        size = np.where(contents.size > 0, contents.size, self._usual_size)
        return Catalog(
            contents.names, size, demand.cell_names, list(demand.areas), self._site.host or None
        )

    def _numbers(self, names: pl.Series, sizes: Floats) -> Ints:
        sizes = np.ones(len(names)) if self._counts_contents else sizes
        stored = self._is_priced and self._shows_statuses
        numbers = self._contents.note(names, sizes, self._caches.slot, stored)
        self._simulation.site.catalog = self._catalog()
        return numbers

    def _batch(self, rows: pl.DataFrame) -> SlotRequests:
        self.requests += len(rows)
        size = rows["size"].to_numpy()
        self._shows_sizes |= bool((size > 0).any())
        content = self._numbers(rows["name"], size)
        # As in a backtest, a content that shows no size is not planned, unless none does.
        untold = self._default_size or (np.nan if self._shows_sizes else 1.0)
        shown = np.where(self._contents.size[content] > 0, self._contents.size[content], untold)
        return SlotRequests(content, rows["area"].to_numpy(), shown, rows["time"].to_numpy())

    def _check_statuses(self, batch: SlotRequests, status: pl.Series) -> None:
        """Pass on the requests of which we know the cell."""
        areas = self._demand.areas
        cells = np.array([area[0] if len(area) == 1 else -1 for area in areas], np.int32)
        rows = {"cell": cells[batch.area], "content": batch.content, "time": batch.time}
        self.statuses.observe(pl.DataFrame(rows | {"status": status}).filter(pl.col("cell") >= 0))

    def _without_own_fetches(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Leave out a request for each of our fetches, if the log has no User-Agent to tell by."""
        own, self._own_fetches = self._own_fetches, Counter()
        if not own or self._demand.shows_own_requests:
            return rows
        ours = pl.col("name").replace_strict(own, default=0, return_dtype=pl.Int64)
        later = pl.col("time") > self.acted_until + 1
        return rows.filter(later | (pl.int_range(pl.len()).over("name") >= ours))

    def _restore_if_due(self) -> None:
        """Once the history reaches the saved state, replace the simulated copies with its own."""
        state = self._state
        if state and state.time < self.slot_start + self.clock.slot_seconds / 2:
            content = self._numbers(state.copies["content"], state.copies["size"].to_numpy())
            restore(self._caches, state, content)
            self._state, self._is_acting = None, True
