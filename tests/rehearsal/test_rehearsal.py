"""Real servers that follow `tune`'s advice deliver what it promised, and `tune` can tell."""

import pytest
from edge.servers import Nginx, Varnish, require
from waiting import judge_at_some_pace

from rehearsal.operator_path import Route, rehearse
from rehearsal.website import Website

ROUTES = [Route("Varnish", "priced"), Route("nginx", "lifetimes")]
REQUESTS_A_LIFETIME = 300
# `tune` scores the last two thirds of a log, and wants eight lifetimes there.
LIFETIMES_LOGGED, LIFETIMES_MEASURED = 12.2, 9


@pytest.mark.slow
@pytest.mark.timeout(1200)  # The three paces alone take five minutes.
@pytest.mark.filterwarnings("ignore:.*is left out")
def test_the_promise_holds_beside_the_same_server_without_the_advice(tmp_path):
    require(Varnish, Nginx)

    def measure(lifetime):
        (folder := tmp_path / str(lifetime)).mkdir()
        seconds = LIFETIMES_LOGGED * lifetime, LIFETIMES_MEASURED * lifetime
        website, rate = Website(lifetime, seed=0), REQUESTS_A_LIFETIME / lifetime
        return list(rehearse(folder, website, ROUTES, rate, seconds))

    judge_at_some_pace(measure, judge, paces=(2, 4, 8))


def judge(outcomes):
    assert [each.route for each in outcomes] == ROUTES
    for each in outcomes:
        promised, delivered, reported = each.promised, each.delivered, each.reported
        assert 1 - delivered.origin_size > (1 - promised.origin_size) / 2 > 0.04, each
        assert delivered.origin_size == pytest.approx(promised.origin_size, abs=0.08), each
        assert max(delivered.origin_requests, delivered.waiting_requests) < 1.03, each
        assert delivered.mean_age == pytest.approx(1, abs=0.15), each
        assert each.ran == each.route.advice
        assert reported[:2] == pytest.approx(delivered[:2], abs=0.06), each
        assert reported.mean_age == pytest.approx(delivered.mean_age, abs=0.15), each
