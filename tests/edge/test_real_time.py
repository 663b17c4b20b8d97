"""Real servers under a tuned policy draw and serve what `tune` predicted."""

import numpy as np
import polars as pl
import pytest
from edge.replay import compare
from edge.servers import Nginx, Varnish, require
from waiting import judge_at_some_pace

TTLS = 7  # the length of the log, of which the first two warm up


def requests_over(seconds):
    """Popularity falls off steeply, and has nothing to do with size."""
    rng, contents, count = np.random.default_rng(0), 120, 2500
    share = 1 / np.arange(3, contents + 3)
    content = rng.choice(contents, count, p=share / share.sum())
    size = np.array([400, 2000, 10_000])[content % 3]
    time = np.sort(rng.uniform(0, seconds, count))
    return pl.DataFrame({"time": time, "path": [f"/{each}" for each in content], "size": size})


@pytest.mark.slow
def test_traffic_and_age_are_as_predicted_and_beat_the_ttl(tmp_path):
    require(Varnish, Nginx)

    def measure(ttl):
        (folder := tmp_path / str(ttl)).mkdir()
        return compare(folder, requests_over(TTLS * ttl), ttl, warm_up=2 * ttl)[0]

    judge_at_some_pace(measure, judge, paces=(3, 6, 12))


def judge(figures):
    for server in ("Varnish", "nginx"):
        priced, plain = figures[f"{server}, priced"], figures[f"{server}, TTL"]
        assert priced == pytest.approx(figures["tune, priced"], rel=0.1), figures
        assert priced.size < 0.9 * plain.size, figures
        assert priced.mean_age < 1.1 * plain.mean_age, figures
    # The VCL is a second copy of the rule, so it is held more tightly.
    assert figures["Varnish, priced"] == pytest.approx(figures["tune, priced"], rel=0.05), figures
