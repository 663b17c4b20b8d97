"""What `tune` promises, beside what real servers deliver when they follow its advice.

Each cache serves an untidy website on loopback and logs it. `tune` reads that log with no options.
Then the advice and the same cache without it serve the same new demand, side by side. Last, each
table of lifetimes is renewed from the log written under it, and measured again.

This runs in real time, for about eight minutes. It needs Varnish and nginx.

    python benchmarks/rehearsal.py [--seed N] [--lifetime SECONDS] [--keep FOLDER]
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rehearsal.operator_path import Route, rehearse
from rehearsal.website import Website

ROUTES = [
    Route("Varnish", "priced"),
    Route("Varnish, long grace", "priced"),
    Route("Varnish", "lifetimes"),
    Route("nginx", "lifetimes"),
]
LIFETIMES_A_RUN = 18
REQUESTS_A_LIFETIME = 480


def print_outcome(outcome):
    route = outcome.route
    advice = {"priced": "the priced rule", "lifetimes": "a table"}[route.advice]
    print(f"\n{route.cache}: {advice}{', renewed' if outcome.renewals else ''}")
    for name in ("promised", "delivered", "reported"):
        changes = ("-" if each is None else f"{each - 1:+.1%}" for each in getattr(outcome, name))
        print(f"  {name:<10}" + "".join(f"{change:>10}" for change in changes))
    if outcome.ran != route.advice:
        print(f"  tune --policy took the log for one of {outcome.ran!r}")
    print(f"  99% of the answers came within {outcome.delay * 1000:.0f} ms", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=1, help="of the website and its demand")
    parser.add_argument("--lifetime", type=int, default=8, help="of an article; at least 2")
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and the advice")
    options = parser.parse_args()
    website, rate = Website(options.lifetime, options.seed), REQUESTS_A_LIFETIME / options.lifetime
    print("Delivered is measured at the origin and the clients. Reported is by tune --policy.")
    print(
        " " * 12 + "".join(f"{name:>10}" for name in ("bytes", "requests", "mean age", "waiting"))
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch) / "rehearsal").absolute()
        folder.mkdir()
        seconds = [LIFETIMES_A_RUN * options.lifetime] * 3
        for outcome in rehearse(folder, website, ROUTES, rate, seconds):
            print_outcome(outcome)


if __name__ == "__main__":
    main()
