"""Small logs in the shapes that users have, each with its right figures in `expected.json`.

Where a log's bytes leave its layout open, the entry has what the error `asks`, and the `answer`.
"""

import json
from collections import Counter
from pathlib import Path

import pytest

from cacheplan import InputError

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_sample_gives_its_figures(name, run):
    expected = dict(EXPECTED[name])
    options = [str(SAMPLES / o) if o == "coverage.csv" else o for o in expected.pop("options")]
    if "asks" in expected:
        with pytest.raises(InputError, match=expected.pop("asks")):
            run(str(SAMPLES / name), *options)
        options += expected.pop("answer")
    outcome = run(str(SAMPLES / name), *options)
    by_cell = Counter()
    for _, _, cell, count in outcome.requests:
        by_cell[cell] += count
    found = outcome.figures | {
        "total_size": sum(outcome.sizes.values()),
        "names": sorted(outcome.sizes),
        "requests_by_cell": by_cell,
    }
    assert expected.pop("warns", "") in outcome.stderr
    assert {key: found[key] for key in expected} == expected


def test_a_day_of_video_comes_to_the_bytes_that_were_sent(run):
    outcome = run(str(SAMPLES / "video_day.log.gz"))
    modelled = sum(outcome.sizes[url] * count for url, _, _, count in outcome.requests)
    assert (outcome.figures["requests"], modelled) == (96, 96 * 50 * 2**20)
    assert outcome.stderr == ""


def test_a_binary_trace_of_another_kind_is_refused(run):
    with pytest.raises(InputError, match="no format that we know"):
        run(str(SAMPLES / "trace.vscsi"))
