import itertools
import random
import signal
from dataclasses import replace

import highspy
import naive
import numpy as np
import pytest
from ctrl_c import handling_ctrl_c
from tiny import random_of_either_format

from cacheplan import InputError, Problem, Staleness, solve
from cacheplan.model.evaluation import evaluate_stays
from cacheplan.model.plans import stays_of
from cacheplan.solvers.exact import branch_and_bound
from cacheplan.solvers.exact.compact import build_compact
from cacheplan.solvers.exact.highs import new_highs, write_mps
from cacheplan.solvers.paper.printed import build_printed
from cacheplan.studies.paper.generator import generate
from cacheplan.studies.paper.shapes import PRESETS, Shape
from cacheplan.tables.python_rows import as_table


def optimum_of_mps(path):
    highs = new_highs(mip_rel_gap=0.0)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs.getInfo().objective_function_value


@pytest.mark.parametrize("seed", range(20))
def test_both_exported_models_have_the_enumerated_optimum(seed, tmp_path):
    problem = random_of_either_format(seed, room=2)
    optimum = naive.optimum(problem)
    for model in build_compact(problem).linear, build_printed(problem):
        assert write_mps(model, tmp_path / "model.mps") == 1
        assert optimum_of_mps(tmp_path / "model.mps") == pytest.approx(optimum)


@pytest.mark.parametrize("seed", range(8))
def test_the_printed_model_agrees_beyond_enumeration(seed, tmp_path):
    problem = random_of_either_format(seed, cells=3, contents=4, slots=6, requests=30)
    write_mps(build_printed(problem), tmp_path / "model.mps")
    cost = solve(problem, method="ilp", warm_start=[]).cost
    assert optimum_of_mps(tmp_path / "model.mps") == pytest.approx(cost)


@pytest.mark.parametrize("unit", [1e-11, 1e22])
def test_costs_beyond_a_solvers_tolerances_are_scaled(unit, tmp_path):
    plain = generate(Shape(3, 12, 80, slots=4, backhaul=0.15))
    prices = {"cloud_price": 11 * unit, "update_price": unit}
    problem = plain.replace(**prices, staleness=Staleness("exp", scale=unit))
    for model in build_compact(problem).linear, build_printed(problem):
        scale = write_mps(model, tmp_path / "model.mps")
        optimum = optimum_of_mps(tmp_path / "model.mps") / scale
        assert optimum / unit == pytest.approx(solve(plain, method="ilp").cost)


def test_the_printed_model_has_the_papers_variables():
    problem = generate(Shape(cells=3, contents=5, requests=20, slots=4))
    model, requests = build_printed(problem), problem.requests.rows()
    y = sum((deadline + 1) * len(cells.split("|")) for _, _, deadline, cells, _ in requests)
    assert len(model.cost) == 3 * 5 * (1 + 2 + 3 + 4) + 3 * 5 * 4 + y
    assert model.integer.all()


@pytest.mark.parametrize("seed", range(30))
def test_a_plan_maps_to_a_feasible_point_that_costs_no_more(seed):
    problem = random_of_either_format(seed, cells=3, contents=4, slots=6, requests=40)
    result, model = solve(problem, method="pba"), build_compact(problem)
    point = model.values_of(stays_of(problem, as_table(result.plan, "plan", result.plan.columns)))
    linear = model.linear
    rows = np.bincount(linear.rows(), linear.value * point[linear.column], len(linear.row_upper))
    assert np.all((linear.row_lower <= rows) & (rows <= linear.row_upper))
    cost = linear.offset + linear.cost @ point
    assert cost <= result.cost + 1e-9
    assert evaluate_stays(problem, model.stays_of(point)).cost == pytest.approx(cost)


@pytest.mark.parametrize(("name", "optimum"), [("paper3", 1594.7253), ("paper7", 10813.7204)])
def test_the_known_optima(name, optimum):
    result = solve(generate(PRESETS[name]), method="ilp", time_limit=600)
    assert (round(result.cost, 4), result.gap) == (optimum, 0)


def test_a_wide_gap_stops_the_search_early():
    result = solve(generate(PRESETS["paper3"]), method="ilp", gap="10000%", warm_start=[])
    assert result.status == "gap_reached"
    assert 0 < result.gap <= 100


def test_progress_only_improves():
    heard = []
    problem = generate(Shape(3, 30, 100, slots=6))
    result = solve(problem, method="ilp", warm_start=[], progress=lambda *at: heard.append(at[1:]))
    costs, bounds = map(list, zip(*heard, strict=True))
    assert costs == sorted(costs, reverse=True)
    assert bounds == sorted(bounds)
    assert heard[-1] == (result.cost, result.lower_bound)


def test_a_warm_start_that_no_longer_fits_is_trimmed():
    roomy = solve(generate(PRESETS["paper3"]), method="pba")
    tight = generate(replace(PRESETS["paper3"], cache=0.02))
    result = solve(tight, method="ilp", warm_start=roomy, time_limit=0)
    assert 0 < len(result.plan) < len(roomy.plan)


@handling_ctrl_c()
def test_ctrl_c_ends_the_worker_and_keeps_the_plan(monkeypatch):
    workers, start = [], branch_and_bound.subprocess.Popen

    def start_and_interrupt(*arguments, **settings):
        workers.append(start(*arguments, **settings))
        signal.raise_signal(signal.SIGINT)
        return workers[-1]

    problem = generate(PRESETS["zipf7"])
    baseline = solve(problem, method="pba")
    monkeypatch.setattr(branch_and_bound.subprocess, "Popen", start_and_interrupt)
    result = solve(problem, method="ilp", warm_start=baseline, time_limit=600)
    assert (result.status, result.cost) == ("interrupted", baseline.cost)
    assert workers[0].returncode is not None


def test_a_model_too_large_is_refused():
    problem = generate(Shape(7, 200, 20_000, slots=5_000, slack=2_000))
    for build in build_printed, lambda problem: solve(problem, method="ilp"):
        with pytest.raises(InputError, match=r"coefficients.*--method auto"):
            build(problem)


def monotone_formula(seed):
    """Clauses as (negated, variables)."""
    rng = random.Random(seed)
    variables = rng.randint(3, 6)
    return variables, [
        (rng.random() < 0.5, rng.sample(range(variables), rng.choice([1, 2, 2, 3, 3])))
        for _ in range(rng.randint(4, 14))
    ]


def is_satisfiable(variables, clauses):
    return any(
        all(any(truth[v] != negated for v in members) for negated, members in clauses)
        for truth in itertools.product([False, True], repeat=variables)
    )


def test_the_hardness_proof_reduces_monotone_3sat():
    size, cloud_price, update_price, fresh = 2, 11, 1, 1
    answers = set()
    for variables, clauses in map(monotone_formula, range(40)):
        auxiliary = [(content, 0, 0, f"v{v}") for v in range(variables) for content in "AB"]
        primary = [
            ("A" if negated else "B", 0, 0, "|".join(f"v{v}" for v in members))
            for negated, members in clauses
        ]
        problem = Problem(
            slots=1,
            cloud_price=cloud_price,
            update_price=update_price,
            staleness=Staleness("exp", scale=fresh),
            cells=[(f"v{v}", size, size) for v in range(variables)],
            contents=[("A", size), ("B", size)],
            requests=auxiliary + primary,
        )
        proof_cost = variables * (update_price * size + 2 * fresh + cloud_price * size)
        proof_cost += len(clauses) * fresh
        cost, satisfiable = solve(problem, method="ilp").cost, is_satisfiable(variables, clauses)
        assert cost == proof_cost if satisfiable else cost > proof_cost
        answers.add(satisfiable)
    assert answers == {True, False}
