"""Log, tune, deploy, and measure the result beside the same server without the advice."""

import asyncio
import io
import json
import time
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from waiting import until

from cacheplan.cli import main
from rehearsal.stacks import start_cache
from rehearsal.website import Application, send_visits

# The grace of each cache, in lifetimes of an article.
CACHES = {"Varnish": 0.05, "Varnish, long grace": 1000, "nginx": None}


class Route(NamedTuple):
    cache: str  # one of CACHES
    advice: str | None = None  # "priced" or "lifetimes"


class Shares(NamedTuple):
    """Figures under the advice, as shares of those without it."""

    origin_size: float
    origin_requests: float
    mean_age: float
    waiting_requests: float | None = None


class Advice(NamedTuple):
    promised: Shares
    policy: Path
    vcl: str = ""
    table: Path | None = None


class Recording(NamedTuple):
    """What one server logged, what its origin saw, and what its clients got."""

    log: Path
    fetches: list
    served: list

    def totals(self, since):
        """In the order of `Shares`."""
        sizes = [fetch.size for fetch in self.fetches if fetch.time >= since]
        served = [each for each in self.served if each.time >= since]
        ages = [each.age for each in served if each.age is not None]
        return np.array([sum(sizes), len(sizes), np.mean(ages), sum(e.waited for e in served)])


class Outcome(NamedTuple):
    route: Route
    renewals: int  # of the table, before this run
    promised: Shares
    delivered: Shares  # as measured at the origin and at the clients
    ran: str  # as `tune NEW_LOG --policy` reports it
    reported: Shares  # by the same command
    delay: float  # of the slowest hundredth of the answers, in seconds


def rehearse(folder, website, routes, rate, seconds):
    """Yield each route's outcome. `seconds` are those of today's log, and of each run after it.

    A table is renewed between two runs, from the log that was written under it.
    """
    first, *later = seconds
    visits = website.new_visits(first, rate)
    today = _record(folder / "today", website, visits, {Route(r.cache): None for r in routes})
    advice = {route: _advise(route, today[Route(route.cache)].log) for route in routes}
    for renewals, length in enumerate(later):
        if not (advice := {route: given for route, given in advice.items() if given}):
            return
        set_ups = advice | {Route(route.cache): None for route in advice}
        run = _record(folder / f"run{renewals}", website, website.new_visits(length, rate), set_ups)
        for route, given in advice.items():
            yield _outcome(route, renewals, given, run[route], run[Route(route.cache)])
        tables = [route for route in advice if advice[route].table and later[renewals + 1 :]]
        advice = {r: _advise(r, run[r].log, "--policy", advice[r].policy) for r in tables}


def _cacheplan(*arguments):
    """Run the command in this process, and return what it prints."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            assert not stop.code, err.getvalue()
    return out.getvalue()


def _advise(route, log, *options):
    policy, table = log.with_name(f"{route.advice}.toml"), log.with_name("lifetimes.conf")
    outputs = ["-o", policy, "--json"] + ["--lifetimes", table] * (route.advice == "lifetimes")
    found = json.loads(_cacheplan("tune", log, *options, *outputs))
    if found["recommended"] != route.advice:
        warnings.warn(f"{route} is left out, as tune says: {found['verdict']}", stacklevel=1)
        return None
    new = found["lifetimes" if route.advice == "lifetimes" else "same_freshness"]
    keys = "origin_size", "origin_requests", "mean_age_seconds", "waiting_requests"
    promised = Shares(*(new[key] / found["current"][key] for key in keys))
    if route.advice == "lifetimes":
        return Advice(promised, policy, table=table)
    return Advice(promised, policy, vcl=_cacheplan("varnish-config", "--policy", policy))


def _outcome(route, renewals, advice, ours, stock):
    found = json.loads(_cacheplan("tune", ours.log, "--policy", advice.policy, "--json"))
    since = datetime.fromisoformat(found["start"]).timestamp()  # The end of the warm-up.
    return Outcome(
        route,
        renewals,
        advice.promised,
        Shares(*(ours.totals(since) / stock.totals(since)).tolist()),
        found["deployed"]["ran"],
        Shares(**found["deployed"]["delivered"]),
        float(np.quantile([each.delay for each in ours.served + stock.served], 0.99)),
    )


def _record(folder, website, visits, set_ups):
    """Send the same visits through each route at once. `set_ups` has its advice, or None."""

    async def run(cleanup):
        applications, caches = [], []
        for number, (route, advice) in enumerate(set_ups.items()):
            applications.append(application := Application(website))
            await application.start()
            cleanup.callback(application.stop)
            grace = CACHES[route.cache] and CACHES[route.cache] * website.lifetime
            deployed = (advice.vcl, advice.table) if advice else ()
            caches.append(start_cache(cleanup, folder / str(number), application, grace, *deployed))
        start, stacks = time.time() + 0.1, list(zip(caches, applications, strict=True))
        served = await asyncio.gather(*(send_visits(visits, start, c.port, a) for c, a in stacks))
        for cache in caches:
            until(lambda log=cache.access_log: log.read_bytes().count(b"\n") == len(visits))
        return {
            route: Recording(cache.access_log, list(application.fetches.values()), answers)
            for route, (cache, application), answers in zip(set_ups, stacks, served, strict=True)
        }

    folder.mkdir()
    with asyncio.Runner() as runner, ExitStack() as cleanup:
        return runner.run(run(cleanup))
