"""Hits a second under each of our VCLs, beside stock Varnish, by `wrk` on one 1 kB object.

The servers take turns in several rounds, and the median counts. An outlived copy is older than its
own max-age, so the VCL renews that header on each hit.

    python benchmarks/hits.py [ROUNDS] [SECONDS]
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil

from cacheplan.edge.apply import apply_plan
from cacheplan.edge.varnish.config import varnish_config

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from edge.plans import save_edges, save_stays
from edge.servers import SECRET, Origin, Varnish

POLICY = 'format = 1\npolicy = "priced"\nprice = 1e6\nttl = "1h"\n'
RULES = "".join(f'[[rule]]\npattern = "/{number}/*"\nweight = 2\n' for number in range(20))


def measure(server, path, seconds):
    """Hits a second, and the server's CPU time for each hit, in microseconds."""
    (worker,) = psutil.Process(server.process.pid).children()
    before = sum(worker.cpu_times()[:2])
    command = ["wrk", "-t1", "-c16", f"-d{seconds}s", server.url + path]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output
    hits = int(re.search(r"(\d+) requests in", output)[1])
    rate = float(re.search(r"Requests/sec: *([\d.]+)", output)[1])
    return rate, (sum(worker.cpu_times()[:2]) - before) / hits * 1e6


def main(rounds=9, seconds=2):
    os.environ["CACHEPLAN_TOKEN"] = SECRET
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        folder, origin = Path(scratch), Origin()
        stack.callback(origin.stop)
        origin.sizes["/a"], origin.headers["/a"] = 1000, {"Cache-Control": "max-age=3600"}
        origin.sizes["/old"], origin.headers["/old"] = 1000, origin.headers["/a"] | {"Age": "3599"}
        (folder / "policy.toml").write_text(POLICY + RULES)
        vcls = {
            "stock": f'vcl 4.1;\nbackend origin {{ .host = "{origin.address}"; }}\n',
            "priced rule": varnish_config(origin.address, policy=folder / "policy.toml"),
            "planned copy": varnish_config(origin.address, ignore_cookie=["*"]),
        }
        servers = {}
        for name, vcl in vcls.items():
            servers[name] = Varnish(folder / name.replace(" ", "-"), vcl, quick_start=False)
            stack.callback(servers[name].stop)
        planned = servers["planned copy"]
        save_stays(folder, [(f"{planned.url}/a", 0, 3)])
        edges = save_edges(folder, {"north": planned})
        assert apply_plan(folder / "problem", folder / "result", edges, slot=0)
        cases = {name: (server, "/a") for name, server in servers.items()}
        cases["outlived copy"] = servers["priced rule"], "/old"
        servers["priced rule"].get("/old")
        results = {name: [] for name in cases}
        for _ in range(rounds):
            for name, (server, path) in cases.items():
                results[name].append(measure(server, path, seconds))
        assert origin.take_paths() == {"/a": len(servers), "/old": 1}, "some requests were not hits"
    print("VCL            hits a second  of stock   slowest   fastest  CPU a hit")
    stock = statistics.median(rate for rate, _ in results["stock"])
    for name, each in results.items():
        rates, cpu = zip(*each, strict=True)
        rate = statistics.median(rates)
        print(
            f"{name:<14}{rate:>14,.0f}{rate / stock:>10.1%}{min(rates):>10,.0f}"
            f"{max(rates):>10,.0f}{statistics.median(cpu):>8.1f} us"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
