import numpy as np
import pytest

from cacheplan.logs.options import ReadOptions
from cacheplan.logs.trace import read_trace
from cacheplan.replay.caches import Simulation, Site
from cacheplan.replay.ledger import score
from cacheplan.replay.slotted_trace import SlottedTrace
from cacheplan.scenario.options import site_options_of
from cacheplan.scenario.site_config import resolve_defaults

MIDNIGHT = 1_767_571_200
HOUR = 3600


class Log:
    """Rows of (hours from midnight, content, size, cells), read as a user's log would be."""

    def __init__(self, path, rows, **options):
        lines = (
            f"{MIDNIGHT + hour * HOUR:.3f},{c},{size},{cells}" for hour, c, size, cells in rows
        )
        path.write_text("\n".join(["time,url,bytes,cells", *lines]))
        self.path = path
        self.trace = read_trace(ReadOptions([path]))
        self.config = resolve_defaults(
            site_options_of(**{"slot": HOUR} | options),
            self.trace.extent,
            self.trace.catalog.cell_names,
        )
        self.slotted = SlottedTrace(self.trace, self.config)
        self.catalog = self.slotted.catalog
        self.site = Site(self.config, self.catalog)
        self.batches = [self.slotted.batch(slot) for slot in range(self.config.slots)]

    def entries(self, policy):
        simulation = Simulation(self.site, policy)
        for batch in self.batches:
            simulation.decide()
            simulation.observe(batch)
            yield simulation.caches.latest

    def score(self, policy, first_slot=0):
        return score(list(self.entries(policy))[first_slot:])


@pytest.fixture
def log(tmp_path):
    return lambda rows, **options: Log(tmp_path / "log.csv", rows, **options)


@pytest.fixture
def traffic():
    """Rows with steady Zipf popularity. `hourly` is a count, or a function of the hour."""

    def rows(hours, hourly=40, contents=60, areas=("a", "b", "a|b"), seed=0, name="/c"):
        rng = np.random.default_rng(seed)
        popularity = 1 / np.arange(1, contents + 1)
        made = []
        for hour in hours:
            count = hourly(hour) if callable(hourly) else hourly
            picks = rng.choice(contents, count, p=popularity / popularity.sum())
            for when, pick in zip(np.sort(rng.random(count)) * 0.999, picks, strict=True):
                made.append((hour + when, f"{name}{pick}", 10 + pick * 7 % 23, rng.choice(areas)))
        return made

    return rows
