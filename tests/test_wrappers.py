"""Wrappers that change what an agent sees are refused by name, and the others work."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common import vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from bess_agents import FixedTheta
from bess_agents.wrappers import check_wrappers
from tests.helpers import short

SCENARIO = short("faults", 5, 9)


def make():
    return gym.make("bess_gym:BESS-v0", scenario=SCENARIO)


def vector():
    return vec_env.DummyVecEnv([make, make])


def evaluate(agent, env):
    return evaluate_policy(agent, env, 2, warn=False, return_episode_rewards=True)[1]


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class HalvedInStep(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation / 2, *rest


class Counted(gym.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


RESCALING = {
    "NormalizeObservation": lambda: wrappers.NormalizeObservation(make()),
    "RescaleObservation": lambda: Monitor(wrappers.RescaleObservation(make(), np.float32(-1), np.float32(1))),
    "Halved": lambda: wrappers.TimeLimit(Halved(make()), 5),
    "VecNormalize": lambda: vec_env.VecMonitor(vec_env.VecNormalize(vector())),
}
CHANGING = RESCALING | {
    "FrameStackObservation": lambda: wrappers.FrameStackObservation(make(), 2),
    "DelayObservation": lambda: wrappers.DelayObservation(make(), 2),
    "TransformObservation": lambda: vec_env.DummyVecEnv(
        [make, lambda: wrappers.TransformObservation(make(), np.tanh, None)]
    ),
    "VecFrameStack": lambda: vec_env.VecFrameStack(vector(), 2),
    "RescaleAction": lambda: wrappers.RescaleAction(make(), np.float32(-1), np.float32(1)),
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_changing_wrapper_is_named(name, tmp_path):
    agent = FixedTheta("MpcPolicy", make())
    agent.save(tmp_path / "agent")
    for use in (
        lambda env: FixedTheta(env=env),
        lambda env: agent.load(tmp_path / "agent", env),
        agent.set_env,
    ):
        with pytest.raises(ValueError, match=f"changed by {name};"):
            use(CHANGING[name]())


@pytest.mark.parametrize("name", RESCALING)
def test_an_agent_built_on_the_bare_env_notices_too(name):
    with pytest.raises(ValueError, match="summary contradicts"):
        evaluate(FixedTheta("MpcPolicy", make()), RESCALING[name]())


def test_a_wrapper_that_changes_them_in_its_step_is_named_when_it_does():
    env = HalvedInStep(make())
    with pytest.raises(ValueError, match="HalvedInStep has changed it"):
        evaluate(FixedTheta("MpcPolicy", env), env)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Monitor(wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(make(), 9), stats_key="own")),
        lambda: wrappers.NormalizeReward(wrappers.TransformReward(make(), abs)),
        lambda: wrappers.FlattenObservation(wrappers.TransformObservation(make(), np.float64, None)),
        lambda: wrappers.StickyAction(Counted(make()), 0.5),
        lambda: vec_env.VecCheckNan(vec_env.VecNormalize(vector(), norm_obs=False)),
    ],
)
def test_other_wrappers_work(build):
    env = build()
    assert evaluate(FixedTheta("MpcPolicy", env), env) == [9, 9]


def test_the_check_runs_nothing_and_a_sample_of_the_space_passes():
    env = Counted(make())
    assert check_wrappers(env, "it") == ["Counted"]
    assert env.steps == 0
    env.observation_space.seed(0)
    assert FixedTheta("MpcPolicy", make()).predict(env.observation_space.sample())[0] in env.action_space


@pytest.mark.long
def test_wrappers_in_a_subprocess_are_named():
    def wrapped():
        env = gym.make("bess_gym:BESS-v0", n_cells=3)
        return Monitor(wrappers.TransformObservation(wrappers.FlattenObservation(env), lambda o: o / 2, None))

    envs = vec_env.SubprocVecEnv([wrapped])
    try:
        with pytest.raises(ValueError, match="changed by TransformObservation;"):
            FixedTheta("MpcPolicy", envs)
        assert envs.reset().shape == (1, *envs.observation_space.shape)
    finally:
        envs.close()
