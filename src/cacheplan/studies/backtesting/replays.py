"""Independent policies, replayed side by side over one log."""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple

from cacheplan.base import Progress, usable_cores
from cacheplan.replay import Policy, Score, Simulation, Site, SlottedTrace, SlotTotals, score

_MOST_THREADS = 3  # three policies take nearly all the time
_MANY_REQUESTS = 30_000_000  # past this, memory is worth more than a third thread
_SECONDS_BETWEEN_REPORTS = 0.2


class Candidate(NamedTuple):
    """A policy to replay."""

    policy: Policy
    first_slot: int = 0  # it only watches the slots before
    effort: float = 1.0  # for the progress bar


def replay_all(
    candidates: dict[str, Candidate],
    site: Site,
    trace: SlottedTrace,
    warm_up: int,
    progress: Progress,
) -> dict[str, Score]:
    """Replay each policy over the trace, several at once, and score it after the warm-up.

    They start in the order given, so the slowest should come first.
    Each leaves `candidates` as it starts, so that its memory is free once it has ended.
    """
    slots, stop = site.config.slots, threading.Event()
    totals: dict[str, list[SlotTotals]] = {name: [] for name in candidates}

    def replay(name: str) -> None:
        policy, first_slot, _ = candidates.pop(name)
        simulation = Simulation(site, policy)
        for slot in range(slots):
            if stop.is_set():
                return
            if slot >= first_slot:
                simulation.decide()
            simulation.observe(trace.batch(slot))
            totals[name].append(simulation.caches.latest)

    efforts = {name: candidate.effort for name, candidate in candidates.items()}
    most = _MOST_THREADS - (trace.first_row(slots) > _MANY_REQUESTS)
    with ThreadPoolExecutor(min(most, usable_cores())) as threads:
        try:
            running = {threads.submit(replay, name) for name in efforts}
            while running:
                ended, running = wait(running, _SECONDS_BETWEEN_REPORTS, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                done = sum(len(totals[name]) * effort for name, effort in efforts.items())
                progress("replaying", done / slots / sum(efforts.values()))
        finally:
            stop.set()
    return {name: score(ledger[warm_up:]) for name, ledger in totals.items()}
