"""Worked steps of a four-cell pack, and whole episodes at a fixed θ, from the model's specification."""

import gymnasium as gym
import numpy as np
import pytest

from bess_agents.benchmark import reference
from bess_gym import Scenario

TEMPERATURE_K = [298.0, 298.4, 299.1, 298.2]
RESISTANCE_OHM = [0.03, 0.034, 0.037, 0.04]
KEYS = ("soc", "temperature_k", "current_a", "loss_w", "delivered_w", "reward")
# name: (θ, demand in W, SoC before), and the values of KEYS after
STEPS = {
    "discharge": (
        ([0.5, 0.25], 40.0, [0.7, 0.72, 0.73, 0.75]),
        [0.6997315124, 0.7197165539, 0.7297094955, 0.74967706],
        [298.0043541618, 298.4052576885, 299.1056209003, 298.208278109],
        [2.4163879993, 2.5510149182, 2.6145404618, 2.9064601805],
        1.2635541964, 40.0, -150.992388641,
    ),
    "charge": (
        ([0.5, 0.25], -40.0, [0.7, 0.72, 0.73, 0.75]),
        [0.7003294464, 0.7202814495, 0.7302583678, 0.7502302045],
        [298.0065558011, 298.405180478, 299.1043068576, 298.2041468742],
        [-2.9650175895, -2.5330453934, -2.325310037, -2.0718401002],
        1.1027294148, -40.0, -150.6075479481,
    ),
    "rest": (
        ([0.5, 0.25], 0.0, [0.7, 0.72, 0.73, 0.75]),
        [0.7, 0.72, 0.73, 0.75],
        [298.0, 298.3997577874, 299.0993339152, 298.1998788937],
        [0.0, 0.0, 0.0, 0.0],
        0.0, 0.0, -150.0010747755,
    ),
    "action outside the simplex": (
        ([0.9, 0.7], 40.0, [0.7, 0.72, 0.73, 0.75]),
        [0.6997500438, 0.7197202494, 0.7297051799, 0.7496588042],
        [298.0037738437, 298.4051152097, 299.1058090804, 298.2092545644],
        [2.249605397, 2.5177551956, 2.6533807735, 3.0707622591],
        1.2837282221, 40.0, -150.8286381572,
    ),
    "one cell at its current limit": (
        ([1, 0], 45.0, [0.62, 0.66, 0.68, 0.75]),
        [0.6198339652, 0.6597286294, 0.6796566641, 0.7494444444],
        [298.0016651548, 298.4047990526, 299.1081155457, 298.2247359655],
        [1.4943134007, 2.4423355544, 3.0900231416, 5.0],
        2.0505464536, 45.0, -1029.1832574486,
    ),
    "one cell reaches the SoC floor": (
        ([0, 0], 30.0, [0.0501, 0.06, 0.065, 0.07]),
        [0.05, 0.0596620119, 0.0646899916, 0.0697137724],
        [298.0006040268, 298.4075779687, 299.1064934317, 298.2064769813],
        [0.9, 3.041893255, 2.7900757839, 2.5760486421],
        1.137210947, 30.0, -23.5494634295,
    ),
    "demand beyond the pack": (
        ([0.2, 0.2], 100.0, [0.7, 0.72, 0.73, 0.75]),
        [0.6994444444, 0.7194444444, 0.7294444444, 0.7494444444],
        [298.0186428039, 298.4208862984, 299.1223267067, 298.2247359655],
        [5.0, 5.0, 5.0, 5.0],
        4.525, 74.137, -4219.6716275207,
    ),
    "full pack asked to charge": (
        ([0.2, 0.2], -40.0, [0.95, 0.95, 0.95, 0.95]),
        [0.95, 0.95, 0.95, 0.95],
        [298.0, 298.3997577874, 299.0993339152, 298.1998788937],
        [0.0, 0.0, 0.0, 0.0],
        0.0, 0.0, -469.3157928315,
    ),
}  # fmt: skip
# θ: mean cost in W on seeds 0 to 4
EPISODES = {
    (0, 0): [31865.24, 20271.78, 28354.07, 19445.06, 27602.62],
    (1, 0): [29026.22, 15121.73, 21329.66, 14855.16, 20348.59],
    (0, 1): [3156.67, 2685.84, 2901.85, 2380.74, 2897.82],
    (0.2, 0.4): [660.78, 453.11, 465.25, 400.06, 470.64],
}


@pytest.mark.parametrize("name", STEPS)
def test_worked_step(name):
    (theta, demand_w, soc), *expected = STEPS[name]
    env = gym.make("BESS-v0", n_cells=4, demand=[demand_w])
    env.reset(seed=0, options={"soc": soc, "temperature_k": TEMPERATURE_K, "resistance_ohm": RESISTANCE_OHM})
    _, reward, _, _, info = env.step(np.array(theta, float))
    compiled = vars(env.unwrapped.state) | info | {"reward": reward}
    plain = reference.step(Scenario(), soc, TEMPERATURE_K, RESISTANCE_OHM, theta, demand_w)
    for key, value in zip(KEYS, expected, strict=True):
        assert compiled[key] == pytest.approx(value, rel=1e-10, abs=1e-8), key
        assert plain[key] == pytest.approx(value, rel=1e-10, abs=1e-8), key


@pytest.mark.parametrize("theta", EPISODES)
def test_fixed_theta_episodes(theta):
    envs = gym.make_vec("BESS-v0", 5)
    envs.reset(seed=0)
    rewards = [envs.step(np.tile(theta, (5, 1)))[1] for _ in range(3600)]
    assert -np.mean(rewards, axis=0) == pytest.approx(EPISODES[theta], abs=0.006)
