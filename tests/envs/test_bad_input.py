"""Bad input names its cause, and leaves the env as it was."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from tests.helpers import short


@pytest.fixture
def envs():
    env = gym.make("BESS-v0", scenario=short("field", 4))
    env.reset(seed=0)
    env.step([0.1, 0.2])
    twin = copy.deepcopy(env)
    yield env
    np.testing.assert_equal(env.step([0.3, 0.3]), twin.step([0.3, 0.3]))
    np.testing.assert_equal(env.reset(), twin.reset())


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ([np.nan, 0], "finite"),
        ([0, -np.inf], "finite"),
        ([0.1], "shape"),
        ([[0.1, 0.2]], "shape"),
        (0.5, "shape"),
        (["a", "b"], "numbers"),
        (None, "numbers"),
        ([0.1, [0.2]], "numbers"),
    ],
)
def test_bad_action(envs, action, cause):
    with pytest.raises(ValueError, match=cause):
        envs.step(action)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"temperature": 300}, "did you mean 'temperature_k'"),
        ({"soc": [0.5, 0.5]}, "2 values for 4 cells"),
        ({"soc": 70}, "per cent"),
        ({"soc": 0.5, "temperature_k": 25}, "°C"),
        ({"resistance_ohm": np.nan}, "resistance_ohm"),
    ],
)
def test_bad_reset_option(envs, options, cause):
    with pytest.raises(ValueError, match=cause):
        envs.reset(seed=9, options=options)


def test_step_before_reset():
    for env in (gym.make("BESS-v0"), gym.make("BESS-v0").unwrapped, gym.make_vec("BESS-v0", 1)):
        with pytest.raises(gym.error.ResetNeeded, match="reset"):
            env.step(env.action_space.sample())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scenario": "papr"}, "did you mean 'paper'"),
        ({"n_cells": 0}, "n_cells"),
        ({"n_cells": 2.5}, "n_cells"),
        ({"n_cells": 10**9}, "1000000"),
        ({"demand": []}, "at least one"),
        ({"demand": [1, np.nan]}, "finite"),
        ({"demand": np.ones((2, 2))}, "1-D"),
    ],
)
def test_bad_argument(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("BESS-v0", **arguments)


def test_a_demand_far_beyond_the_pack_suggests_a_peak():
    with pytest.warns(UserWarning, match="peak_w"):
        gym.make("BESS-v0", demand=[1e6] * 10)
    with pytest.warns(UserWarning, match="peak_w"):
        gym.make("BESS-v0", demand=[500] * 36_000)
