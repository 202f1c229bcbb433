"""A loaded model is of its own class, sees what it was trained on, and disturbs nothing."""

import io
import pickle
import random
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium.wrappers import NormalizeObservation, RescaleObservation
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import bess_agents
from bess_agents import BessVecEnv, loading
from tests.helpers import ENV_IDS, short

PACK = short(n_cells=4)
SHIPPED = {
    "ppo-paper": "BESS-v0",
    "ppo-varied": "BESS-v0",
    "ppo-cells": "BESS-PerCell-v0",
    "ppo-bands": "BESS-Rule-v0",
}


def small():
    return {"policy_kwargs": {"net_arch": [4]}, "seed": 5}


def to_bytes(model):
    buffer = io.BytesIO()
    model.save(buffer)
    return buffer.getvalue()


def plain(env_id="BESS-v0"):
    return gym.make(env_id, scenario=PACK)


@pytest.fixture(scope="module")
def normalised(tmp_path_factory):
    """A folder as `CheckpointCallback` leaves it, an observation, and the trained model's action for it."""
    folder, env = tmp_path_factory.mktemp("run"), VecNormalize(BessVecEnv(1, scenario=PACK))
    model = sb3.PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, **small())
    torch.nn.init.constant_(model.policy.action_net.bias, 0.5)
    torch.nn.init.normal_(model.policy.action_net.weight, std=0.1)
    model.learn(32, CheckpointCallback(32, folder, save_vecnormalize=True))
    saved = sb3.PPO.load(folder / "rl_model_32_steps.zip")
    observation, _ = plain().reset(seed=1)
    action = saved.predict(env.normalize_obs(observation), deterministic=True)[0]
    assert np.abs(action - saved.predict(observation, deterministic=True)[0]).max() > 1e-3
    return (
        folder / "rl_model_32_steps.zip",
        folder / "rl_model_vecnormalize_32_steps.pkl",
        observation,
        action,
    )


@pytest.mark.parametrize(
    ("model", "statistics"),
    [
        ("rl_model_32_steps.zip", "rl_model_vecnormalize_32_steps.pkl"),
        ("BESS-v0.zip", "BESS-v0/vecnormalize.pkl"),
        ("best_model.zip", "BESS-v0/vecnormalize.pkl"),
        ("model.zip", "vec_normalize.pkl"),
    ],
)
def test_statistics_are_found_and_applied_once(normalised, tmp_path, model, statistics):
    *files, observation, action = normalised
    (tmp_path / statistics).parent.mkdir(exist_ok=True)
    for file, name in zip(files, (model, statistics), strict=True):
        shutil.copy(file, tmp_path / name)
    wrapped = VecNormalize.load(files[1], BessVecEnv(1, scenario=PACK))
    for env in (None, plain(), wrapped):
        loaded = bess_agents.load(tmp_path / model, env)
        for seen in (observation, wrapped.normalize_obs(observation)):
            np.testing.assert_array_equal(loaded.predict(seen, deterministic=True)[0], action)
        assert pickle.loads(pickle.dumps(loaded.get_vec_normalize_env())).obs_rms.count > 32


def test_missing_statistics_are_asked_for_and_can_be_given(normalised, tmp_path):
    model, statistics, observation, action = normalised
    alone = shutil.copy(model, tmp_path)
    with pytest.warns(UserWarning, match="trained on normalised observations"):
        bess_agents.load(alone, plain())
    with pytest.raises(ValueError, match="--statistics"):
        loading.from_bytes(model.read_bytes(), plain(), "the model")
    bess_agents.load(alone, VecNormalize.load(statistics, BessVecEnv(1, scenario=PACK)))
    loaded = bess_agents.load(alone, plain(), statistics=statistics)
    np.testing.assert_array_equal(loaded.predict(observation, deterministic=True)[0], action)
    for wrong, message in ((model, "not a file from VecNormalize"), (tmp_path / "none.pkl", "no statistics")):
        with pytest.raises(ValueError, match=message):
            bess_agents.load(alone, statistics=wrong)


def test_anothers_statistics_are_not_applied(normalised, tmp_path):
    env = VecNormalize(BessVecEnv(1, scenario=PACK), norm_obs=False)
    sb3.A2C("MlpPolicy", env, **small()).learn(5).save(tmp_path / "model")
    other = shutil.copy(normalised[1], tmp_path / "vecnormalize.pkl")
    assert bess_agents.load(tmp_path / "model").get_vec_normalize_env() is None
    with pytest.raises(ValueError, match="takes no statistics"):
        bess_agents.load(tmp_path / "model", statistics=other)


@pytest.mark.parametrize(
    "name", ["PPO", "A2C", "SAC", "TD3", "DDPG", "TRPO", "TQC", "CrossQ", "ARS", "RecurrentPPO"]
)
def test_an_algorithm_loads_as_itself(name):
    cls = getattr(sb3, name, None) or getattr(pytest.importorskip("sb3_contrib"), name)
    options = {"buffer_size": 10, "n_steps": 3} if name in ("SAC", "TD3", "TQC") else {}
    model = cls("MlpLstmPolicy" if "Recurrent" in name else "MlpPolicy", plain(), **small(), **options)
    loaded = loading.from_bytes(to_bytes(model), plain(), name)
    assert (type(loaded), loaded.seed) == (cls, 5)
    observation, _ = plain().reset(seed=0)
    np.testing.assert_equal(*(each.predict(observation, deterministic=True) for each in (model, loaded)))


def test_a_missing_sb3_contrib_is_named(monkeypatch):
    saved = to_bytes(pytest.importorskip("sb3_contrib").TRPO("MlpPolicy", plain(), **small()))
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    with pytest.raises(ValueError, match="TRPO, which needs sb3-contrib"):
        loading.from_bytes(saved, None, "the model")


@pytest.mark.parametrize(("name", "env_id"), SHIPPED.items())
def test_loading_leaves_every_generator_alone(name, env_id):
    def draws(loads):
        sb3.common.utils.set_random_seed(11)
        env = plain(env_id)
        env.reset(seed=11)
        env.action_space.seed(11)
        vector = BessVecEnv(1, env_id, scenario=PACK)
        vector.seed(11)
        for each in (env, vector) if loads else ():
            bess_agents.load(name, each)
        own = (env.reset()[0], env.action_space.sample(), vector.reset())
        return random.random(), np.random.rand(), torch.rand(1).item(), *own

    np.testing.assert_equal(draws(True), draws(False))


@pytest.mark.parametrize(("name", "env_id"), SHIPPED.items())
def test_a_shipped_model_refuses_changed_observations(name, env_id):
    for env in (
        VecNormalize(BessVecEnv(1, env_id)),
        NormalizeObservation(gym.make(env_id)),
        RescaleObservation(gym.make(env_id), np.float32(-1), np.float32(1)),
    ):
        with pytest.raises(ValueError, match=type(env).__name__):
            bess_agents.load(name, env)
        with pytest.raises(ValueError, match=type(env).__name__):
            evaluate_policy(bess_agents.load(name), env, 1, warn=False)
    harmless = VecNormalize(VecMonitor(BessVecEnv(1, env_id, scenario=PACK)), norm_obs=False)
    assert evaluate_policy(bess_agents.load(name, harmless), harmless, 1)[0] < 0


@pytest.mark.parametrize("n_cells", [1, 2, 1200])
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_a_models_env_is_told_from_its_spaces(env_id, n_cells):
    model = sb3.A2C("MlpPolicy", gym.make(env_id, n_cells=n_cells), **small())
    assert loading.env_id_of(to_bytes(model)) == env_id


def test_a_model_of_another_env_is_refused():
    with pytest.raises(ValueError, match="neither BESS-v0 nor"):
        loading.env_id_of(to_bytes(sb3.A2C("MlpPolicy", "CartPole-v1", **small())))
