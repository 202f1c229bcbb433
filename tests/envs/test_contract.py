"""What Gymnasium and Stable-Baselines3 expect of an env, over every built-in scenario."""

import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_sb3_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from tests.helpers import BUILT_IN, ENV_IDS, short


@pytest.fixture(params=[(env_id, name) for env_id in ENV_IDS for name in BUILT_IN], ids=" ".join)
def env(request):
    env_id, name = request.param
    return gym.make(env_id, scenario=short(name))


def test_checkers(env):
    check_env(env.unwrapped, skip_render_check=env.unwrapped.scenario != short())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_sb3_env(env)
    assert all("symmetric and normalized Box action space" in str(each.message) for each in caught)


def test_a_pickled_env_continues_identically(env):
    env.reset(seed=3)
    action = env.action_space.sample()
    env.step(action)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(40):
        ours, theirs = env.step(action), twin.step(action)
        np.testing.assert_equal(ours, theirs)
        if ours[3]:
            np.testing.assert_equal(env.reset(), twin.reset())


def test_episodes_end_only_by_truncation(env):
    env.reset(seed=0)
    steps = [env.step(env.action_space.sample()) for _ in range(30)]
    assert [step[2:4] for step in steps] == [(False, False)] * 29 + [(False, True)]
    assert all(type(step[1]) is float and type(step[3]) is bool for step in steps)
    assert all(type(value) is float for value in steps[0][4].values())
    assert not np.shares_memory(steps[0][0], steps[1][0])
    with pytest.raises(gym.error.ResetNeeded, match="episode is over"):
        env.step(env.action_space.sample())


def test_observation_layout():
    """The positions and scales here are promised to users."""
    env = gym.make("BESS-v0", n_cells=2, demand=[10.0, 20.0, 0.0, -10.0])
    start = {"soc": [0.4, 0.6], "temperature_k": [301, 298], "resistance_ohm": [0.035, 0.07]}
    observation, _ = env.reset(options=start)
    rated_w = 2 * 5 * 3.7305125
    summary = [0.5, 0.15, 10, -10, 10, 2, -2, 2, -1, 1, -1, 10 / rated_w, 3 / 3600, 1]
    preview = np.array([10, 20, 0] + [-10] * 8) / rated_w
    cells = [0.4, 0.6, 0.3, 0, 1, 2, 1, 1, 0, 0]
    assert observation == pytest.approx([*summary, *preview, 0, 0, *cells], rel=1e-5)
    observation, *_ = env.step([0.9, 0.7])
    assert observation[25:27] == pytest.approx([0.6, 0.4])
    assert observation[-2:] == pytest.approx(env.unwrapped.state.current_a / 5)


def test_the_zero_action_is_equal_currents_and_cells_may_charge_each_other():
    env = gym.make("BESS-PerCell-v0", n_cells=3, demand=[30, 0])
    env.reset(seed=0)
    env.step(np.zeros(3))
    assert np.ptp(env.unwrapped.state.current_a) == pytest.approx(0, abs=1e-12)
    info = env.step(np.array([0.5, 0, -0.5]))[4]
    assert np.diff(env.unwrapped.state.current_a) == pytest.approx([-2.5, -2.5])
    assert info["delivered_w"] == pytest.approx(0, abs=1e-9)


def test_rendering_shows_cells_against_their_bands():
    options = {"soc": [0.5, 0.5, 0.5, 0.52]}
    text, picture = (gym.make("BESS-v0", n_cells=4, render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(options=options)
    picture.reset(options=options)
    assert ["X" in line for line in text.render().splitlines()[2:]] == [False, False, False, True]
    frame = picture.render()
    assert (frame.shape, frame.dtype) == ((480, 800, 3), np.uint8)
    picture.reset(options={"soc": 0.5})
    assert (picture.render() != frame).any()


@pytest.mark.slow
def test_subprocesses_under_spawn():
    settings = {"n_envs": 2, "seed": 5, "env_kwargs": {"n_cells": 3}}
    spawned = make_vec_env(
        "bess_gym:BESS-v0", vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"}, **settings
    )
    local, actions = make_vec_env("BESS-v0", **settings), np.full((2, 2), 0.3)
    try:
        np.testing.assert_equal(spawned.reset(), local.reset())
        np.testing.assert_equal(spawned.step(actions)[0], local.step(actions)[0])
    finally:
        spawned.close()


@pytest.mark.slow
def test_the_env_and_the_help_need_no_torch():
    program = (
        "import sys, gymnasium, bess_agents.cli; env = gymnasium.make('bess_gym:BESS-v0'); env.reset(); "
        "env.step([0, 0]); bess_agents.cli.app(['compare', '--help'], standalone_mode=False); "
        "assert not {'torch', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    assert "--peak-w" in subprocess.check_output([sys.executable, "-c", program], text=True)
