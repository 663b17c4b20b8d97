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

from cacheplan.edge.apply import apply_plan
from cacheplan.edge.varnish.config import varnish_config

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from edge.plans import save_edges, save_stays
from edge.servers import SECRET, Origin, Varnish

POLICY = 'format = 1\npolicy = "priced"\nprice = 1e6\nttl = "1h"\n'
RULES = "".join(f'[[rule]]\npattern = "/{number}/*"\nweight = 2\n' for number in range(20))


def hits_a_second(url, seconds):
    command = ["wrk", "-t1", "-c16", f"-d{seconds}s", url]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output
    return float(re.search(r"Requests/sec: *([\d.]+)", output)[1])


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
        urls = {name: f"{server.url}/a" for name, server in servers.items()}
        urls["outlived copy"] = f"{servers['priced rule'].url}/old"
        servers["priced rule"].get("/old")
        rates = {name: [] for name in urls}
        for _ in range(rounds):
            for name, url in urls.items():
                rates[name].append(hits_a_second(url, seconds))
        assert origin.take_paths() == {"/a": len(servers), "/old": 1}, "some requests were not hits"
    print(f"{'VCL':<14}{'hits a second':>14}{'of stock':>10}{'slowest':>10}{'fastest':>10}")
    for name, each in rates.items():
        rate = statistics.median(each)
        share = rate / statistics.median(rates["stock"])
        print(f"{name:<14}{rate:>14,.0f}{share:>10.1%}{min(each):>10,.0f}{max(each):>10,.0f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
