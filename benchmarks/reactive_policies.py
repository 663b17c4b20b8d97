"""Do our LRU, GDSF and S3-FIFO count libCacheSim's hits, and as fast? One cell, and no expiry.

    python benchmarks/reactive_policies.py [LOG] [--cache SIZE ...]

With no log, it uses generated requests. It needs `libcachesim`, from the `benchmark` extra, whose
own C loop reads the requests from a binary file in the page cache. Each time is the best of three.
"""

import argparse
import tempfile
import time
from pathlib import Path

import libcachesim
import numpy as np
import polars as pl

from cacheplan.base.units import parse_size
from cacheplan.cli.common import print_table
from cacheplan.logs.arguments import read_options_of
from cacheplan.logs.catalog import Catalog
from cacheplan.logs.trace import read_trace
from cacheplan.replay.caches import Caches, Site
from cacheplan.replay.slotted_trace import SlotRequests
from cacheplan.scenario.site_config import SiteConfig

PEERS = {"lru": libcachesim.LRU, "gdsf": libcachesim.GDSF, "s3fifo": libcachesim.S3FIFO}
RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def generated(contents=500_000, requests=5_000_000):
    rng = np.random.default_rng(0)
    popularity = np.arange(1, contents + 1) ** -0.9
    size = np.ceil(rng.lognormal(8, 1.6, contents))
    return rng.choice(contents, requests, p=popularity / popularity.sum()).astype(np.int32), size


def ours(rule, content, size, capacity):
    config = SiteConfig(1, 0, 1, capacity, 0, 11, 1, None, ("edge",))
    site = Site(config, Catalog(pl.Series(), size, ["edge"], [(0,)]))
    batch = SlotRequests(content, np.zeros_like(content), size[content], np.zeros(len(content)))
    caches, began = Caches(site, rule), time.perf_counter()
    missed = caches.serve(batch)
    return time.perf_counter() - began, len(content) - int(missed.sum())


def theirs(rule, path, requests, capacity):
    reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
    cache, began = PEERS[rule](capacity, hashpower=20), time.perf_counter()
    miss_ratio, _ = cache.process_trace(reader)
    return time.perf_counter() - began, round(requests * (1 - miss_ratio))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log", nargs="?", type=Path)
    parser.add_argument("--cache", nargs="+", default=["50MB", "500MB"])
    arguments = parser.parse_args()
    if arguments.log:
        trace = read_trace(read_options_of(arguments.log))
        content, size = trace.content, trace.catalog.size
    else:
        content, size = generated()
    records = np.zeros(len(content), RECORD)
    records["id"], records["size"] = content + 1, size[content]
    rows = [("cache", "policy", "our hits", "libCacheSim's", "ours, M/s", "libCacheSim, M/s")]
    with tempfile.TemporaryDirectory() as folder:
        records.tofile(path := Path(folder) / "trace.oracleGeneral.bin")
        for text in arguments.cache:
            capacity = int(parse_size(text))
            for rule in PEERS:
                own = min(ours(rule, content, size, capacity) for _ in range(3))
                peer = min(theirs(rule, path, len(content), capacity) for _ in range(3))
                rates = (f"{len(content) / seconds / 1e6:.1f}" for seconds, _ in (own, peer))
                rows.append((text, rule, f"{own[1]:,}", f"{peer[1]:,}", *rates))
    print_table(rows, align="<<>")


if __name__ == "__main__":
    main()
