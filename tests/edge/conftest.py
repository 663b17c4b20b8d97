import asyncio
import itertools
import json
from contextlib import asynccontextmanager
from typing import NamedTuple

import pytest
from edge.plans import apply_arguments, save_stays
from edge.servers import SECRET, Nginx, Origin, Varnish, require, reserved_port
from waiting import PATIENCE

from cacheplan.edge import batch


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def cells(self):
        return json.loads(self.out)["cells"]

    def figures(self, *names):
        """Of a run on one cell."""
        (cell,) = self.cells
        return tuple(cell[name] for name in names)

    @property
    def errors(self):
        return {row["content"]: row["error"] for cell in self.cells for row in cell["actions"]}


@pytest.fixture
def cacheplan(monkeypatch, command):
    monkeypatch.setenv("CACHEPLAN_TOKEN", SECRET)
    monkeypatch.setattr(batch, "RETRY_PAUSES", (0.05, 0.1))

    def run(*arguments):
        done = Run(*command(*arguments))
        assert SECRET not in done.out + done.err
        return done

    return run


@pytest.fixture
def apply(cacheplan):
    """`servers` is the one cell's server, or a dict of each cell's."""

    def run(folder, servers, slot, *options):
        servers = servers if isinstance(servers, dict) else {"north": servers}
        return cacheplan(*apply_arguments(folder, servers), "--json", "--slot", slot, *options)

    return run


@pytest.fixture
def time_out_once(monkeypatch):
    """Holds back every time-out until a condition is true, so that only a stuck request has one."""
    timeout = asyncio.timeout

    def hold_back(is_stuck):
        @asynccontextmanager
        async def patient(seconds):
            async def watch():
                await asyncio.sleep(seconds)
                while not is_stuck():
                    await asyncio.sleep(0.02)
                limit.reschedule(0)

            async with timeout(PATIENCE) as limit:
                watcher = asyncio.create_task(watch())
                try:
                    yield
                finally:
                    watcher.cancel()

        monkeypatch.setattr(asyncio, "timeout", patient)

    return hold_back


@pytest.fixture
def plan(tmp_path):
    numbers = itertools.count()

    def save(*stays, **settings):
        folder = tmp_path / f"plan{next(numbers)}"
        folder.mkdir()
        return save_stays(folder, stays, **settings)

    return save


@pytest.fixture(scope="session")
def origin_port():
    """One for all tests, so that the VCL which names it is compiled once."""
    with reserved_port() as port:
        yield port


@pytest.fixture
def origin(origin_port):
    server = Origin(origin_port)
    yield server
    server.stop()


@pytest.fixture
def bystander():
    """Another server, which nothing may reach."""
    server = Origin()
    yield server
    server.stop()
    assert not server.seen


@pytest.fixture
def launch(tmp_path):
    """Starts a server of a class, and stops it after the test."""
    started = []

    def start(kind, *arguments, **options):
        require(kind)
        started.append(kind(tmp_path / f"server{len(started)}", *arguments, **options))
        return started[-1]

    yield start
    for server in started:
        server.stop()


@pytest.fixture
def start_varnish(launch, origin, cacheplan):
    def start(*options, secret=SECRET, appended=""):
        vcl = cacheplan("varnish-config", "--origin", origin.address, *options).out
        return launch(Varnish, vcl + appended, secret)

    return start


@pytest.fixture
def varnish(start_varnish):
    return start_varnish()


@pytest.fixture
def nginx(launch, origin):
    return launch(Nginx, origin.address)
