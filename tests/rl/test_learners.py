"""The learners learn, and what they save stands alone."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import bess_agents
from bess_agents import loading
from bess_agents.rl.batched import returns
from bess_agents.rl.recipes import RECIPES, Training
from bess_agents.rl.training import Checkpoint, TrainingRun, advance
from bess_agents.rl.training_env import TrainingEnv
from bess_gym import Scenario
from tests.controllers.best_theta import BEST_THETA_W
from tests.helpers import BUILT_IN, play, short

SHIPPED = ["ppo-paper", "sac-paper", "td3-paper"]
PLAIN_SB3 = """
import json, sys
import gymnasium as gym, stable_baselines3 as sb3
observation, _ = gym.make("bess_gym:BESS-v0").reset(seed=0)
models = [kind.load(path) for kind, path in zip((sb3.PPO, sb3.SAC, sb3.TD3), sys.argv[1:])]
print(json.dumps([model.predict(observation, deterministic=True)[0].tolist() for model in models]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_is_close_to_the_best_theta(name):
    model = bess_agents.load(name)
    totals = returns(lambda o: model.predict(o, deterministic=True)[0], Scenario(), "BESS-v0", range(5))
    assert -totals.mean() / 3600 < 1.25 * np.mean(BEST_THETA_W)


@pytest.mark.slow
def test_plain_sb3_loads_the_shipped_models_in_a_new_process():
    printed = subprocess.check_output([sys.executable, "-c", PLAIN_SB3, *map(loading.SHIPPED.get, SHIPPED)])
    observation, _ = gym.make("BESS-v0").reset(seed=0)
    expected = [bess_agents.load(name).predict(observation, deterministic=True)[0] for name in SHIPPED]
    np.testing.assert_allclose(json.loads(printed), expected, atol=1e-6)


@pytest.mark.parametrize("scenario", BUILT_IN)
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_model_acts_on_any_pack_down_to_no_cells(name, scenario):
    faults = [{"kind": "bypass", "count": 3, "time_s": {"low": 2, "high": 9}}]
    env = gym.make("BESS-v0", scenario=short(scenario, 3, 12).replace(faults=faults))
    model = bess_agents.load(name, env)
    for _, action, _, reward, *_ in play(env, lambda observation: model.predict(observation)[0]):
        assert action in env.action_space
        assert np.isfinite(reward)


def test_training_holds_each_action_and_shapes_the_true_cost():
    scenario, theta = short(n_cells=10), np.array([0.2, 0.4])
    env = TrainingEnv(scenario, "BESS-v0", Training(n_envs=1, action_repeat=10, reward_scale=1))
    env.seed(4)
    env.reset()
    shaped = [env.step(theta[None])[1].item() for _ in range(3)]
    true = np.reshape(
        [step[3] for step in play(gym.make("BESS-v0", scenario=scenario), lambda _: theta, 4)], (3, 10)
    )
    assert shaped == pytest.approx(-np.log(-true.mean(axis=1) / 3), rel=1e-5)


@pytest.mark.slow
def test_ppo_learns():
    training, options = RECIPES["ppo"]
    training = training.model_copy(update={"steps": 300_000, "n_envs": 16, "checkpoints": 1})
    scenario = Scenario().replace(n_cells=20)
    course = TrainingRun("ppo", options | {"batch_size": 128}, training, scenario, "BESS-v0", 0, (0, 1, 2))
    untrained = returns(lambda o: np.zeros((len(o), 2)), scenario, "BESS-v0", (0, 1, 2)).mean()
    assert advance(course, Checkpoint()).curve[-1]["return"] > untrained / 10
