"""Models that were trained elsewhere: several under one label, and with the wrappers of their training."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, RescaleAction, TransformReward
from stable_baselines3 import PPO

from bess_agents import FixedTheta, compare
from tests.helpers import play, record

THETAS = ((1.0, 0.0), (0.0, 1.0), (0.2, 0.4))
REPEAT = """
import gymnasium as gym

class Repeat(gym.Wrapper):
    def __init__(self, env, times):
        super().__init__(env)
        self.times = times

    def step(self, action):
        for _ in range(self.times):
            result = self.env.step(action)
            if result[3]:
                break
        return result
"""


def test_models_under_one_label_are_its_training_seeds(here):
    for number, theta in enumerate(THETAS):
        FixedTheta("MpcPolicy", gym.make("BESS-v0"), theta=theta).save(f"mine_{number}")
    files = [f"mine_{number}.zip" for number in range(3)]
    result = compare({"mine": files}, "pack.toml", seeds=0, train_seeds=[7, 8, 9], jobs=1)
    costs = [-record(FixedTheta, "pack.toml", theta=theta)["reward"].mean() for theta in THETAS]
    assert result.episodes.train_seed.tolist() == [7, 8, 9]
    assert result.episodes.mean_cost_w.tolist() == pytest.approx(costs)
    row = result.summary.set_index("metric").loc["mean_cost_w"]
    assert min(costs) * 0.999 < row.mean_low < np.mean(costs) < row.mean_high < max(costs) * 1.001
    assert -result.trace(train_seed=8)["reward"].mean() == pytest.approx(costs[1])

    here.bess("evaluate --agent mine_*.zip --scenario pack.toml --jobs 1 --out out")
    assert here.numbers("out").query("agent == 'mine'").train_seed.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="given twice"):
        compare({"mine": files[:1] * 2}, "pack.toml")


def test_training_seeds_that_nothing_uses_are_named(here):
    with pytest.warns(UserWarning, match="train_seeds is not used"):
        result = compare("fixed", "pack.toml", seeds=0, train_seeds="0-2", jobs=1)
    assert "train_seeds has no effect on fixed" in result.report.read_text(encoding="utf-8")


def test_a_model_runs_under_its_wrappers_and_gets_the_true_reward(here):
    def wrap(env):
        return TransformReward(RescaleAction(env, np.float32(-1), np.float32(1)), lambda reward: 0.0)

    model = PPO("MlpPolicy", wrap(gym.make("BESS-v0", scenario="pack.toml")), seed=0)
    model.save("model")
    env = gym.make("BESS-v0", scenario="pack.toml")
    steps = play(env, lambda o: (model.predict(o, deterministic=True)[0] + 1) / 2, seed=1)
    rescale = {"use": "RescaleAction", "options": {"min_action": -1, "max_action": 1}}
    agents = {"object": {"use": model, "wrappers": wrap}, "file": {"use": "model.zip", "wrappers": [rescale]}}
    found = compare(agents, "pack.toml", seeds=1, jobs=1).episodes["return"]
    assert found.tolist() == pytest.approx([sum(step[3] for step in steps)] * 2)
    with pytest.warns(UserWarning, match="without the statistics"):
        compare({"a": {"use": lambda obs: [0, 0], "wrappers": NormalizeObservation}}, "pack.toml", seeds=0)


def test_a_wrapper_that_repeats_actions_loses_no_step(here):
    here.write("mine.py", REPEAT + "def steady(env):\n    return lambda _: (0.2, 0.4)\n")
    wrappers = 'wrappers = [{ use = "mine:Repeat", options = { times = 5 } }]'
    here.experiment(f'[agents.fixed]\n[agents.slow]\nuse = "mine:steady"\n{wrappers}\n')
    here.bess("compare trial.toml --seeds 0 --jobs 1 --out out")
    fixed, slow = here.numbers("out").select_dtypes("number").to_dict("records")
    assert slow == pytest.approx(fixed, nan_ok=True, rel=1e-5)
