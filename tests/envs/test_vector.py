"""The batched envs equal their looped counterparts, across episode ends."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv

from bess_agents import BessVecEnv
from tests.helpers import BUILT_IN, ENV_IDS, short

pytestmark = [pytest.mark.parametrize("env_id", ENV_IDS), pytest.mark.parametrize("name", BUILT_IN)]


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_gymnasium_vector_env(env_id, name, mode):
    scenario = short(name, 5, 6)
    native = gym.make_vec(env_id, 3, scenario=scenario, autoreset_mode=mode)
    looped = SyncVectorEnv([lambda: gym.make(env_id, scenario=scenario)] * 3, autoreset_mode=mode)
    assert not isinstance(native.unwrapped, SyncVectorEnv)
    assert native.metadata["autoreset_mode"] == mode
    assert_same(native.reset(seed=7), looped.reset(seed=7))
    native.action_space.seed(0)
    ends = 0
    for step in range(22):
        actions = native.action_space.sample()
        result = native.step(actions)
        assert_same(result, looped.step(actions))
        ends += result[3].sum()
        # One env restarts early, so that the episodes end on different steps.
        mask = np.array([False, True, False]) if step == 2 else result[3] & (mode == AutoresetMode.DISABLED)
        if mask.any():
            assert_same(
                native.reset(options={"reset_mask": mask}), looped.reset(options={"reset_mask": mask})
            )
    assert ends >= 8


def test_sb3_vec_env(env_id, name):
    scenario = short(name, 5, 6)
    native = BessVecEnv(3, env_id, scenario=scenario)
    looped = DummyVecEnv([lambda: gym.make(env_id, scenario=scenario)] * 3)
    assert native.seed(7) == looped.seed(7)
    assert_same(native.reset(), looped.reset())
    for actions in np.random.default_rng(0).random((20, 3, *native.action_space.shape)):
        assert_same(native.step(actions), looped.step(actions))
