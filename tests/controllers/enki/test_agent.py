"""EnKI's own arguments and defaults."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents import EnKI
from bess_gym import Scenario
from tests.helpers import record, short


@pytest.mark.parametrize(
    ("step_s", "preview_steps", "horizon"),
    [(0.5, 10, 10), (1, 10, 10), (1, 25, 25), (2, 3, 3), (5, 10, 2), (60, 96, 0)],
)
def test_the_default_horizon_is_a_time(step_s, preview_steps, horizon):
    env = gym.make("BESS-v0", scenario=Scenario().replace(step_s=step_s, preview_steps=preview_steps))
    assert EnKI("MpcPolicy", env)._plan_horizon == horizon
    assert EnKI("MpcPolicy", env, horizon=40)._plan_horizon == 40


@pytest.mark.parametrize("deterministic", [False, True])
def test_set_random_seed_reseeds_the_draws(deterministic):
    env = gym.make("BESS-v0", n_cells=8)
    observation, agent = env.reset(seed=0)[0], EnKI("MpcPolicy", env, seed=1)

    def actions(planner):
        return [planner.predict(observation, deterministic=deterministic)[0].tolist() for _ in range(3)]

    first = actions(agent)
    agent.set_random_seed(2)
    assert actions(agent) == actions(EnKI("MpcPolicy", env, seed=2)) != first
    agent.set_random_seed(1)
    assert actions(agent) == first


def test_threads_do_not_change_the_result_on_all_cells():
    scenario = short(n_cells=2100, seconds=6)
    one, three = (record(EnKI, scenario, sample_above=None, threads=each)["action"] for each in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_a_decision_a_minute_costs_half_of_ten_minutes_horizon():
    scenario = Scenario().replace(n_cells=48, step_s=60)
    default, long = (-record(EnKI, scenario, 100, horizon=each)["reward"].mean() for each in (None, 10))
    assert default < long / 2
