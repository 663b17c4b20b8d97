"""Requests replayed in real time through four servers at once, beside what `tune` predicted."""

import asyncio
import math
import subprocess
import sys
import time
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import polars as pl
from edge.plans import save_edges
from edge.servers import Nginx, Origin, Varnish

from cacheplan.edge.varnish.config import varnish_config
from cacheplan.studies.tuning.study import tune

_CONNECTIONS = 16  # to each server
_BACKEND = 'vcl 4.1;\nbackend origin {{ .host = "{}"; }}\n'
_TTL = "sub vcl_backend_response {{ set beresp.ttl = {}s; set beresp.grace = 0s; }}\n"


class Figures(NamedTuple):
    fetches: int
    size: float
    mean_age: float


class _DatingOrigin(Origin):
    """Its version is the time in milliseconds."""

    version = property(lambda _: round(time.time() * 1000), lambda *_: None)

    def __init__(self, sizes):
        super().__init__()
        self.sizes, self.fetches = sizes, []
        self.before_answer = lambda path: self.fetches.append((time.time(), sizes[path]))


def compare(folder, requests, ttl, warm_up):
    """The figures of each set-up, and how late the slowest hundredth of the answers were.

    `requests` has `time`, in seconds from 0, `path` and `size`. `ttl` is whole, for nginx.
    """
    log = requests.rename({"path": "url"}).with_columns(status=200, method=pl.lit("GET"))
    tuning = tune(log, ttl=ttl, warm_up=warm_up, time_format="s")
    tuning.write_policy(policy := folder / "policy.toml")
    longest_age = math.ceil(tuning.rule.longest_age)
    kinds = {
        "Varnish, TTL": lambda at, origin: Varnish(at, _BACKEND.format(origin) + _TTL.format(ttl)),
        "Varnish, priced": lambda at, origin: Varnish(
            at, varnish_config(origin, policy=policy) + _TTL.format(ttl)
        ),
        "nginx, TTL": lambda at, origin: Nginx(at, origin, ttl),
        "nginx, priced": lambda at, origin: Nginx(at, origin, longest_age),
    }
    sizes = {path: int(size) for path, size in requests.select("path", "size").rows()}
    with ExitStack() as stack:
        origins, servers = [], []
        for number, kind in enumerate(kinds.values()):
            origins.append(_DatingOrigin(sizes))
            stack.callback(origins[-1].stop)
            servers.append(kind(folder / f"server{number}", origins[-1].address))
            stack.callback(servers[-1].stop)
        command = [sys.executable, "-m", "cacheplan", "run", servers[-1].access_log, "--policy"]
        command += [policy, "--edges", save_edges(folder, {"all": servers[-1]}), "--rate", "2000"]
        run = stack.enter_context(subprocess.Popen(command, stdout=(folder / "run.out").open("w")))
        stack.callback(run.terminate)
        deadline = time.monotonic() + 300
        while len((folder / "run.out").read_text().splitlines()) < 3:
            assert run.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        start = time.time() + 0.2
        served = asyncio.run(_replay_on_all(servers, requests, start))
    assert run.returncode == 0

    figures = {
        name: Figures(each.origin_requests, each.origin_size, each.mean_age_seconds)
        for name, each in (("tune, TTL", tuning.current), ("tune, priced", tuning.same_freshness))
    }
    scored = requests["time"].to_numpy() >= requests["time"][0] + warm_up
    for name, origin, (age, _) in zip(kinds, origins, served, strict=True):
        first = start + requests["time"][0] + warm_up
        fetched = [size for when, size in origin.fetches if when >= first]
        figures[name] = Figures(len(fetched), sum(fetched), age[scored].mean())
    return figures, max(np.quantile(late, 0.99) for _, late in served)


async def _replay_on_all(servers, requests, start):
    return await asyncio.gather(*(_replay(server, requests, start) for server in servers))


async def _replay(server, requests, start):
    """Each request's age, and how long after its time it was answered."""
    age, late = np.zeros((2, len(requests)))
    rows = enumerate(requests.select("time", "path", "size").iter_rows())

    async def keep_asking():
        writer = None
        for row, (when, path, size) in rows:
            await asyncio.sleep(start + when - time.time())
            if writer is None:
                reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
            asked = time.time()
            writer.write(f"GET {path} HTTP/1.1\r\nHost: a.test\r\n\r\n".encode())
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            body = await reader.readexactly(int(size))
            age[row] = max(0.0, asked - int(body[: body.index(b" ")]) / 1000)
            late[row] = time.time() - start - when
            if b"Connection: close" in head:
                writer = writer.close()
        if writer:
            writer.close()

    await asyncio.gather(*(keep_asking() for _ in range(_CONNECTIONS)))
    return age, late
