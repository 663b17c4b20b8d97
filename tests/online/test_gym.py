"""The Gymnasium environment."""

import math
import re
from copy import deepcopy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from tiny import random_of_either_format

import cacheplan


def make(problem):
    return gymnasium.make("cacheplan.gym:Caching-v0", problem=problem)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("problem", ["paper3", random_of_either_format(1)])
def test_gymnasiums_checker_passes_without_a_warning(problem):
    check_env(make(problem).unwrapped)


@pytest.mark.parametrize("seed", range(12))
def test_the_rewards_of_any_actions_add_up_to_minus_the_plans_cost(seed):
    problem = random_of_either_format(seed, cells=3, contents=4, slots=6, requests=30)
    env, total = make(problem), 0
    env.reset()
    env.action_space.seed(seed)
    for slot in range(6):
        observation, reward, is_over, is_cut, info = env.step(env.action_space.sample())
        assert observation in env.observation_space
        assert (is_over, is_cut) == (slot == 5, False)
        total += reward
    assert -total == pytest.approx(cacheplan.evaluate(problem, info["plan"]).cost)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_a_preset_draws_new_demand_at_each_reset_and_a_seed_repeats_it():
    env = make("paper3")
    drawn = [env.reset(seed=seed) and env.unwrapped.problem for seed in (1, None, 1)]
    assert drawn[0].requests.equals(drawn[2].requests)
    assert not drawn[0].requests.equals(drawn[1].requests)
    assert drawn[0].contents.equals(drawn[1].contents)


def test_a_folder_is_observed_and_the_fetch_that_saves_most_goes_first(tmp_path):
    problem = cacheplan.Problem(
        slots=4,
        cloud_price=10,
        update_price=1,
        staleness=cacheplan.Staleness("linear"),
        cells=[("h", 2, 2)],
        contents=[("a", 2), ("b", 2)],
        requests=[("a", 0, 0, "h", 1), ("b", 0, 3, "h", 3), ("b", 1, 2, "h", 1)],
    )
    cacheplan.write_problem(problem, tmp_path)
    env = make(tmp_path)
    seen, _ = env.reset()
    assert seen["waiting"].tolist() == [[[1, 0]], [[0, 0]], [[0, 3]]]
    seen, reward, *_ = env.step([1, 1])
    assert (seen["age"].tolist(), reward) == ([[-1, 1]], -22)
    seen, reward, *_ = env.step([0, 0])
    assert (seen["saving"].tolist(), reward) == ([[[0, 1]], [[0, 0]], [[0, 0]]], 0)
    assert env.step([0, 2])[1] == -1
    assert env.step([0, 0])[4]["plan"].rows() == [("h", "b", 0, 1)]


@pytest.mark.filterwarnings("error")
def test_no_limit_is_observed_as_the_size_of_all_contents():
    problem = cacheplan.generate("paper3", cells=1, contents=2).replace(
        cells=[("h0", math.inf, "unlimited")], contents=[("c0", 0), ("c1", 7)]
    )
    env = gymnasium.make("cacheplan.gym:Caching-v0", problem=problem, render_mode=None)
    env.reset()
    seen = env.step([1, 1])[0]
    assert [*seen["cache_capacity"], *seen["backhaul_capacity"], *seen["age"][0]] == [7, 7, 1, 1]


def test_a_copy_of_the_environment_can_try_a_step_as_a_tree_search_does():
    env = make("paper3")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(12):
        action = env.action_space.sample()
        tried, taken = deepcopy(env).step(action), env.step(action)
        np.testing.assert_equal(tried[:4], taken[:4])
    assert tried[4]["plan"].equals(taken[4]["plan"])


def test_each_of_a_vector_of_environments_gets_its_own_demand_and_plan():
    envs = gymnasium.make_vec("cacheplan.gym:Caching-v0", 2, problem="paper3")
    envs.reset(seed=0)
    steps = [envs.step(np.tile([1, 2], (2, 150))) for _ in range(12)]
    scored = map(cacheplan.evaluate, envs.get_attr("problem"), steps[-1][4]["plan"])
    first, second = (evaluation.cost for evaluation in scored)
    assert first != second
    assert -sum(step[1] for step in steps) == pytest.approx([first, second])


def test_mistakes_are_named():
    with pytest.raises(cacheplan.InputError, match="did you mean 'paper3'"):
        make("papre3")
    env = make("paper3").unwrapped
    env.reset()
    for action in (np.zeros(3), np.full(300, 3), np.full(300, 0.5), np.ones((100, 3))):
        with pytest.raises(cacheplan.InputError, match="0 to keep, 1 to fetch"):
            env.step(action)
    with pytest.warns(cacheplan.InputWarning, match="no effect"):
        env.reset(options={"problem": "paper7"})


def test_the_pages_example_runs():
    page = (Path(__file__).parents[2] / "docs" / "online.md").read_text("utf-8")
    [code] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(code, names := {})
    problem, plan = names["env"].unwrapped.problem, names["info"]["plan"]
    assert -names["total"] == pytest.approx(cacheplan.evaluate(problem, plan).cost)
