"""The filter of noisy readings, and its memory in `predict`'s state."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from bess_agents import CellMPC, EnKI, Planner
from bess_gym import Scenario
from tests.helpers import actor, play, record, short

NOISE = np.array([0.002, 0.1, 0.02])
UNBIASED = Scenario.load("field").replace(
    n_cells=12, sensors={"soc_bias": 0, "temperature_bias_k": 0, "resistance_bias": 0}
)


class Watcher(Planner):
    """Keeps what it was shown."""

    def _solve(self, observation, belief, deterministic):
        self.belief = belief
        return super()._solve(observation, belief, deterministic)

    def decide(self, readings):
        self.seen = readings
        return [0.3, readings.soc[0] / 2]


def errors(scenario):
    """The estimates' errors in units of the noise, as (step, quantity, cell), and the agent."""
    env = gym.make("BESS-v0", scenario=scenario)
    agent, rows = Watcher("MpcPolicy", env), []
    for true, *_ in play(env, actor(agent), 100):
        seen = agent.seen
        relative = seen.resistance_ohm / true.resistance_ohm - 1
        rows.append([seen.soc - true.soc, seen.temperature_k - true.temperature_k, relative])
    return np.array(rows) / NOISE[:, None], agent


def rms(values):
    return np.sqrt(np.mean(values**2, axis=(0, 2)))


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({}, 0.25),
        ({"n_cells": 1}, 0.5),
        ({"plant": {"capacity_spread": 0.15, "ambient_gradient_k": 3}}, 0.3),
        ({"cells": {"type": "panasonic-18650pf"}}, 0.3),
        ({"step_s": 60}, 0.7),
        ({"step_s": 900, "demand": {"power_per_cell_w": [3, -3] * 8, "duration_s": [2700] * 16}}, 0.9),
    ],
)
def test_it_removes_most_noise_and_knows_how_much_is_left(changes, most):
    found, agent = errors(UNBIASED.replace(demand={"duration_s": [500] * 3}).replace(**changes))
    assert rms(found).max() < most
    claimed = np.array(agent.belief[:2]) / NOISE[:2]
    assert claimed == pytest.approx(rms(found)[:2], rel=0.5)


def test_it_follows_faults():
    faults = [
        {"kind": "resistance", "cell": 0, "time_s": 500, "factor": 2},
        {"kind": "cooling", "cell": 1, "time_s": 500, "factor": 0},
        {"kind": "bypass", "cell": 2, "time_s": 500},
    ]
    found, agent = errors(UNBIASED.replace(faults=faults, demand={"duration_s": [900, 1, 1]}))
    assert np.abs(found[505:, :, :3]).max() < 1.5
    assert rms(found[700:, :, :3]).max() < 0.4
    assert agent.belief.heat_drift_w.argmax() == 1


def test_the_uncertainty_holds_the_bias():
    agent = errors(short("field", seconds=300))[1]
    assert 0.001 < agent.belief.soc_sd < 0.0012
    assert 0.05 < agent.belief.temperature_sd_k < 0.06


def test_the_state_is_all_that_is_remembered():
    envs = make_vec_env("BESS-v0", 2, seed=0, env_kwargs={"scenario": short("field")})
    agent = Watcher("MpcPolicy", envs)
    actions, state = agent.predict(envs.reset())
    observations, kept = envs.step(actions)[0], state[0].copy()
    given = observations.copy()
    filtered, raw = agent.predict(observations, state)[0], agent.predict(observations)[0]
    assert (filtered[:, 1] != raw[:, 1]).all()
    restarted = agent.predict(observations, state, np.array([True, False]))[0]
    np.testing.assert_array_equal(restarted, [raw[0], filtered[1]])
    np.testing.assert_array_equal(agent.predict(observations[1], (state[0][1:],))[0], filtered[1])
    np.testing.assert_array_equal(state[0], kept)
    np.testing.assert_array_equal(observations, given)
    with pytest.raises(ValueError, match="state must be"):
        agent.predict(observations[0], state)


def test_learn_filters_as_evaluate_policy_does():
    def fresh():
        return Watcher("MpcPolicy", gym.make("BESS-v0", scenario=short("field")), seed=0)

    agent = fresh()
    evaluated = evaluate_policy(agent, agent.get_env(), 2, return_episode_rewards=True)[0]
    assert [episode["r"] for episode in fresh().learn(60).ep_info_buffer] == evaluated


@pytest.mark.long
@pytest.mark.parametrize("planner", [EnKI, CellMPC])
def test_planners_gain_on_field(planner, monkeypatch):
    filtered = sum(record(planner, "field", seed)["reward"].mean() for seed in (0, 1))
    predict = planner.predict
    monkeypatch.setattr(planner, "predict", lambda self, seen, state, **kwargs: predict(self, seen, **kwargs))
    assert filtered > sum(record(planner, "field", seed)["reward"].mean() for seed in (0, 1))
