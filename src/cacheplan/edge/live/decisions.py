"""The policy that the backtest scored, fed from growing logs and asked what each cell should do."""

import math
from collections import Counter

import numpy as np
import polars as pl

from cacheplan.base import WEEK, Floats, Ints, SlotClock, warn_of_input
from cacheplan.edge.keys import Key
from cacheplan.edge.lifetime import longest_life
from cacheplan.edge.live.contents import Contents
from cacheplan.edge.live.demand import LiveLogs
from cacheplan.edge.live.state import State, restore, state_of
from cacheplan.edge.live.work import OrdinaryCopies, PlannedCopies
from cacheplan.edge.live.worker import Work
from cacheplan.logs import Catalog
from cacheplan.policies import PolicyFile, start_policy
from cacheplan.replay import Orders, SlotRequests

HISTORY_SLOTS = 2016  # the most that are learnt from at the start


class Decisions:
    """Call `catch_up` until it is done, and then `decide`, once a slot."""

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
        self._demand, self._state = demand, state
        self._default_size = default_size
        self._usual_size = default_size or (policy.rules[0].usual_size if policy.rules else 1.0)
        self._pins = policy.policy == "plan"
        slot_seconds = policy.site_config(demand.cell_names, 0.0).slot_seconds
        # For how many slots a content that is not held is remembered. Only a forecast needs that.
        forecasts = policy.policy in ("plan", "hybrid")
        self._memory = min(HISTORY_SLOTS, math.ceil(WEEK / slot_seconds)) if forecasts else 0
        self.timeline = self._timeline(slot_seconds, longest_life(policy), now)
        self._contents = Contents()
        self._simulation = start_policy(policy, self._catalog(), self.timeline.start)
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
        if slot >= self.timeline.slot_at(now):
            return False
        if self._is_acting and slot != self._decided:
            self._copies.note_copies()
        rows = self._demand.take(self.slot_start, self.timeline.start_of(slot + 1))
        self._simulation.observe(self._batch(self._without_own_fetches(rows)))
        self._restore_if_due()
        if self._contents.sweep_is_due:
            held = self._caches.held().content, self._caches.expiring().content
            freed = self._contents.sweep(np.concatenate(held), slot + 1 - self._memory)
            self._simulation.forget(freed)
        return True

    def decide(self) -> dict[str, Work]:
        self._is_acting, self._decided = True, self._caches.slot
        self._copies.note_copies()
        if self._pins and not self._demand.areas:
            # With no demand read yet, a planner would drop every copy.
            orders = self._caches.obey(Orders())
        else:
            orders = self._simulation.decide()
        self._own_fetches = Counter(self._contents.names.gather(orders.fetch[:, 1]))
        return dict(zip(self._demand.cell_names, self._copies.work(orders), strict=True))

    @property
    def slot_start(self) -> float:
        return self._caches.time

    def state(self) -> State:
        return state_of(self._caches)

    def _timeline(self, slot_seconds: float, life: float, now: float) -> SlotClock:
        """It starts with the history that is of use. Every run has the same slot boundaries."""
        first = self._state.time if self._state else now
        earliest = now - HISTORY_SLOTS * slot_seconds
        if self._memory:
            first = min(first, self._demand.skip_to(earliest))
        elif not self._state:  # Only the log says what the servers hold.
            first = self._demand.skip_to(max(earliest, now - life))
        start = math.floor(min(max(first, earliest), now) / slot_seconds) * slot_seconds
        self._demand.skip_to(start)
        return SlotClock(start, slot_seconds)

    def _catalog(self) -> Catalog:
        contents, demand = self._contents, self._demand
        size = np.where(contents.size > 0, contents.size, self._usual_size)
        return Catalog(contents.names, size, demand.cell_names, list(demand.areas))

    def _numbers(self, names: pl.Series, sizes: Floats) -> Ints:
        numbers = self._contents.note(names, sizes, self._caches.slot)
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

    def _without_own_fetches(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Where the log has no User-Agent to tell them by, each cancels one request of its time."""
        own, self._own_fetches = self._own_fetches, Counter()
        if not own or self._demand.shows_own_requests:
            return rows
        ours = pl.col("name").replace_strict(own, default=0, return_dtype=pl.Int64)
        later = pl.col("time") > self.acted_until + 1
        return rows.filter(later | (pl.int_range(pl.len()).over("name") >= ours))

    def _restore_if_due(self) -> None:
        """What the cells held then replaces what the simulation has made of the history."""
        state = self._state
        if state and state.time < self.slot_start + self.timeline.slot_seconds / 2:
            content = self._numbers(state.copies["content"], state.copies["size"].to_numpy())
            restore(self._caches, state, content)
            self._state, self._is_acting = None, True
