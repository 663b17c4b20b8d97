"""A plain model of a cache, which writes the log of an invented site and knows the truth."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from functools import cache

import numpy as np
import polars as pl

MIDNIGHT, HOURS = 1_767_571_200, 3


@dataclass(frozen=True)
class Section:
    url: str = "/page/{}"
    ttl: float = 300
    contents: int = 80
    rate: float = 0.6
    variants: int = 1
    unchanged: float = 0.0  # the share of refreshes that get a 304
    passed: float = 0.0  # the share of requests that go past the cache
    plain: float = 0.0  # the share of clients that take no gzip, and get three times the bytes
    purged: float = 0.0  # the share of requests that come just after a purge
    status: int = 200
    control: str | None = None


def demand(sections, seed, hours):
    rng, requests = np.random.default_rng(seed), []
    for place, section in enumerate(sections):
        count, odds = int(section.rate * hours * 3600), 1 / np.arange(1, section.contents + 1)
        sizes = np.random.default_rng(place).lognormal(9, 1, section.contents).astype(int) + 1
        numbers = rng.choice(section.contents, count, p=odds / odds.sum())
        times = MIDNIGHT + rng.uniform(0, hours * 3600, count).round(3)
        requests += [
            (time, section.url.format(number), int(sizes[number]), section, chance)
            for time, number, chance in zip(times, numbers, rng.random((count, 5)), strict=True)
        ]
    return sorted(requests, key=lambda request: request[0])


@cache
def served(
    *sections, grace=0.0, capacity=math.inf, inactive=math.inf, due=None, seed=0, hours=HOURS
):
    """The log, in nginx's words, with the truth in the columns `moved`, `asked` and `true_age`.

    `due(url, size, hits, ttl)` is the age at which a copy falls due; by default, its TTL.
    A copy that nobody asks for in `inactive` seconds is dropped.
    """
    copies, used, rows = OrderedDict(), {}, []
    for now, url, size, section, chance in demand(sections or (Section(),), seed, hours):
        row = {"time": now, "method": "GET", "url": url, "status": section.status}
        key, sent = (
            (url, int(chance[0] * section.variants)),
            size * (1 + 2 * (chance[1] < section.plain)),
        )
        if chance[2] < section.purged:
            rows.append(row | {"method": "PURGE", "bytes": 0, "cache_status": "-", "asked": False})
            copies.pop(key, None)
        if now - used.get(key, now) > inactive:
            copies.pop(key, None)
        used[key] = now
        fetched, hits, _ = copies.get(key, (-math.inf, 0, 0))
        age, limit = now - fetched, due(url, size, hits, section.ttl) if due else section.ttl
        if chance[3] < section.passed:
            word, age, size = "BYPASS", 0, sent
        elif age < limit:
            word, copies[key] = "HIT", (fetched, hits + 1, size)
        else:
            word = "STALE" if age < limit + grace else "EXPIRED" if key in copies else "MISS"
            word = "REVALIDATED" if word == "EXPIRED" and chance[4] < section.unchanged else word
            age = age if word == "STALE" else 0
            if section.ttl:
                copies[key] = now, 0, size
        if key in copies and word != "BYPASS":
            copies.move_to_end(key)
        while capacity < math.inf and sum(copy[2] for copy in copies.values()) > capacity:
            copies.popitem(last=False)
        row |= {"bytes": int(sent), "cache_status": word, "cache_control": section.control}
        moved = size * (word not in ("HIT", "REVALIDATED"))
        rows.append(row | {"moved": int(moved), "asked": word != "HIT", "true_age": float(age)})
    return pl.DataFrame(rows, infer_schema_length=None)


def log_of(rows):
    """Without the columns that no real log has."""
    log = rows.drop("moved", "asked", "true_age")
    return log.drop("cache_control") if log["cache_control"].is_null().all() else log


def as_varnish(rows, with_age=False):
    """Varnish logs a refresh under grace as a hit, and does not tell an expiry from a miss."""
    words = {"HIT": "hit", "STALE": "hit", "MISS": "miss", "EXPIRED": "miss", "BYPASS": "pass"}
    rows = rows.with_columns(pl.col("cache_status").replace(words))
    return log_of(rows.with_columns(age=pl.col("true_age").floor()) if with_age else rows)


def truth(rows, start):
    """The size and the number of the origin's answers, from the datetime `start`."""
    scored = rows.filter(pl.col("time") >= start.timestamp())
    return scored["moved"].sum(), scored["asked"].sum()
