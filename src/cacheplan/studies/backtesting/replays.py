"""Independent policies, replayed side by side over one log."""

import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple

from cacheplan.base import Progress, usable_cores
from cacheplan.replay import Entry, Policy, Score, Simulation, Site, SlottedTrace, score

_MOST_THREADS = 3  # three policies take nearly all the time
_MANY_REQUESTS = 30_000_000  # past this, memory is worth more than a third thread
_SECONDS_BETWEEN_REPORTS = 0.2


class Entrant(NamedTuple):
    policy: Policy
    first_slot: int = 0  # it only watches the slots before
    effort: float = 1.0  # for the progress bar


def replay_all(
    entrants: dict[str, Entrant],
    site: Site,
    timeline: SlottedTrace,
    warm_up: int,
    progress: Progress,
) -> dict[str, Score]:
    """They start in the order given, so the slowest should come first.

    Each leaves `entrants` as it starts, so that its memory is free once it has ended.
    """
    slots, stop = site.config.slots, threading.Event()
    ledgers: dict[str, list[Entry]] = {name: [] for name in entrants}

    def replay(name: str) -> None:
        policy, first_slot, _ = entrants.pop(name)
        simulation = Simulation(site, policy)
        for slot in range(slots):
            if stop.is_set():
                return
            if slot >= first_slot:
                simulation.decide()
            simulation.observe(timeline.batch(slot))
            ledgers[name].append(simulation.caches.latest)

    efforts = {name: entrant.effort for name, entrant in entrants.items()}
    most = _MOST_THREADS - (timeline.first_row(slots) > _MANY_REQUESTS)
    with ThreadPoolExecutor(min(most, usable_cores())) as threads:
        try:
            running = {threads.submit(replay, name) for name in efforts}
            while running:
                ended, running = wait(running, _SECONDS_BETWEEN_REPORTS, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                done = sum(len(ledgers[name]) * effort for name, effort in efforts.items())
                progress("replaying", done / slots / sum(efforts.values()))
        finally:
            stop.set()
    return {name: score(ledger[warm_up:]) for name, ledger in ledgers.items()}
