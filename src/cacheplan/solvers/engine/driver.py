"""The default method: ever longer rounds of bound and search, until there is reason to stop."""

from contextlib import closing, suppress
from itertools import count

import numpy as np

from cacheplan.model.problem import Problem
from cacheplan.model.stays import no_stays
from cacheplan.solvers.engine.bound import Ascent
from cacheplan.solvers.engine.kernels.records import BACKHAUL, CACHE
from cacheplan.solvers.engine.network import survey_network
from cacheplan.solvers.engine.pace import Pace
from cacheplan.solvers.engine.search import Search
from cacheplan.solvers.engine.team import OutOfTime, ShardLost, Team, Threads
from cacheplan.solvers.engine.tuning import P
from cacheplan.solvers.interface import Options, Prices, Solution, Status


def run(problem: Problem, options: Options) -> Solution:
    began = options.clock.elapsed()
    try:
        team = Threads(problem, options.threads, options.clock)
    except OutOfTime:
        return Solution(no_stays(), options.clock.status(), 0.0)
    with closing(team):
        return run_on(team, problem, options, reserve=options.clock.elapsed() - began)


def run_on(team: Team, problem: Problem, options: Options, reserve: float) -> Solution:
    network = survey_network(problem, team)
    if not network.entry_worth.any():
        prices = np.zeros(network.capacity.shape[:2])
        return Solution(
            no_stays(), Status.GAP_REACHED, network.no_cache_cost, Prices(prices, prices)
        )
    pace = Pace(options.clock, reserve)
    warm = None if options.warm_prices is None else np.stack(options.warm_prices, axis=2)
    ascent, search = Ascent(network, team, warm), Search(network, team, options.seed)

    def closed() -> bool:
        options.report(search.best_cost, ascent.bound)
        return (
            search.best_cost - ascent.bound
            <= options.gap * ascent.bound + 1e-11 * network.no_cache_cost
        )

    ascent.begin()
    if options.warm_stays is not None:
        search.begin(options.warm_stays)
        search.finish(ascent.prices, [0.0])
    status = Status.FINISHED
    quiet = 0
    for number in count() if options.most_rounds is None else range(options.most_rounds):
        before = search.best_cost - ascent.bound
        with suppress(ShardLost):
            first = P.a0 if number == 0 else P.a0 * P.ar
            for done in pace.sweeps(int(P.A * P.G**number), 0.4):
                ascent.step(first * (1.02 - done) ** 2)
                if closed():
                    break
            else:
                search.begin()
                search.anneal(ascent.prices, pace.sweeps(int(P.S * P.G**number), 0.9))
                search.finish(ascent.prices, [0.6, 0.0, 0.0] if pace.remaining() else [0.0])
        quiet = quiet + 1 if search.best_cost - ascent.bound > 0.98 * before else 0
        if closed():
            status = Status.GAP_REACHED
            break
        if quiet >= 2 and number >= 4:
            status = Status.STALLED
            break
        if pace.remaining() <= 0.1 * options.clock.limit * pace.hurried:
            pace.hurried = True
            break
    prices = Prices(ascent.best_prices[:, :, CACHE], ascent.best_prices[:, :, BACKHAUL])
    return Solution(
        search.best_stays, options.clock.status() if pace.hurried else status, ascent.bound, prices
    )
