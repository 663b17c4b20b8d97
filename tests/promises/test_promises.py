"""A program written against a release keeps working. The lists are frozen: never edit one.

Stored problems and results are the other promise; `tests/files` holds a sample of each format.
"""

import hashlib
import re
from pathlib import Path

import pytest
from promises.surface import FACTS, SAMPLES

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def broken(released, today):
    """What has gone, and what has become required of a call or command that was released."""

    def subject(fact):
        return re.match(r"\w+ (method )?[\w.-]+", fact)[0]

    required = {fact for fact in today if fact.endswith(" is required")}
    gone = {fact for fact in released - today if not fact.endswith(" is required")}
    return sorted(gone | {fact for fact in required - released if subject(fact) in released})


@pytest.mark.parametrize("kind", FACTS)
@pytest.mark.filterwarnings("ignore::cacheplan.InputWarning")
def test_all_that_was_released_still_holds(kind):
    today = set(FACTS[kind]())
    assert RELEASES
    for release in RELEASES:
        released = {fact for fact in release.read_text().splitlines() if fact.startswith(kind)}
        assert released
        assert broken(released, today) == []


def test_a_loss_or_a_new_demand_is_a_break_and_an_addition_is_none():
    released = {"python f", "python f(a) by keyword", "python f(a) is required"}
    added = {"python f(a) defaults to 1", "python g", "python g(a) is required"}
    assert broken(released, released - {"python f(a) is required"} | added) == []
    assert broken(released, {"python f"}) == ["python f(a) by keyword"]
    assert broken(released, {*released, "python f(b) is required"}) == ["python f(b) is required"]


@pytest.mark.parametrize(
    ("pattern", "digest"),
    [
        ("files/format1/*/*", "97abfd58c7c80207"),
        ("files/format2/*/*", "36b07a267a49050e"),
        ("files/knapsack_certificate/*/*", "70d62f8f28fda6c9"),
        ("tune/format1/*", "f7b73f6553dd4edb"),
        ("tune/format2/*", "b6ffc0dfd92a9e5a"),
    ],
)
def test_the_stored_samples_are_as_their_release_had_them(pattern, digest):
    texts = (path.read_text("utf-8") for path in sorted(SAMPLES.parents[1].glob(pattern)))
    assert hashlib.sha256("".join(texts).encode()).hexdigest()[:16] == digest
