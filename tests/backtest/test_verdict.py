import numpy as np
import pytest

from cacheplan.logs import Accounting, Naming
from cacheplan.replay.ledger import Score
from cacheplan.scenario.site_config import SiteConfig
from cacheplan.studies import duration_column, size_column
from cacheplan.studies.backtesting.outcome import POLICY_TITLES, Backtest


def score(daily, update=0.0):
    """From the cost of each of six days, at prices of 11 and 1."""
    costs = np.broadcast_to(np.asarray(daily, float), 6)
    download = costs.sum() - update
    origin = download / 11 + update
    return Score(
        staleness=0, download=download, update=update, hit_ratio=0, size_hit_ratio=0,
        origin_size=origin, fetched_size=update, peak_backhaul=0, mean_age=None,
        cost_by_slot=costs, origin_by_slot=costs * origin / costs.sum(),
    )  # fmt: skip


def outcome(scores, requests=10_000, prices_given=True):
    left_lru = "hybrid-on-lru" in scores
    usual = {name: score(100) for name in POLICY_TITLES if name != "hybrid-on-lru"}
    daily = SiteConfig(86_400, 0, 6, 10, 5, 11, 1, 0, ("a",), prices_given=prices_given)
    facts = {"warm_up_slots": 0, "in_bytes": True, "hybrid_left_lru": left_lru}
    notes = {"naming": Naming(), "accounting": Accounting(), "assumed": []}
    return Backtest(scores=usual | scores, config=daily, requests=requests, **facts, **notes)


def verdict(scores, **options):
    return outcome(scores, **options).verdict


@pytest.mark.parametrize(
    ("given", "policy", "words"),
    [
        ({"hybrid": score(103)}, "lru", "Keep your LRU."),
        ({"hybrid": score(99.5), "gdsf": score(99.6)}, "lru", "too little to repay a change"),
        ({"hybrid": score([50, 101, 100, 102, 99, 100])}, "lru", "2 of 6 days, which could be"),
        ({"s3fifo": score(90), "hybrid": score(90)}, "s3fifo", "nginx evict by LRU only"),
        (
            {"gdsf": score(80), "plan": score(90)},
            "gdsf",
            "the rolling plan is best (--policy plan)",
        ),
        ({"hybrid": score(98)}, "hybrid", "pays a little: the hybrid costs 2.0% less than LRU"),
        ({"gdsf": score(90), "hybrid": score(81)}, "hybrid", "19.0% less than LRU"),
        ({"plan": score(70), "hybrid": score(80)}, "plan", "the rolling plan costs 30.0% less"),
        ({"hybrid": score(90), "refresh-ahead": score(91)}, "refresh-ahead", "most of that gain"),
        ({"hybrid": score(90), "refresh-ahead": score(97)}, "hybrid", "Planning pays:"),
        ({"hybrid": score(70), "hybrid-on-lru": score(80)}, "hybrid", "on LRU costs 20.0% less"),
        ({"hybrid": score(70), "hybrid-on-lru": score(101)}, "lru", "which no server can"),
    ],
)
def test_the_choice_and_its_reason(given, policy, words):
    found = verdict(given)
    assert found.policy == policy
    assert words in found.sentences


def test_reasons_name_the_price_of_a_gain_and_the_doubts():
    found = verdict({"hybrid": score(90, update=30)}, requests=50)
    assert "a miss 11 times as dear" in found.assumes
    assert "each cell holds 10 B and a copy serves for 1 d" in found.assumes
    for words in (
        "6 of 6 days",
        "40.0% more from the origin",
        "over 3.7 times",
        "Only 50 requests",
    ):
        assert words in " ".join(found.reasons)


def test_prices_that_the_user_never_gave_decide_nothing():
    found = verdict({"hybrid": score(90, update=30)}, prices_given=False)
    assert (found.policy, found.headline) == ("lru", "Keep your LRU.")
    assert "goes by origin traffic" in found.assumes
    assert "3.7 for a miss to 1 for a planned fetch" in found.sentences
    assert "only at the paper's prices of 11 to 1: it draws 40.0% more" in found.sentences


@pytest.mark.parametrize(("prices_given", "written"), [(True, "plan"), (False, "hybrid")])
def test_the_policy_file_is_chosen_by_the_same_measure_as_the_verdict(prices_given, written):
    cheap_but_heavy = score(100.2, update=60)
    scores = {"plan": cheap_but_heavy, "hybrid": score(101), "refresh-ahead": score(105)}
    result = outcome(scores, prices_given=prices_given)
    assert (result.verdict.policy, result.worth_running) == ("lru", None)
    assert result.policy_file.policy == written


def test_beside_an_eviction_rule_the_file_holds_the_policy_that_the_verdict_names():
    result = outcome({"gdsf": score(80), "hybrid": score(90), "refresh-ahead": score(91)})
    assert "refresh-ahead is best (--policy refresh-ahead)" in result.verdict.sentences
    assert result.worth_running == result.policy_file.policy == "refresh-ahead"


def test_a_column_has_one_unit():
    assert duration_column([None, 116 * 60, 8100, 9000]) == ["-", "1.93 h", "2.25 h", "2.5 h"]
    assert size_column([9.5e8, 1.2e9, 0], in_bytes=True) == ["950 MB", "1,200 MB", "0 MB"]
    assert size_column([950, 41_900, 2e6], in_bytes=False) == ["0.95k", "41.9k", "2,000k"]
